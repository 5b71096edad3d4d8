// Builds the page. Text only ever enters it as text nodes, and the page's policy forbids any other way.

/** @typedef {Node | string | number | null | undefined | false} Child */

/** @param {string} id */
export const byId = (id) => document.getElementById(id);

/** @param {Element} node @param {Record<string, any>} attributes @param {(Child | Child[])[]} children */
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const badge = (text, tone = "") => html("span", { class: `badge ${tone}` }, text);
export const quiet = (text) => html("span", { class: "quiet" }, text);
export const empty = (text) => html("p", { class: "empty" }, text);

/**
 * Replaces an element's content, unless it is the same, so that a refresh does not take the focus or a selection.
 * @param {string} id @param {...(Child | Child[])} children
 */
export function show(id, ...children) {
  const [node, fresh] = [byId(id), html("div", {}, ...children).childNodes];
  const same = node.childNodes.length === fresh.length && [...fresh].every((one, at) => one.isEqualNode(node.childNodes[at]));
  if (!same) node.replaceChildren(...fresh);
}

/** A heading that starts with `>` is of numbers. @param {string[]} headings @param {Child[][]} rows @param {string} none */
export function table(headings, rows, none) {
  if (!rows.length) return empty(none);
  const cell = (tag, content, at) => html(tag, headings[at].startsWith(">") ? { class: "number" } : {}, content);
  const head = html("tr", {}, headings.map((heading, at) => cell("th", heading.replace(">", ""), at)));
  const body = rows.map((row) => html("tr", {}, row.map((content, at) => cell("td", content, at))));
  return html("table", {}, html("thead", {}, head), html("tbody", {}, body));
}

/** One line of a feed. @param {string | number} time */
export const entry = (time, mark, what, end) =>
  html("li", {}, html("time", {}, clock(time)), mark, html("span", { class: "what" }, what), html("span", { class: "end" }, end));

const UNITS = new Map([["Cel", "°C"], ["ug/m3", "µg/m³"]]);
export const unit = (name) => UNITS.get(name) ?? name ?? "";
export const clock = (time) => new Date(time).toLocaleTimeString([], { hour12: false });

/** @param {number | null | undefined} value */
export const number = (value) =>
  value?.toLocaleString([], Math.abs(value) < 1 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 2 }) ?? "–";

/** @param {string[]} items */
export const some = (items, most = 4) =>
  items.slice(0, most).join(", ") + (items.length > most ? ` and ${items.length - most} more` : "");

/** What a row or an event is about. */
export const subject = ({ domain, area, sensor }) => [sensor, area ?? domain].filter(Boolean).join(" in ");

document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "";
byId("theme").addEventListener("click", () => {
  const now = document.documentElement.dataset.theme || (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");
  localStorage.setItem("theme", (document.documentElement.dataset.theme = now === "dark" ? "light" : "dark"));
});

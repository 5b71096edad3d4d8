// Live results and events.

import { follow } from "./api.js";
import { gaps, statusBadge } from "./ask.js";
import { badge, byId, entry, html, number, some, subject, unit } from "./dom.js";

const KEPT = 100;
const KEYS = new Set(["time", "domain", "area", "sensor"]);
const TONES = { start: "bad", end: "good", stale: "warn", missing: "warn", paused: "warn" };

function add(id, line) {
  const feed = byId(id);
  feed.prepend(line);
  if (feed.children.length > KEPT) feed.lastChild.remove();
}

function brief(row) {
  if (row.values) return `${subject(row)} ${number(row.values.at(-1))} (the last of ${row.values.length})`;
  const figures = Object.entries(row).filter(([name]) => !KEYS.has(name));
  const shown = figures.map(([name, value]) => (figures.length > 1 ? `${name} ${number(value)}` : number(value)));
  return [subject(row), shown.join(", ")].join(" ").trim();
}

function heard(answer) {
  const source = [answer.service, answer.number ? `${answer.id} #${answer.number}` : !answer.service && answer.id].filter(Boolean).join(" ");
  const title = html("strong", {}, source, " ");
  for (const event of answer.events ?? []) {
    const detail = event.reason ?? (event.value !== undefined && `${number(event.value)} ${unit(answer.unit)}`);
    add("events", entry(answer.round, badge(event.event, TONES[event.event]), [title.cloneNode(true), subject(event) || "the whole pool"], detail));
  }
  if (answer.events) return;
  const rows = answer.rows ?? [];
  const head = rows.slice(0, 4).map(brief).join("; ") + (rows.length > 4 ? ` and ${rows.length - 4} more` : "");
  const text = answer.error?.message ?? [head || "no data", some(gaps(answer), 2)].filter(Boolean).join(". ");
  add("live", entry(Date.now(), statusBadge(answer), [title, text], answer.latency_ms && `${answer.latency_ms.toFixed(1)} ms`));
}

export function listen() {
  const broken = (why) => ["live", "events"].forEach((id) => add(id, entry(Date.now(), badge("gap", "bad"), `This list may leave some out, as its connection failed: ${why}`)));
  follow("v1/results", heard, broken);
}

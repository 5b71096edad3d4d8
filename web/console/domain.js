// A domain's operator's page: edges, queues, deadline misses, contracts and rejects.

import { call, keepFresh } from "./api.js";
import { spark } from "./chart.js";
import { badge, clock, entry, html, number, quiet, show, some, table } from "./dom.js";

const SECONDS = 60;
/** Each edge's count of subtasks at the last refreshes. @type {Map<string, number[]>} */
const counts = new Map();

const total = (all, read) => all.reduce((sum, one) => sum + read(one), 0);
const percent = (part, whole) => (whole ? `${number((100 * part) / whole)}%` : "–");
const rejected = (load) => total(Object.values(load.rejected), (count) => count);
/** The paper tolerates 1 to 2% of subtasks that start late. */
const lateness = (late, started) => (late > 0.02 * started ? "bad" : late > 0.01 * started ? "warn" : "");

function activity(name, started) {
  const all = [...(counts.get(name) ?? []), started].slice(-SECONDS - 1);
  counts.set(name, all);
  return spark(all.slice(1).map((count, at) => Math.max(count - all[at], 0)), SECONDS);
}

function edgeRow({ name, up, areas, load }) {
  const head = [name, up ? badge("up", "good") : badge(areas.length ? "down" : "never seen", "bad"), some(areas, 2)];
  if (!up || !load) return head.concat(Array(7).fill("–"));
  const stock = Object.values(load.stock);
  const [misses, tone] = [`${number(load.late)} (${percent(load.late, load.started)})`, lateness(load.late, load.started)];
  return head.concat([
    number(total(stock, (one) => one.sensors)), number(total(stock, (one) => one.readings)), `${load.workers} of ${load.max_workers}`,
    load.queued, number(load.started), tone ? badge(misses, tone) : misses, activity(name, load.started),
  ]);
}

function showTiles({ edges, contracts }, loads) {
  const tile = (label, value, tone = "") => html("div", { class: `tile ${tone}` }, quiet(label), html("strong", {}, value));
  const [up, late, started] = [edges.filter((edge) => edge.up).length, total(loads, (one) => one.late), total(loads, (one) => one.started)];
  show(
    "tiles",
    tile("Edges up", `${up} of ${edges.length}`, up < edges.length ? "bad" : "good"),
    tile("Subtasks queued", number(total(loads, (one) => one.queued))),
    tile("Deadline misses", percent(late, started), lateness(late, started)),
    tile("Contracts", contracts.length),
    tile("Messages rejected", number(total(loads, rejected))),
  );
}

function showContracts({ contracts, requests, usage }) {
  const same = (a) => (b) => a.buyer === b.buyer && a.service === b.service;
  const row = (one, state) => {
    const { buyer, service, terms } = one;
    const sum = (name) => total(usage.filter(same(one)), (line) => line.counts[name]);
    const limits = terms.rate ? `${number(terms.rate)}/s, p${number(terms.percentile)} in ${terms.budget}` : "unlimited";
    const cells = [buyer, service, state, limits, one.share, number(sum("tasks")), percent(sum("met"), sum("tasks")), number(sum("refused")), `${number(sum("cost"))} ${one.currency ?? ""}`];
    return { cells, tasks: sum("tasks") };
  };
  const waiting = requests.filter((one) => one.approved === null).map((one) => row(one, badge("awaits approval", "warn")));
  const held = contracts.map((one) => row(one, badge("in force", "good"))).sort((a, b) => b.tasks - a.tasks);
  const headings = ["Buyer", "Service", "State", "Terms", "Shares", ">Tasks", ">In budget", ">Refused", ">Owed"];
  show("contracts", table(headings, [...waiting, ...held].map((one) => one.cells), "No buyer has a contract yet."));
}

keepFresh(1000, async () => {
  const overview = await call("console/overview");
  const { domain, linked, edges, refusals } = overview;
  document.querySelector("main").hidden = false;
  document.title = `${domain} · DSSP`;
  show("name", domain);
  show("link", linked ? badge("on the federation", "good") : badge("cut off from the federation", "bad"));
  showTiles(overview, edges.filter((edge) => edge.up && edge.load).map((edge) => edge.load));
  const headings = ["Edge", "State", "Areas", ">Sensors", ">Readings", ">Workers", ">Queued", ">Subtasks", ">Deadline misses", ">Last minute"];
  show("edges", table(headings, edges.map(edgeRow), "No edge is enrolled. Add one with dssp gateway add."));
  showContracts(overview);
  const rejects = edges.flatMap(({ name, load }) => (load?.rejects ?? []).map((one) => ({ ...one, name })));
  const line = ({ time, reason, topic, detail, name, count }) => entry(time, badge(reason, "warn"), [html("strong", {}, topic), ` ${detail}`], `${name}, ${number(count)}×`);
  show("rejects", rejects.sort((a, b) => Date.parse(b.time) - Date.parse(a.time)).slice(0, 100).map(line));
  const refusal = ({ buyer, reason, count, last }) => [buyer, badge(reason, "warn"), number(count), clock(last)];
  show("refusals", table(["Buyer", "Reason", ">Tasks", ">Last"], refusals.map(refusal), "No task has been refused."));
});

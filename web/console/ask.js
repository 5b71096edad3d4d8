// The query form, and its answer.

import { call } from "./api.js";
import { bars, lines } from "./chart.js";
import { badge, byId, empty, html, number, quiet, show, some, subject, table, unit } from "./dom.js";

const BUCKETS = [1, 5, 10, 30, 60, 300, 600, 1800, 3600, 21600, 86400];
const [POINTS, MAX_SERIES, MAX_ROWS] = [180, 24, 200];

const form = byId("ask");
let [service, asking, redraw] = [null, null, () => {}];

const bucketFor = (seconds) => BUCKETS.find((one) => seconds / one <= POINTS) ?? 86400 * Math.ceil(seconds / POINTS / 86400);
const route = (end) => `v1/services/${service}/${end}`;

function common() {
  const { area, figure, by, slo } = Object.fromEntries(new FormData(form));
  return { areas: area.trim() ? [area.trim()] : [], aggregate: [figure], by: by || undefined, slo: slo.trim() || undefined };
}

/** The range and the bucket, in seconds. For all time, it first finds the days that have data. */
async function range(signal) {
  const chosen = form.elements.range.value;
  if (chosen === "latest") return [{}, 0];
  if (chosen !== "all") return [{ last: `${chosen}s` }, bucketFor(Number(chosen))];
  const from = "0001-01-01";
  const { rows } = await call(route("query"), "POST", { ...common(), from, aggregate: ["count"], by: undefined, bucket: "1d" }, signal);
  return [{ from }, bucketFor(rows.length ? (Date.parse(rows.at(-1).time) - Date.parse(rows[0].time)) / 1000 + 86400 : 1)];
}

export const statusBadge = ({ status }) => badge(status === "partial" ? "PARTIAL" : status, { complete: "good", partial: "warn" }[status] ?? "bad");

/** One line for each part that an answer leaves out. */
export const gaps = ({ missing = [] }) => missing.map((gap) => `Missing from ${gap.domain} (${gap.reason}): ${some(gap.areas)}`);

function verdict(answer, caption) {
  const promise = answer.slo && `SLO p${answer.slo.percentile}=${answer.slo.latency} ${answer.slo_met ? "met" : "missed"}`;
  const notices = gaps(answer).concat(answer.achievable_ms ? `Even idle edges need about ${number(answer.achievable_ms)} ms.` : []);
  const timing = quiet(`${number(answer.latency_ms)} ms from ${some(answer.domains)}. ${caption}`);
  const head = html("p", { class: "summary" }, statusBadge(answer), promise ? badge(promise, answer.slo_met ? "good" : "bad") : badge("best effort"), timing);
  show("verdict", head, notices.map((text) => html("p", { class: "notice warn" }, text)));
}

function draw(answer, figure, bucket) {
  const rows = answer.rows.filter((row) => row[figure] !== null);
  const name = (row) => subject(row) || "all";
  // Two domains may have an area and a sensor of the same names.
  const groups = [...Map.groupBy(rows, (row) => JSON.stringify([row.domain, row.area, row.sensor])).values()];
  const most = bucket ? MAX_SERIES : MAX_ROWS;
  const scale = figure === "count" ? "" : ` in ${unit(answer.unit)}`;
  verdict(answer, `The ${figure}${scale}${groups.length > most ? `, for the first ${most} of ${groups.length}` : ""}.`);
  const series = groups.slice(0, most).map((own) => ({ name: name(own[0]), value: own[0][figure], points: own.map((row) => [Date.parse(row.time), row[figure]]) }));
  redraw = () => {
    if (!rows.length) show("chart", empty("No readings here. Try a longer range, or another service."));
    else if (bucket) lines(byId("chart"), series, 1000 * bucket);
    else bars(byId("chart"), series);
  };
  redraw();
  const cells = rows.slice(0, MAX_ROWS).map((row) => [row.time ?? "latest", name(row), number(row[figure])]);
  const title = html("summary", {}, rows.length > MAX_ROWS ? `The first ${MAX_ROWS} of ${rows.length} rows` : "Rows");
  show("rows", rows.length > 0 && html("details", {}, title, html("div", { class: "scroll" }, table(["Time", "Of", `>${figure}`], cells, ""))));
}

function fail(error) {
  show("verdict", html("p", { class: "notice bad" }, error.message));
  ["chart", "rows"].forEach((id) => show(id));
  redraw = () => {};
}

async function ask() {
  asking?.abort();
  const { signal } = (asking = new AbortController());
  try {
    const [query, [span, bucket]] = [common(), await range(signal)];
    const answer = await call(route("query"), "POST", { ...query, ...span, bucket: bucket ? `${bucket}s` : undefined }, signal);
    if (answer.error) throw new Error(answer.error.message);
    draw(answer, query.aggregate[0], bucket);
  } catch (error) {
    if (!signal.aborted) fail(error);
  }
}

/** @param {string} name */
export function askService(name) {
  service = name;
  return ask();
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  ask();
});
form.addEventListener("change", ({ target }) => target.matches("select") && ask());
byId("watch").addEventListener("click", () => call(route("standing"), "POST", { query: common(), every: "5s", for: "1h" }).catch(fail));
addEventListener("resize", () => redraw());

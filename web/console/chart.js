// Small SVG charts. Times are shown in the browser's own zone.

import { html, number, svg } from "./dom.js";

const MARGIN = { left: 56, right: 14, top: 10, bottom: 24 };
const COLOURS = 8;
const TIME_STEPS = [1, 5, 15, 30, 60, 120, 300, 600, 1800, 3600, 10800, 21600, 86400, 604800].map((seconds) => seconds * 1000);

/** @typedef {{name: string, points: [number, number][]}} Series */

/** @param {number[]} values @returns {[number, number]} */
const extent = (values) => values.reduce(([low, high], one) => [Math.min(low, one), Math.max(high, one)], [Infinity, -Infinity]);

/** The multiples of `step`, moved by `offset`, within a range. */
function multiples(step, [low, high], offset = 0) {
  const first = Math.ceil((low - offset) / step);
  return Array.from({ length: Math.floor((high - offset) / step) - first + 1 }, (_, at) => (first + at) * step + offset);
}

function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((times) => times * power >= rough);
}

/** Axes for a time range and a range of values, and where a point falls on them. */
function frame(host, height, times, values, ticks, label) {
  const width = Math.max(host.clientWidth, 280);
  const scale = ([low, high], from, to) => (value) => +(from + ((value - low) / (high - low)) * (to - from)).toFixed(1);
  const [x, y] = [scale(times, MARGIN.left, width - MARGIN.right), scale(values, height - MARGIN.bottom, MARGIN.top)];
  const rough = (times[1] - times[0]) / (width / 130);
  const step = TIME_STEPS.find((one) => one >= rough) ?? roundStep(rough / 864e5) * 864e5;
  const style = step >= 864e5 ? { dateStyle: "medium" } : { timeStyle: step < 6e4 ? "medium" : "short", hour12: false };
  const across = multiples(step, times, new Date(times[0]).getTimezoneOffset() * 6e4).filter((time) => x(time) < width - 30);
  const root = svg(
    "svg",
    { width, height, role: "img" },
    ticks.map((tick) => svg("line", { class: "rule", x1: MARGIN.left, x2: width - MARGIN.right, y1: y(tick), y2: y(tick) })),
    ticks.map((tick) => svg("text", { x: MARGIN.left - 8, y: y(tick) + 4, "text-anchor": "end" }, label(tick))),
    across.map((time) => svg("text", { x: x(time), y: height - 6, "text-anchor": "middle" }, new Date(time).toLocaleString([], style))),
  );
  return { root, x, y, width };
}

/** Lines over time. One breaks where a bucket is empty. @param {Element} host @param {Series[]} all @param {number} bucket */
export function lines(host, all, bucket) {
  const points = all.flatMap((series) => series.points);
  const [[start, end], [low, high]] = [0, 1].map((axis) => extent(points.map((point) => point[axis])));
  const pad = Math.max((high - low) * 0.08, Math.abs(high) * 1e-4) || 1;
  const values = [low - pad, high + pad];
  const ticks = multiples(roundStep((values[1] - values[0]) / 6), values);
  const { root, x, y, width } = frame(host, 250, [start - bucket / 2, end + bucket / 2], values, ticks, number);
  const gaps = points.length > 1 ? all.flatMap((one) => one.points.slice(1).map(([time], at) => time - one.points[at][0])) : [];
  // A sensor that reports less often than the bucket is still one line.
  const usual = gaps.sort((a, b) => a - b)[gaps.length >> 1] ?? bucket;
  all.forEach((series, index) => {
    const step = ([time, value], at) => `${at && time - series.points[at - 1][0] <= 2.5 * usual ? "L" : "M"}${x(time)} ${y(value)}h0`;
    root.append(svg("path", { class: `trace c${index % COLOURS}`, d: series.points.map(step).join("") }));
    if (series.points.length === 1) root.append(svg("circle", { class: `mark c${index % COLOURS}`, r: 3.5, cx: x(series.points[0][0]), cy: y(series.points[0][1]) }));
  });
  const key = (series, index, text = "") => html("span", { class: `key c${index % COLOURS}` }, series.name, text);
  const tip = html("div", { class: "tip", hidden: "" });
  root.addEventListener("pointerleave", () => (tip.hidden = true));
  root.addEventListener("pointermove", ({ clientX }) => {
    const at = clientX - root.getBoundingClientRect().left;
    const [time] = points.reduce((best, point) => (Math.abs(x(point[0]) - at) < Math.abs(x(best[0]) - at) ? point : best));
    const value = (series) => `: ${number(series.points.find((point) => point[0] === time)?.[1])}`;
    tip.replaceChildren(new Date(time).toLocaleString(), ...all.slice(0, COLOURS).map((series, index) => key(series, index, value(series))));
    tip.hidden = false;
    tip.style.left = `${at > width / 2 ? at - tip.offsetWidth - 14 : at + 14}px`;
  });
  root.setAttribute("aria-label", `A line chart of ${all.length} series; the rows follow`);
  host.replaceChildren(root, html("div", { class: "legend" }, all.map((series, index) => key(series, index))), tip);
}

/** @param {Element} host @param {{name: string, value: number}[]} all */
export function bars(host, all) {
  const [low, high] = extent([0, ...all.map((one) => one.value)]);
  const row = ({ name, value }) => {
    const bar = html("div", { class: "bar" });
    bar.style.marginLeft = `${(100 * (Math.min(value, 0) - low)) / (high - low || 1)}%`;
    bar.style.width = `${(100 * Math.abs(value)) / (high - low || 1)}%`;
    return [html("span", {}, name), bar, html("span", { class: "number" }, number(value))];
  };
  host.replaceChildren(html("div", { class: "bars" }, all.flatMap(row)));
}

/** Each query's latency as a share of its own SLO, on a log scale, so that one line is the limit of all. */
export function shares(host, samples) {
  const all = samples.map((one) => ({ ...one, at: Date.parse(one.time), share: Math.log10(Math.max(one.latency_ms / one.slo_ms, 1e-4)) }));
  const [[start, end], [low, high]] = [extent(all.map((one) => one.at)), extent([-2, 0, ...all.map((one) => one.share)])];
  const values = [Math.floor(low), high + 0.3];
  const label = (power) => (power ? `${number(100 * 10 ** power)}%` : "SLO");
  const { root, x, y, width } = frame(host, 170, [Math.min(start, end - 2e4) - 500, end + 500], values, multiples(1, values), label);
  const dot = ({ at, share, status, service, latency_ms, slo_ms }) => {
    const title = svg("title", {}, `${service}: ${status} in ${number(latency_ms)} ms, of ${number(slo_ms)} ms`);
    return svg("circle", { class: `mark ${share > 0 ? "bad" : status === "complete" ? "" : "warn"}`, r: 2.5, cx: x(at), cy: y(share) }, title);
  };
  root.append(svg("line", { class: "limit", x1: MARGIN.left, x2: width - MARGIN.right, y1: y(0), y2: y(0) }), ...all.map(dot));
  root.setAttribute("aria-label", "Recent latencies, each as a share of its SLO");
  host.replaceChildren(root);
}

/** A line for a table's cell. @param {number[]} values @param {number} slots */
export function spark(values, slots) {
  const top = Math.max(1, ...values);
  const point = (value, at) => `${at ? "L" : "M"}${((at + slots - values.length) * 110) / slots} ${19 - (17 * value) / top}`;
  return svg("svg", { width: 110, height: 21, "aria-hidden": true }, svg("path", { class: "trace", d: values.map(point).join("") }));
}

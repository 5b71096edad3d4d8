// A buyer's console: its services and their coverage, its latencies, and its standing queries.

import { call, keepFresh } from "./api.js";
import { askService } from "./ask.js";
import { shares } from "./chart.js";
import { badge, byId, empty, html, number, quiet, show, some, table, unit } from "./dom.js";
import { listen } from "./live.js";

let [services, chosen] = [[], null];

function choose(name) {
  sessionStorage.setItem("service", (chosen = name));
  showServices();
  askService(name);
}

function showServices() {
  const button = ({ name, unit: own }) =>
    html("button", { "aria-current": name === chosen, onclick: () => choose(name) }, html("span", {}, name), quiet(unit(own)));
  show("services", services.length ? services.map(button) : empty("None yet. Make one with dssp service create."));
  const service = services.find(({ name }) => name === chosen);
  byId("ask").hidden = !service;
  if (!service) return ["service", "terms", "coverage"].forEach((id) => show(id));
  const { name, kind, slo, rate, domains } = service;
  show("service", name);
  show("terms", [kind !== name && kind, `${domains.length} in the pool`, rate && `up to ${number(rate)} queries a second`].filter(Boolean).join(" · "));
  byId("ask").elements.slo.placeholder = `p${slo.percentile}=${slo.latency}`;
  const row = ({ domain, up, share, areas }) => [domain, up ? badge("up", "good") : badge("missing", "bad"), share, some(areas, 2)];
  show("coverage", table(["Domain", "State", "Shares", "Areas"], domains.map(row), "The pool is empty."));
  const prefixes = (area) => area.split("/").map((_, at, levels) => levels.slice(0, at + 1).join("/"));
  const areas = [...new Set(domains.flatMap((one) => one.areas).flatMap(prefixes))];
  show("areas", areas.slice(0, 1000).map((value) => html("option", { value })));
}

function showLatency(all) {
  const promised = all.filter((one) => one.slo_ms && one.status !== "cancelled");
  const met = promised.filter((one) => one.status === "complete" && one.latency_ms <= one.slo_ms);
  const sorted = promised.map((one) => one.latency_ms).sort((a, b) => a - b);
  const at = (share) => sorted[Math.ceil(share * sorted.length) - 1]?.toFixed(1);
  const short = promised.filter((one) => one.status !== "complete").length;
  const parts = [`${met.length} of ${promised.length} met`, short && `${short} partial or refused`, `median ${at(0.5)} ms`, `p99 ${at(0.99)} ms`];
  show("attainment", promised.length > 0 && parts.filter(Boolean).join(" · "));
  if (promised.length) shares(byId("latency"), promised);
  else show("latency", empty("This scheduler has answered no query with an SLO yet."));
}

function showStanding(all) {
  const cancel = (id) => confirm(`End the standing query ${id}?`) && call(`v1/standing/${id}`, "DELETE").catch((error) => alert(error.message));
  const row = ({ id, service, style, every, phase, last }) => [
    id, service, style, every, badge(phase, { running: "good", paused: "warn" }[phase]), number(last),
    phase === "running" && html("button", { onclick: () => cancel(id) }, "Cancel"),
  ];
  const none = "None. Press Watch, or give dssp query one of --every, --when and --stream.";
  show("standing", table(["Id", "Service", "Style", "Every", "Phase", ">Results", ">"], all.map(row), none));
}

listen();
keepFresh(1000, async () => {
  const overview = await call("v1/services");
  document.querySelector("main").hidden = false;
  document.title = `${overview.buyer} · DSSP`;
  show("name", overview.buyer);
  services = overview.services;
  const names = services.map(({ name }) => name);
  if (names.length && !names.includes(chosen)) choose([sessionStorage.getItem("service"), "temperature", names[0]].find((name) => names.includes(name)));
  showServices();
  showLatency(await call("console/latency"));
  showStanding((await call("v1/standing")).standing);
  show("link", badge("live", "good"));
});

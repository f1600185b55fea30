// Polls status.json, and draws what it has seen since the page was opened. Text from the cluster
// enters the document only as text nodes.
"use strict";

const POLL_MS = 1000;
const SPAN_MIN_SECONDS = 20;
const REPORTS_KEPT = 300;
const GROUPS = [
  ["Cache layer A", node => node.layer === "a"],
  ["Cache layer B", node => node.layer === "b"],
  ["Storage", node => node.role === "storage"],
  ["This agent", node => node.role === "agent"],
];

const reports = []; // {at, nodes: Map}, oldest first.
const byId = id => document.getElementById(id);
const keyOf = node => `${node.role}/${node.name}`;

function make(tag, attributes, ...children) {
  const element = ["svg", "polyline", "polygon", "line"].includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function scaled(value, unit = "") {
  const step = Math.min(Math.max(Math.floor(Math.log10(Math.abs(value) || 1) / 3), 0), 5);
  return `${Number((value / 1000 ** step).toPrecision(3))} ${" kMGTP"[step].trim()}${unit}`.trim();
}

const percent = value => `${(100 * value).toFixed(1)}%`;

function duration(seconds) {
  if (seconds >= 120) return `${Math.round(seconds / 60)} min`;
  const [factor, unit] = seconds >= 1 ? [1, "s"] : seconds >= 1e-3 ? [1e3, "ms"] : [1e6, "µs"];
  return `${Number((seconds * factor).toPrecision(3))} ${unit}`;
}

// A chart reads one value from a node's last two reports, or NaN if there is none.
function chartOf(metric, title = metric.name) {
  const { name, kind, help } = metric;
  const unit = name.includes("bytes") ? "B" : "";
  if (kind === "counter") {
    const read = (now, then) => (now[name] - then[name]) / (now.uptime_seconds - then.uptime_seconds);
    return { title, help, read, format: value => scaled(value, `${unit}/s`) };
  }
  if (kind === "histogram") {
    const read = (now, then) => (now[name]?.sum - then[name]?.sum) / (now[name]?.count - then[name]?.count);
    return { title: `mean ${name.replace("_seconds", "")} time`, help, read, format: duration };
  }
  const format = name.includes("ratio") ? percent : value => scaled(value, unit);
  return { title, help, read: now => now[name], format };
}

const HIT_RATIO = {
  title: "hit ratio",
  help: "Hits over hits and misses",
  read: (now, then) => (now.hits - then.hits) / (now.hits - then.hits + now.misses - then.misses),
  format: percent,
  top: 1,
};

function chartsFor(metrics) {
  const find = name => metrics.find(metric => metric.name === name);
  const extra = find(byId("extra").value);
  return [
    chartOf(find("load") ?? find("requests")),
    chartOf(find("bytes"), "bandwidth"),
    find("hits") ? HIT_RATIO : chartOf(find("stored_bytes"), "stored"),
    chartOf(find("miss_seconds") ?? find("read_seconds")),
    ...(extra ? [chartOf(extra)] : []),
  ];
}

// Points are [x, y] within the unit square.
const pathOf = points => points.map(([x, y]) => `${100 * x},${100 * (1 - y)}`).join(" ");

function figure({ title, help, value, shapes, left, right }) {
  const frame = { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": title };
  return make("figure", { title: help, "data-chart": title },
    make("figcaption", {}, title, make("b", {}, value)),
    make("svg", frame, ...shapes),
    make("small", {}, make("span", {}, left), make("span", {}, right)));
}

function drawOverTime(node, chart) {
  const end = reports.at(-1).at;
  const span = Math.max(end - reports[0].at, SPAN_MIN_SECONDS);
  const runs = [[]]; // A gap in the values breaks the line.
  for (let i = 1; i < reports.length; i++) {
    const [then, now] = [i - 1, i].map(at => reports[at].nodes.get(keyOf(node)));
    if (now?.uptime_seconds === then?.uptime_seconds) continue;
    const value = now?.uptime_seconds > then?.uptime_seconds ? chart.read(now, then) : NaN;
    if (Number.isFinite(value)) runs.at(-1).push([1 - (end - reports[i].at) / span, value]);
    else runs.push([]);
  }
  const most = Math.max(0, ...runs.flat().map(([, value]) => value));
  const shapes = runs.filter(run => run.length > 0).flatMap(run => {
    const points = run.map(([x, value]) => [x, value / (chart.top ?? (most || 1))]);
    const area = [[points[0][0], 0], ...points, [points.at(-1)[0], 0]];
    return [make("polygon", { points: pathOf(area) }), make("polyline", { points: pathOf(points) })];
  });
  const last = runs.at(-1).at(-1);
  return figure({
    ...chart, shapes, value: last ? chart.format(last[1]) : "–",
    left: `last ${duration(Math.round(span))}`, right: `peak ${chart.format(most)}`,
  });
}

// One curve for each thread, with the first one's choice marked.
function drawTuning(searches) {
  const help = "The score of each value that the last search tried. The mark is the value in force.";
  const tried = searches.flatMap(search => search.curve);
  if (tried.length < 2) {
    return figure({ title: "tuning", help, value: "no search yet", shapes: [], left: "", right: "" });
  }
  const range = field => [Math.min, Math.max].map(pick => pick(...tried.map(point => point[field])));
  const [[low, high], [worst, best]] = [range("value"), range("score")];
  const warp = low > 0 && high / low > 100 ? Math.log : value => value;
  const x = value => Math.min(Math.max((warp(value) - warp(low)) / (warp(high) - warp(low)) || 0, 0), 1);
  const y = score => (best > worst ? (score - worst) / (best - worst) : 0.5);
  const { parameter, value } = searches[0];
  const shapes = [
    ...searches.map(({ curve }) =>
      make("polyline", { points: pathOf(curve.map(point => [x(point.value), y(point.score)])) })),
    make("line", { x1: 100 * x(value), x2: 100 * x(value), y1: 0, y2: 100 }),
  ];
  return figure({
    title: "tuning", help, value: `${parameter} = ${scaled(value)}`, shapes,
    left: scaled(low), right: scaled(high),
  });
}

function drawNode(node, metrics) {
  const state = node.up ? [node.policy, `up ${duration(Math.round(node.uptime_seconds) || 1)}`] : ["DOWN"];
  return make("article", { "data-node": node.name, class: node.up ? "" : "bad" },
    make("div", {}, make("h3", {}, node.name), make("small", {}, node.address),
      make("small", {}, state.filter(Boolean).join(", "))),
    ...(node.up ? chartsFor(metrics).map(chart => drawOverTime(node, chart)) : [node.error]),
    ...(node.searches?.length ? [drawTuning(node.searches)] : []));
}

function drawRequest(request) {
  const cells = [duration(request.age_seconds), request.operation, request.status || null,
    request.cache, duration(request.seconds), request.path];
  return make("tr", {}, ...cells.map(cell => make("td", {}, String(cell ?? "–"))));
}

function say(text, bad) {
  byId("summary").textContent = text;
  byId("summary").className = bad ? "bad" : "";
}

function originSummary(nodes) {
  const total = name => nodes.reduce((sum, node) => sum + (node[name] ?? 0), 0);
  if (total("origin_tier_limit_bytes") === 0) return "";
  const traffic = kind =>
    `${scaled(total(`${kind}_requests`))} requests and ${scaled(total(`${kind}_bytes`), "B")}`;
  return `. The origin served ${traffic("origin")}, and was spared ${traffic("origin_spared")}`;
}

function draw(report) {
  if (byId("extra").length === 1) {
    const names = new Set(Object.values(report.metrics).flat().map(metric => metric.name));
    byId("extra").append(...[...names].sort().map(name => make("option", {}, name)));
  }
  const nodes = report.nodes.filter(node => node.role !== "agent");
  const up = nodes.filter(node => node.up).length;
  say(`Cluster ${report.cluster}, epoch ${report.epoch}: ${up} of ${nodes.length} nodes are up` +
    originSummary(report.nodes), up < nodes.length);
  byId("groups").replaceChildren(...GROUPS.filter(([, has]) => report.nodes.some(has)).map(
    ([title, has]) => make("section", {}, make("h2", {}, title),
      ...report.nodes.filter(has).map(node => drawNode(node, report.metrics[node.role])))));
  byId("requests").replaceChildren(
    ...report.requests.sort((a, b) => a.age_seconds - b.age_seconds).map(drawRequest));
}

async function poll() {
  try {
    const response = await fetch("status.json", { signal: AbortSignal.timeout(10000) });
    const report = await response.json();
    reports.push({
      at: performance.now() / 1000,
      nodes: new Map(report.nodes.map(node => [keyOf(node), node])),
    });
    reports.splice(0, reports.length - REPORTS_KEPT);
    draw(report);
  } catch (error) {
    say(`The agent does not answer, so this is out of date (${error.message})`, true);
  }
  setTimeout(poll, POLL_MS);
}

poll();

// Plotly in the page's colours, drawn no faster than the machine can afford.

import { byId, cover } from "./dom.js";

const CONFIG = { displayModeBar: false, typesetMath: false, showTips: false };
const builders = new Map(); // chart element → the function that gives its newest figure
const waiting = new Set();
let timer = null;
let restUntil = 0;

// Plotly reads tags and entities in every label, and %{…} in templates; it decodes these entities last.
export function literal(text) {
  return text.replace(/[&<>%$]/g, (mark) => `&#${mark.charCodeAt(0)};`);
}

export function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
}

export function line(x, y, tone, { width = 1.6, dash = "solid", ...more } = {}) {
  return { type: "scatter", mode: "lines", x, y, line: { color: colour(tone), width, dash }, ...more };
}

export function dots(x, y, marker, more = {}) {
  return { type: "scatter", mode: "markers", x, y, marker, ...more };
}

// The area between two curves, where both are known.
export function band(x, lower, upper, tone, more) {
  const known = [...x.keys()].filter((index) => lower[index] !== null && upper[index] !== null);
  const back = known.toReversed();
  return line(
    [...known, ...back].map((index) => x[index]),
    [...known.map((index) => lower[index]), ...back.map((index) => upper[index])],
    tone,
    { width: 0, fill: "toself", fillcolor: `${colour(tone)}38`, hoverinfo: "skip", ...more },
  );
}

export function axis(title, more = {}) {
  return {
    title: { text: literal(title), standoff: 6, font: { size: 11 } },
    gridcolor: colour("grid"),
    linecolor: colour("edge"),
    showline: true,
    zeroline: false,
    fixedrange: true,
    ticks: "",
    ticklabelstandoff: 3,
    exponentformat: "e",
    nticks: 6,
    ...more,
  };
}

// `build` returns {data, layout}, or the reason why there is nothing to draw. Only a chart's newest is ever called.
export function draw(id, build) {
  const chart = byId(id);
  if (!builders.has(chart)) resizes.observe(chart);
  builders.set(chart, build);
  enqueue(chart);
}

export function redrawAll() {
  for (const chart of builders.keys()) enqueue(chart);
}

const resizes = new ResizeObserver((changes) => changes.forEach((change) => enqueue(change.target)));

function enqueue(chart) {
  waiting.add(chart);
  timer ??= setTimeout(renderWaiting, restUntil - performance.now());
}

// All at once, so that the charts show the same moment. Then a rest as long as the work leaves half of the time to
// clicks, and to a learner on the same machine.
function renderWaiting() {
  const began = performance.now();
  const charts = [...waiting];
  waiting.clear();
  timer = null;
  charts.forEach(render);
  restUntil = 2 * performance.now() - began;
}

function render(chart) {
  const { clientWidth: width, clientHeight: height } = chart;
  if (!width || !height) return;
  const figure = builders.get(chart)();
  if (typeof figure === "string") return cover(chart, figure);
  const font = { family: getComputedStyle(chart).fontFamily, size: 10.5, color: colour("muted") };
  const layout = {
    width,
    height,
    font,
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    margin: { l: 56, r: 14, t: 8, b: 38 },
    showlegend: false,
    dragmode: false,
    hoverlabel: { bgcolor: colour("panel"), bordercolor: colour("muted"), font: { ...font, color: colour("ink") } },
    ...figure.layout,
  };
  Plotly.react(chart, figure.data, layout, CONFIG);
  cover(chart, null);
}

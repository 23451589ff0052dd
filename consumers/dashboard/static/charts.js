// Plotly in the page's colours, drawn no faster than the machine can afford.

import { byId, cover } from "./dom.js";
import { extent, number } from "./format.js";

const CONFIG = { displayModeBar: false, typesetMath: false, showTips: false, doubleClick: "reset" };
const builders = new Map(); // chart element → the function that gives its newest figure
const OFF_SCREEN_PERIOD_MS = 5000;
const drawnAt = new Map();
const waiting = new Set();
let timer = null;
let restUntil = 0;

// Plotly reads tags and entities in every label, and %{…} in templates; it decodes these entities last.
export function literal(text) {
  return text.replace(/[&<>%$]/g, (mark) => `&#${mark.charCodeAt(0)};`);
}

const colours = new Map();

export function colour(name) {
  if (!colours.has(name)) {
    colours.set(name, getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim());
  }
  return colours.get(name);
}

export function line(x, y, tone, { width = 1.6, dash = "solid", ...more } = {}) {
  return { type: "scatter", mode: "lines", x, y, line: { color: colour(tone), width, dash }, ...more };
}

export function dots(x, y, marker, more = {}) {
  return { type: "scatter", mode: "markers", x, y, marker, ...more };
}

// The area between two curves. It is broken wherever one of them is unknown.
export function band(x, lower, upper, tone, { opacity = "30", ...more } = {}) {
  const runs = [[]];
  for (const index of x.keys()) {
    if (x[index] !== null && lower[index] !== null && upper[index] !== null) runs.at(-1).push(index);
    else if (runs.at(-1).length) runs.push([]);
  }
  const outline = (there, back) =>
    runs.flatMap((run) => [...run.map((index) => there[index]), ...run.toReversed().map((index) => back[index]), null]);
  const filled = { width: 0, fill: "toself", fillcolor: colour(tone) + opacity, hoverinfo: "skip" };
  return line(outline(x, x), outline(lower, upper), tone, { ...filled, ...more });
}

export function upright(x, tone, dash = "dot") {
  return { type: "line", yref: "paper", x0: x, x1: x, y0: 0, y1: 1, line: { color: colour(tone), width: 1, dash } };
}

// A logarithmic axis over whole decades, so that it holds still and its ticks are all powers of ten.
export function decades(title, values, most = Infinity) {
  const [least, greatest] = extent(values.filter((value) => value > 0).map(Math.log10));
  if (least > greatest) return axis(title);
  const low = Math.max(Math.floor(least), Math.ceil(greatest) - most);
  const high = Math.max(Math.ceil(greatest), low + 1);
  const stride = Math.ceil((high - low) / 4);
  const tickvals = Array.from({ length: 5 }, (_, index) => Number(`1e${high - index * stride}`));
  const ticktext = tickvals.map((value) => (value >= 1e4 ? `1e${Math.round(Math.log10(value))}` : number(value, 1)));
  return axis(title, { type: "log", range: [low - 0.05, high + 0.05], tickvals, ticktext });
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
  colours.clear();
  for (const chart of builders.keys()) enqueueAtOnce(chart);
}

// Hides what the charts show of the last stream, until they are drawn again.
export function clearAll() {
  for (const chart of builders.keys()) draw(chart.id, () => " ");
  for (const chart of builders.keys()) cover(chart, " ");
}

const resizes = new ResizeObserver((changes) => changes.forEach((change) => enqueueAtOnce(change.target)));
byId("plotly").addEventListener("load", redrawAll); // the list of streams does not wait for that large script
addEventListener("scroll", () => schedule(), { passive: true });

function enqueueAtOnce(chart) {
  drawnAt.delete(chart);
  enqueue(chart);
}

function enqueue(chart) {
  waiting.add(chart);
  schedule();
}

function schedule() {
  timer ??= setTimeout(renderWaiting, restUntil - performance.now());
}
setInterval(() => waiting.size && schedule(), 1000);

// The charts on the screen are drawn together, so that they show the same moment, and the others only now and then.
// A rest as long as that work follows, which leaves time for clicks and for a learner on the same machine.
function renderWaiting() {
  const began = performance.now();
  timer = null;
  if (!window.Plotly) return;
  const due = [...waiting].filter((chart) => {
    const { top, bottom } = chart.getBoundingClientRect();
    return (bottom > 0 && top < innerHeight) || !(began - drawnAt.get(chart) < OFF_SCREEN_PERIOD_MS);
  });
  for (const chart of due) {
    waiting.delete(chart);
    render(chart);
  }
  restUntil = 2 * performance.now() - began;
}

function render(chart) {
  const { clientWidth: width, clientHeight: height } = chart;
  if (!width || !height) return;
  const figure = builders.get(chart)();
  if (typeof figure === "string") {
    drawnAt.delete(chart);
    return cover(chart, figure);
  }
  const font = { family: getComputedStyle(chart).fontFamily, size: 11, color: colour("muted") };
  const layout = {
    width,
    height,
    font,
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    margin: { l: 60, r: 16, t: 8, b: 42 },
    showlegend: false,
    dragmode: false,
    hoverlabel: { bgcolor: colour("panel"), bordercolor: colour("muted"), font: { ...font, color: colour("ink") } },
    ...figure.layout,
  };
  Plotly.react(chart, figure.data, layout, CONFIG);
  cover(chart, null);
  drawnAt.set(chart, performance.now());
}

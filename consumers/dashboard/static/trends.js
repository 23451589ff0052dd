// Error beside persistence, throughput and latency.

import { axis, colour, draw, line } from "./charts.js";
import { localTime, number, shortened, squared, timeScale, withUnit } from "./format.js";
import { UNREPORTED } from "./summary.js";

const UNSCORED = "No forecast has been scored yet";
const some = (values) => values?.some((value) => value !== null);
const named = (name) => ({ hovertemplate: `${name} %{y:.3~g}<extra></extra>` });

export function showHorizon(horizon, known) {
  draw("error-by-horizon", () => {
    if (!some(horizon?.mse)) return horizon ? UNSCORED : UNREPORTED;
    const { unit, step } = timeScale(horizon.dt, horizon.steps.at(-1));
    const ahead = horizon.steps.map((steps) => steps * step);
    return errors(
      ahead,
      horizon.mse,
      horizon.persistence ?? [],
      axis(`time ahead (${unit})`, { rangemode: "tozero" }),
      known,
    );
  });
}

export function showHistory(history, known) {
  const local = history.time.map(localTime);
  const clock = () => clockAxis(history.time);
  draw("error-over-time", () => {
    if (!some(history.mse)) return known.signals ? UNSCORED : UNREPORTED;
    return errors(local, history.mse, history.persistence_mse, clock(), known);
  });
  draw("throughput", () => {
    if (!some(history.rate)) return "Not measured yet";
    const area = { fill: "tozeroy", fillcolor: `${colour("first")}20`, ...named("pairs a second") };
    const room = [0, 1.25 * Math.max(...history.rate) || 1];
    return {
      data: [curve(local, history.rate, "first", area)],
      layout: {
        xaxis: clock(),
        yaxis: axis("pairs a second", { range: room, exponentformat: "SI", nticks: 5 }),
        hovermode: "x",
      },
    };
  });
  draw("latency", () => {
    if (!some(history.learn_p50)) return "Not measured yet";
    const stage = (name, tone) => [
      curve(local, history[`${name}_p99`], tone, { width: 1.2, dash: "dot", ...named("p99") }),
      curve(local, history[`${name}_p50`], tone, named("p50")),
    ];
    const data = [...stage("learn", "first"), ...stage("forecast", "second")];
    return { data, layout: { xaxis: clock(), yaxis: decades("latency (ms)", data), hovermode: "x" } };
  });
}

// The same for all three charts. Plotly's own choice of ticks often leaves just one, which gives no scale.
function clockAxis(times) {
  const [first, last] = [Math.min(times[0], times.at(-1) - 2), times.at(-1)];
  const tickvals = [0.15, 0.85].map((share) => localTime(first + share * (last - first)));
  const tickformat = last - first > 86400 ? "%b %d %H:%M" : "%H:%M:%S";
  return axis("time of day", { type: "date", range: [first, last].map(localTime), tickvals, tickformat, tickangle: 0 });
}

// A line, which as a lone point needs a marker to be seen.
function curve(x, y, tone, more) {
  const lone = y.filter((value) => value !== null).length === 1;
  return line(x, y, tone, { ...more, ...(lone && { mode: "markers" }) });
}

function errors(x, mse, persistence, xaxis, { summary }) {
  const data = [
    curve(x, persistence, "plain", { dash: "dot", ...named("persistence") }),
    curve(x, mse, "second", { width: 2, ...named("model") }),
  ];
  const title = withUnit("MSE", summary?.unit && squared(shortened(summary.unit, 10)));
  return { data, layout: { xaxis, yaxis: decades(title, data), hovermode: "x" } };
}

// A logarithmic axis over whole decades, so that it holds still and its ticks are all powers of ten.
function decades(title, data) {
  const powers = data
    .flatMap((trace) => trace.y)
    .filter((value) => value > 0)
    .map(Math.log10);
  if (!powers.length) return axis(title);
  const low = Math.floor(Math.min(...powers));
  const high = Math.max(Math.ceil(Math.max(...powers)), low + 1);
  const stride = Math.ceil((high - low) / 4);
  const tickvals = Array.from({ length: 5 }, (_, index) => Number(`1e${high - index * stride}`));
  const ticktext = tickvals.map((value) => number(value, 1));
  return axis(title, { type: "log", range: [low - 0.05, high + 0.05], tickvals, ticktext });
}

// The pipeline's own figures: errors, the forecast's weights, throughput and latency.

import { axis, colour, decades, draw, line } from "./charts.js";
import { byId, cover, element, repeat, showFigures, write } from "./dom.js";
import { UNREPORTED, count, grows, localTime, milliseconds, number, percent, plural } from "./format.js";
import { shortened, squared, timeScale, withUnit } from "./format.js";

const UNSCORED = "No forecast has been scored yet";
const some = (values) => values?.some((value) => value !== null);
const heights = (traces) => traces.flatMap((trace) => trace.y);
const named = (name) => ({ hovertemplate: `${name} %{y:.3~g}<extra></extra>` });

export function showMachinery(summary, { overview }) {
  const { pairs, rate, mse, persistence_mse: persistence, horizon, diverged, radius, latency, weights } = summary;
  const unit = summary.unit && squared(shortened(summary.unit, 10));
  const scored = horizon && `over ${plural(horizon, "step")}${diverged ? `; ${count(diverged)} diverged` : ""}`;
  const tail = latency && `p99 ${milliseconds(latency.p99)}, max ${milliseconds(latency.max)}`;
  showFigures(byId("figures"), [
    ["Pairs learned", count(pairs), rate !== null && `${number(rate)} a second`],
    [withUnit("Forecast MSE", unit), number(mse), scored],
    [
      withUnit("K's own MSE", unit),
      number(summary.k_mse),
      persistence !== null && `persistence ${number(persistence)}`,
    ],
    ["Spectral radius", number(radius, 5), radius !== null && (grows(radius) ? "a mode grows" : "no mode grows")],
    ["Features", count(summary.features), summary.channels && `from ${plural(summary.channels, "channel")}`],
    ["Sample to K, p50", milliseconds(latency?.p50), tail],
  ]);
  byId("download").disabled = !pairs || overview.learner !== "live";
  cover(byId("weights"), weights.length ? null : horizon ? "No weights yet" : UNREPORTED);
  repeat(
    byId("weights"),
    weights,
    () => element("li", "", element("span"), element("span")),
    (item, { member, weight }) => {
      write(item.firstChild, member);
      write(item.lastChild, percent(weight));
      item.style.setProperty("--share", weight ?? 0);
    },
  );
}

export function showHorizon(horizon, known) {
  draw("error-by-horizon", () => {
    if (!some(horizon?.mse)) return horizon ? UNSCORED : UNREPORTED;
    const { unit, step } = timeScale(horizon.dt, horizon.steps.at(-1));
    const ahead = horizon.steps.map((steps) => steps * step);
    const xaxis = axis(`time ahead (${unit})`, { rangemode: "tozero" });
    return errors(ahead, horizon.mse, horizon.persistence ?? [], [], xaxis, known);
  });
}

export function showHistory(history, known) {
  const local = history.time.map(localTime);
  const clock = () => clockAxis(history.time);
  draw("error-over-time", () => {
    if (!some(history.mse)) return known.signals ? UNSCORED : UNREPORTED;
    return errors(local, history.mse, history.persistence_mse, history.k_mse, clock(), known);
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
    return { data, layout: { xaxis: clock(), yaxis: decades("latency (ms)", heights(data)), hovermode: "x" } };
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

function errors(x, mse, persistence, own, xaxis, { summary }) {
  const data = [
    curve(x, persistence, "plain", { dash: "dot", ...named("persistence") }),
    curve(x, own, "first", named("K")),
    curve(x, mse, "second", { width: 2, ...named("forecast") }),
  ];
  const title = withUnit("MSE", summary?.unit && squared(shortened(summary.unit, 10)));
  return { data, layout: { xaxis, yaxis: decades(title, heights(data)), hovermode: "x" } };
}

// The chosen oscillation's damping and frequency over time, with the alarm's threshold and spells.

import { axis, band, colour, dots, draw, line } from "./charts.js";
import { byId, showChoices, write } from "./dom.js";
import { count, cycleScale, duration, extent } from "./format.js";
import { whyNone } from "./oscillations.js";
import { spansBetween, spells, timeAxis } from "./timeaxis.js";

const SAME_FREQUENCY = 0.12;

export function showTrend(trend, { oscillations, summary }, { choices, choose }) {
  const estimated = trend?.damping.some((value) => value !== null);
  const reason = whyNone(oscillations) ?? (estimated ? null : "No recent estimate of this oscillation yet");
  const chosen = oscillations?.found[oscillations.chosen];
  const alarms = summary.alarms.filter(
    ({ frequency, severity }) => severity !== "info" && Math.abs(frequency / chosen?.frequency - 1) <= SAME_FREQUENCY,
  );
  draw("damping", () => reason ?? damping(trend, oscillations.threshold, alarms));
  const scale = chosen && cycleScale(chosen.frequency, oscillations.timed);
  write(byId("frequency-title"), scale?.name === "period" ? "Period" : "Frequency");
  draw("frequency", () => reason ?? frequency(trend, scale, alarms));
  for (const key of document.querySelectorAll(".key.truth")) key.hidden = !trend?.reference;
  const options = trend ? spans(trend, choices.trend, chosen.frequency) : [];
  showChoices(byId("trend-span"), options, choices.trend ?? null, (span) => choose({ trend: span }));
}

function spans({ clock, kept, cycles }, chosen, frequency) {
  const usual = cycles / frequency;
  if (kept <= usual && !chosen) return [];
  const all = `All ${clock === "samples" ? count(kept) : duration(kept)}`;
  return [[null, "Recent"], ...spansBetween(clock, usual, kept, chosen).slice(0, 3), [Infinity, all]];
}

function damping(trend, threshold, alarms) {
  const inPercent = (ratio) => 100 * ratio;
  const figure = overTime("damping", trend, inPercent, "%", alarms);
  const [least, most] = extent([0, 200 * threshold, ...figure.usual]);
  const range = [least - (most - least) / 30, 1.08 * most];
  figure.layout.yaxis = axis("damping ratio", {
    range,
    ticksuffix: "%",
    zeroline: true,
    zerolinecolor: colour("edge"),
  });
  if (threshold !== null) {
    const level = { y0: inPercent(threshold), y1: inPercent(threshold) };
    const style = { color: colour("bad"), width: 1.2, dash: "dot" };
    figure.layout.shapes.push({ type: "line", name: "threshold", xref: "paper", x0: 0, x1: 1, ...level, line: style });
  }
  return figure;
}

function frequency(trend, { name, unit, convert }, alarms) {
  const figure = overTime("frequency", trend, (each) => (each > 0 ? convert(each) : null), ` ${unit}`, alarms);
  const [least, most] = extent(figure.usual);
  const room = Math.max((most - least) / 6, most / 500);
  figure.layout.yaxis = axis(`${name} (${unit})`, { range: [least - room, most + room], nticks: 5 });
  return figure;
}

// `usual` holds the values for which the axis must have room: the estimates, and all but the widest tenth of intervals.
function overTime(name, trend, convert, unit, alarms) {
  const converted = (values) => values.map((value) => (value === null ? null : convert(value)));
  const [y, low, high] = ["", "_low", "_high"].map((end) => converted(trend[name + end]));
  const time = timeAxis(trend.clock, trend.time[0], trend.time.at(-1), byId(name).clientWidth);
  const x = trend.time.map(time.place);
  const hover = (label) => ({
    name: label,
    hovertemplate: `${label} %{y:.4~g}${unit} at ${time.hover}<extra></extra>`,
  });
  const data = [band(x, low, high, "first"), line(x, y, "first", { width: 2, ...hover("estimate") })];
  const truth = trend.reference ? converted(trend.reference[name]) : [];
  if (trend.reference) {
    data.push(
      line(trend.reference.time.map(time.place), truth, "ink", { width: 1.4, dash: "5px,4px", ...hover("true") }),
    );
  }
  // The newest estimate gets a dot, and so does one without neighbours, which a line would not show.
  const dotted = [...y.keys()].filter((row) => row === y.length - 1 || (y[row - 1] ?? y[row + 1] ?? null) === null);
  const at = (values) => dotted.map((row) => values[row]);
  data.push(dots(at(x), at(y), { size: 7, color: colour("first") }, { hoverinfo: "skip", cliponaxis: false }));
  const ends = [...low, ...high].filter((value) => value !== null).sort((a, b) => a - b);
  const tail = Math.floor(ends.length / 20);
  const usual = [...y, ...truth, ends[tail], ends.at(-1 - tail)];
  return { data, usual, layout: { xaxis: time.xaxis, shapes: spells(alarms, time) } };
}

// An axis of the samples' own time, the spells of alarms on it, and the spans of it that a reader can choose.

import { axis, colour } from "./charts.js";
import { count, isDate, utc } from "./format.js";

const UNITS = [
  [10 * 86400, "days", 86400],
  [4 * 3600, "h", 3600],
  [0.1, "s", 1],
  [1e-4, "ms", 1e-3],
  [0, "µs", 1e-6],
]; // the least span for which each unit is used, its name, and its length in seconds
const SPANS = [
  [1e-3, "1 ms"],
  [0.01, "10 ms"],
  [0.1, "0.1 s"],
  [1, "1 s"],
  [10, "10 s"],
  [60, "1 min"],
  [600, "10 min"],
  [3600, "1 h"],
  [6 * 3600, "6 h"],
  [86400, "1 day"],
  [7 * 86400, "1 week"],
  [30 * 86400, "30 days"],
  [365 * 86400, "1 year"],
];
const MOST_SPANS = 4;

// `place` turns a time into a position on `xaxis`, and `hover` is how a hover label gives that position.
export function timeAxis(clock, first, last, width) {
  const nticks = Math.max(3, Math.round(width / 100));
  if (clock === "date") {
    const place = (time) => (isDate(time) ? utc(time) : null);
    const dated = { type: "date", range: [first, last].map(place), nticks, hoverformat: "%Y-%m-%d %H:%M:%S.%L" };
    const tickformatstops = [
      [[null, 999], "%H:%M:%S.%L"],
      [[999, 59e3], "%H:%M:%S"],
      [[59e3, 3 * 36e5], "%H:%M"],
      [[3 * 36e5, 23 * 36e5], "%b %d %H:%M"],
      [[23 * 36e5, null], "%Y-%m-%d"],
    ].map(([dtickrange, value]) => ({ dtickrange, value }));
    const title = `sample time (UTC${isDate(last) && last - first < 86400 ? `, ${utc(last).slice(0, 10)}` : ""})`;
    return { first, last, place, hover: "%{x}", xaxis: axis(title, { ...dated, tickformatstops, tickangle: 0 }) };
  }
  const [, unit, length] =
    clock === "samples" ? [0, "", 1] : (UNITS.find(([least]) => last - first >= least) ?? UNITS[2]);
  const place = (time) => (Number.isFinite(time) ? time / length : null);
  const linear = { type: "linear", range: [first, last].map(place), nticks, tickformat: ",.12~g", tickangle: 0 };
  const xaxis = axis(unit ? `sample time (${unit})` : "sample number", linear);
  return { first, last, place, hover: `%{x:,.8~g} ${unit}`, xaxis };
}

// A shaded stretch for each alarm, from its raising until its clearing or else until `now`.
export function spells(alarms, { first, last, place }, now = last) {
  const criticalLast = alarms.toSorted((one, other) => (one.severity === "critical") - (other.severity === "critical"));
  return criticalLast.flatMap(({ time, cleared_time: cleared, active, severity }) => {
    const end = active ? now : (cleared ?? time);
    if (time === null || end < first || time > last) return [];
    const tone = colour(severity === "critical" ? "bad" : "spell");
    const [x0, x1] = [Math.max(time, first), Math.min(end, last)].map(place);
    return {
      type: "rect",
      yref: "paper",
      x0,
      x1,
      y0: 0,
      y1: 1,
      layer: "below",
      fillcolor: tone,
      opacity: 0.13,
      line: { width: 0 },
    };
  });
}

// Round spans between `shortest` and `longest`, as options for a row of buttons. The `chosen` one always stays.
export function spansBetween(clock, shortest, longest, chosen) {
  const all = clock === "samples" ? [2, 3, 4, 5, 6, 7].map((power) => [10 ** power, count(10 ** power)]) : SPANS;
  const fitting = all.filter(([span]) => span > shortest && span < longest).slice(0, MOST_SPANS);
  return all.filter((option) => fitting.includes(option) || option[0] === chosen);
}

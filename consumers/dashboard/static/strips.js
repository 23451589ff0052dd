// Channels in strips, one above the other on a shared time axis. The live signal and an alarm's review both use it.

import { axis, colour, dots, literal } from "./charts.js";
import { extent, number, shortened, withUnit } from "./format.js";

// `values` with a null before each break, so that no line is drawn across it.
export function broken(values, breaks) {
  return values.flatMap((value, row) => (breaks.includes(row) ? [null, value] : [value]));
}

// Room for all that was measured, and for a forecast as far as it does not flatten that.
export function range(measured, ...futures) {
  const [low, high] = extent(measured);
  if (low > high) return [-1, 1];
  const span = high - low || Math.abs(high) / 100 || 1;
  const [least, most] = extent([low, high, ...futures.flat()]);
  return [Math.max(least, low - span) - span / 14, Math.min(most, high + span) + span / 14];
}

// A small motion about a large level needs long labels, in full digits.
export function valueAxis(title, shown, more) {
  return axis(title, { range: shown, tickformat: ".12~g", tickangle: 0, ...more });
}

// About how many pixels the longest of those labels takes. Plotly's own measuring would draw each chart twice.
export function labelWidth({ range: [low, high] }) {
  const size = Math.max(Math.abs(low), Math.abs(high));
  const digits = Math.min(12, Math.ceil(Math.log10(size / (high - low))) + 2);
  return digits >= 1 ? 6 * (String(Number(size.toPrecision(digits))).length + 1) : 0;
}

// Each strip has a `name`, a `unit`, its `traces`, the `shown` range of values, and the readings that were `setAside`.
export function stripsFigure(strips, xaxis, shapes, height) {
  const share = 1 / strips.length;
  const labelShare = 17 / Math.max(100, height - 46);
  const data = [];
  const margin = { l: 60, r: 16, t: 4, b: 42 };
  const layout = { margin, xaxis: { ...xaxis, anchor: "free" }, shapes, annotations: [] };
  strips.forEach(({ name, unit, traces, shown, setAside = [] }, row) => {
    const suffix = row ? row + 1 : "";
    const all = setAside.length ? [...traces, crosses(setAside, shown)] : traces;
    data.push(...all.map((trace) => ({ ...trace, yaxis: `y${suffix}` })));
    const top = 1 - row * share - labelShare;
    const yaxis = valueAxis("", shown, { domain: [Math.max(0, 1 - (row + 1) * share), top], nticks: 4 });
    layout[`yaxis${suffix}`] = yaxis;
    margin.l = Math.max(margin.l, labelWidth(yaxis) + 16);
    layout.annotations.push({
      text: literal(withUnit(shortened(name, 44), shortened(unit, 12))),
      font: { color: colour("ink"), size: 11 },
      ...{ xref: "paper", yref: "paper", x: 0, y: top, xanchor: "left", yanchor: "bottom", yshift: -2 },
      showarrow: false,
    });
  });
  return { data, layout };
}

// A bad reading is usually far off the scale, so its cross stands at the strip's edge and its value shows on hover.
function crosses(readings, [low, high]) {
  return dots(
    readings.map(({ x }) => x),
    readings.map(({ value }) => Math.min(high, Math.max(low, value ?? high))),
    { symbol: "x-thin", size: 8, line: { color: colour("bad"), width: 2 } },
    {
      name: "set aside",
      cliponaxis: false,
      customdata: readings.map(({ value }) => number(value, 6)),
      hovertemplate: "set aside: %{customdata}<extra></extra>",
    },
  );
}

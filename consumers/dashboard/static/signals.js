// The measured channels running on into the forecast, and beside them a phase portrait or a heat map.

import { axis, band, colour, dots, draw, line, literal } from "./charts.js";
import { byId, element, repeat, write } from "./dom.js";
import { count, shortened, timeScale, withUnit } from "./format.js";
import { UNREPORTED } from "./summary.js";

const TYPICAL_ROWS = 300; // the time unit must not change while the window fills

export function showSignals(signals) {
  const field = signals?.field;
  const reason = !signals ? UNREPORTED : signals.measured[0].length ? null : "Waiting for samples";
  draw("channels", () => reason ?? strips(signals));
  draw("picture", () => reason ?? (field ? heatMap(signals) : portrait(signals)));
  write(byId("picture-title"), field ? "Space and time" : "Phase portrait");
  byId("scaling").hidden = !field;
  byId("scaling").control.checked = Boolean(field?.scaled);
  repeat(
    byId("pickers"),
    signals?.names.length > 2 ? signals.picks : [],
    (index) => Object.assign(element("select"), { ariaLabel: `Channel ${index + 1}` }),
    (picker, pick) => {
      repeat(picker, signals.names, (value) => new Option("", value), write);
      if (picker.selectedIndex !== pick && picker !== document.activeElement) picker.selectedIndex = pick;
    },
  );
}

// An axis along the channels, with at most `most` of their names, cut to `letters`.
export function channelAxis({ names, outputs }, most, letters) {
  const stride = [1, 2, 5, 10, 20, 25, 50, 100, 200].find((each) => names.length <= most * each) ?? names.length;
  const tickvals = [...names.keys()].filter((index) => index % stride === 0);
  const title = outputs > names.length ? `channel (${names.length} of ${count(outputs)})` : "channel";
  const ticktext = tickvals.map((index) => literal(shortened(names[index], letters)));
  return axis(title, { type: "category", tickvals, ticktext, range: [-0.5, names.length - 0.5], showgrid: false });
}

// The positions on that axis, which hovering shows. Spaces keep plotly from merging channels of the same name.
export function categories({ names }) {
  return names.map((name, index) => literal(name) + " ".repeat(index - names.indexOf(name)));
}

export function longest({ names }, most) {
  return Math.min(most, Math.max(...names.map((name) => name.length)));
}

function label(signals, row, most) {
  const pick = signals.picks[row];
  return withUnit(shortened(signals.names[pick], most), shortened(signals.units[pick], 12));
}

// `values` with a null before each break, so that no line is drawn across it.
function broken(values, breaks) {
  return values.flatMap((value, row) => (breaks.includes(row) ? [null, value] : [value]));
}

// Room for all that was measured, and for a forecast as far as it does not flatten that.
function range(measured, ...futures) {
  const extent = (values) =>
    values.filter(Number.isFinite).reduce(([a, b], v) => [Math.min(a, v), Math.max(b, v)], [Infinity, -Infinity]);
  const [low, high] = extent(measured);
  const span = high - low || Math.abs(high) / 100 || 1;
  const [least, most] = extent([low, high, ...futures.flat()]);
  return [Math.max(least, low - span) - span / 14, Math.min(most, high + span) + span / 14];
}

// A small motion about a large level needs long labels, in full digits.
function valueAxis(title, shown, more) {
  return axis(title, { range: shown, tickformat: ".12~g", tickangle: 0, ...more });
}

// About how many pixels the longest of those labels takes. Plotly's own measuring would draw each chart twice.
function labelWidth({ range: [low, high] }) {
  const size = Math.max(Math.abs(low), Math.abs(high));
  const digits = Math.min(12, Math.ceil(Math.log10(size / (high - low))) + 2);
  return digits >= 1 ? 6 * (String(Number(size.toPrecision(digits))).length + 1) : 0;
}

function presentLine(tone) {
  return {
    type: "line",
    yref: "paper",
    x0: 0,
    x1: 0,
    y0: 0,
    y1: 1,
    line: { color: colour(tone), width: 1, dash: "dot" },
  };
}

function strips(signals) {
  const { measured, values, lower, upper, breaks, steps } = signals;
  const { unit, step } = timeScale(signals.dt, TYPICAL_ROWS);
  const past = measured[0].map((_, row) => (row + 1 - measured[0].length) * step);
  const ahead = [0, ...steps.map((each) => each * step)];
  const share = 1 / measured.length;
  const data = [];
  const layout = {
    margin: { l: 58, r: 14, t: 4, b: 38 },
    xaxis: axis(`time from the newest sample (${unit})`, {
      range: [past[0], ahead.at(-1)],
      anchor: "free",
      nticks: 10,
    }),
    shapes: [presentLine("muted")],
    annotations: [],
  };
  measured.forEach((samples, row) => {
    const suffix = row ? row + 1 : "";
    const on = { yaxis: `y${suffix}`, hovertemplate: `%{y:.8~g} at %{x:.4g} ${unit}<extra></extra>` };
    const onward = (future) => [samples.at(-1), ...future[row]];
    if (lower) data.push(band(ahead, onward(lower), onward(upper), "second", { yaxis: on.yaxis }));
    data.push(line(broken(past, breaks), broken(samples, breaks), "first", on));
    if (values) data.push(line(ahead, onward(values), "second", { width: 2, ...on }));
    const top = 1 - (row + 0.06 * measured.length) * share;
    const shown = range(samples, ...[values, lower, upper].map((future) => future?.[row] ?? []));
    layout[`yaxis${suffix}`] = valueAxis("", shown, { domain: [Math.max(0, 1 - (row + 1) * share), top], nticks: 4 });
    layout.margin.l = Math.max(layout.margin.l, labelWidth(layout[`yaxis${suffix}`]) + 10);
    layout.annotations.push({
      text: literal(label(signals, row, 44)),
      font: { color: colour("ink"), size: 11 },
      ...{
        xref: "paper",
        yref: "paper",
        x: 0,
        y: top,
        xanchor: "left",
        yanchor: "bottom",
        yshift: -2,
        showarrow: false,
      },
    });
  });
  return { data, layout };
}

function portrait(signals) {
  const { measured, values, breaks } = signals;
  const whole = (row) => [...measured[row], ...(values?.[row] ?? [])];
  // One channel is drawn against its own past.
  const alone = measured.length === 1;
  const [x, y] = alone ? [[null, ...whole(0).slice(0, -1)], whole(0)] : [whole(0), whole(1)];
  const titles = alone
    ? [`${label(signals, 0, 24)}, a sample earlier`, label(signals, 0, 36)]
    : [label(signals, 0, 36), label(signals, 1, 36)];
  const rows = measured[0].length;
  if (alone) for (const row of breaks) x[row] = null;
  const hover = { hovertemplate: "%{x:.8~g}, %{y:.8~g}<extra></extra>" };
  const xaxis = valueAxis(titles[0], range(x.slice(0, rows), x));
  const yaxis = valueAxis(titles[1], range(y.slice(0, rows), y));
  if (labelWidth(xaxis) > 42) xaxis.nticks = 3;
  const present = { size: 9, color: colour("ink"), line: { color: colour("panel"), width: 2 } };
  return {
    data: [
      line(broken(x.slice(0, rows), breaks), broken(y.slice(0, rows), breaks), "first", hover),
      line(x.slice(rows - 1), y.slice(rows - 1), "second", { width: 2.6, ...hover }),
      dots([x[rows - 1]], [y[rows - 1]], present, hover),
    ],
    layout: { xaxis, yaxis, margin: { l: Math.max(58, labelWidth(yaxis) + 28), r: 14, t: 8, b: 38 } },
  };
}

function heatMap(signals) {
  const {
    cells,
    first,
    stride,
    unit: title,
    range: [zmin, zmax],
  } = signals.field;
  const { unit, step } = timeScale(signals.dt, TYPICAL_ROWS);
  const ramp = colour("ramp").split(/\s+/);
  const tones = zmin >= 0 ? ramp.slice(2) : zmax <= 0 ? ramp.slice(0, 3) : ramp; // the neutral tone stays nearest zero
  const letters = longest(signals, 12);
  const map = {
    type: "heatmap",
    z: { ...cells }, // plotly keeps its decoding on the object
    y: categories(signals),
    x0: first * step,
    dx: stride * step,
    zmin,
    zmax,
    zsmooth: signals.names.length > 60 ? "fast" : false,
    colorscale: tones.map((tone, index) => [index / (tones.length - 1), tone]),
    colorbar: {
      title: { text: literal(shortened(title, 8)), font: { size: 11 } },
      ...{ thickness: 8, outlinewidth: 0, xpad: 2, ypad: 0, nticks: 5, exponentformat: "e" },
    },
    hovertemplate: `%{y}: %{z:.4g} at %{x:.4g} ${unit}<extra></extra>`,
  };
  return {
    data: [map],
    layout: {
      margin: { l: 34 + 6 * letters, r: 58, t: 8, b: 38 },
      xaxis: axis(`time from the newest sample (${unit})`, { showgrid: false }),
      yaxis: channelAxis(signals, 10, letters),
      shapes: [presentLine("ink")],
    },
  };
}

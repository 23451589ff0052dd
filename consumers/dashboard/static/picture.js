// All channels in one picture: a phase portrait of two, or a heat map of many.

import { colour, dots, draw, line, literal, upright } from "./charts.js";
import { byId, write } from "./dom.js";
import { shortened, withUnit } from "./format.js";
import { categories, channelAxis, longest } from "./shape.js";
import { broken, labelWidth, range, valueAxis } from "./strips.js";
import { timeAxis } from "./timeaxis.js";

export function showPicture(signals, reason) {
  const field = signals?.field;
  draw("picture", () => reason ?? (field ? heatMap(signals) : portrait(signals)));
  write(byId("picture-title"), field ? "Channels over time" : "Phase portrait");
  byId("scaling").hidden = !field;
  byId("scaling").control.checked = Boolean(field?.scaled);
}

function label(signals, row, most) {
  const pick = signals.picks[row];
  return withUnit(shortened(signals.names[pick], most), shortened(signals.units[pick], 12));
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
      line(broken(x.slice(0, rows), breaks), broken(y.slice(0, rows), breaks), "first", { width: 1, ...hover }),
      line(x.slice(rows - 1), y.slice(rows - 1), "second", { width: 2.6, ...hover }),
      dots([x[rows - 1]], [y[rows - 1]], present, hover),
    ],
    layout: { xaxis, yaxis, margin: { l: Math.max(58, labelWidth(yaxis) + 28), r: 14, t: 8, b: 42 } },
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
  const [now, step] = [signals.times.at(-1), signals.dt ?? 1];
  const at = (column) => now + step * (first + stride * column);
  const columns = Number(cells.shape.split(",")[1]);
  const time = timeAxis(signals.clock, at(-0.5), at(columns - 0.5), byId("picture").clientWidth - 100);
  const ramp = colour("ramp").split(/\s+/);
  const tones = zmin >= 0 ? ramp.slice(2) : zmax <= 0 ? ramp.slice(0, 3) : ramp; // the neutral tone stays nearest zero
  const letters = longest(signals, 12);
  const map = {
    type: "heatmap",
    z: { ...cells }, // plotly keeps its decoding on the object
    y: categories(signals),
    x: Array.from({ length: columns }, (_, column) => time.place(at(column))),
    zmin,
    zmax,
    zsmooth: signals.names.length > 60 ? "fast" : false,
    colorscale: tones.map((tone, index) => [index / (tones.length - 1), tone]),
    colorbar: {
      title: { text: literal(shortened(title, 8)), font: { size: 11 } },
      ...{ thickness: 8, outlinewidth: 0, xpad: 2, ypad: 0, nticks: 5, exponentformat: "e" },
    },
    hovertemplate: `%{y}: %{z:.4g} at ${time.hover}<extra></extra>`,
  };
  return {
    data: [map],
    layout: {
      margin: { l: 34 + 6 * letters, r: 58, t: 8, b: 42 },
      xaxis: { ...time.xaxis, showgrid: false },
      yaxis: channelAxis(signals, 10, letters),
      shapes: [upright(time.place(now), "ink")],
    },
  };
}

// A mode's size and phase in each channel, and the axis along the channels that the heat map also uses.

import { axis, colour, dots, line, literal } from "./charts.js";
import { count, shortened, withUnit } from "./format.js";

const MOST_BARS = 40;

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

// A real mode has a sign in each channel; an oscillation has a size, and below it a phase.
export function shapeFigure({ sizes, phases }, signals, width, ticks = [-180, 0, 180]) {
  const { names, units } = signals;
  const x = categories(signals);
  const hover = (format) => ({ customdata: x, hovertemplate: `%{customdata}: ${format}<extra></extra>` });
  const crowded = names.length > MOST_BARS;
  const amplitudes = crowded
    ? line(x, { ...sizes }, "first", { fill: "tozeroy", fillcolor: `${colour("first")}30` })
    : { type: "bar", x, y: { ...sizes }, width: names.length > 4 ? 0.7 : 0.35, marker: { color: colour("first") } };
  const letters = longest(signals, 10);
  const title = withUnit(phases ? "RMS" : "signed RMS", new Set(units).size === 1 && shortened(units[0], 8));
  const data = [{ ...amplitudes, ...hover("%{y:.4g}") }];
  const layout = {
    hovermode: "x",
    xaxis: {
      ...channelAxis(signals, Math.max(2, Math.floor((width - 70) / (6.5 * (letters + 2)))), letters),
      anchor: "free",
      tickangle: 0,
    },
    yaxis: axis(title, { domain: [phases ? 0.46 : 0, 1], rangemode: "tozero", nticks: phases ? 4 : 6 }),
  };
  if (phases) {
    data.push(
      dots(
        x,
        { ...phases },
        { size: crowded ? 3 : 5, color: colour("second") },
        { yaxis: "y2", ...hover("%{y:.0f}°") },
      ),
    );
    layout.yaxis2 = axis("phase (°)", {
      domain: [0, 0.36],
      range: [-215, 215].map((end) => end + (ticks[0] + ticks.at(-1)) / 2),
      tickvals: ticks,
    });
  }
  return { data, layout };
}

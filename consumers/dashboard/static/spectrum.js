// The eigenvalues against the unit circle, the table of modes, and the shape of the chosen one.

import { axis, colour, dots, draw, line, literal } from "./charts.js";
import { byId, cover, element, repeat, write } from "./dom.js";
import { number, percent, shortened, withUnit } from "./format.js";
import { channelAxis } from "./signals.js";
import { unreported } from "./summary.js";

const MOST_BARS = 40;
const TURNS = Array.from({ length: 121 }, (_, index) => (index * Math.PI) / 60);

let wanted = null; // the clicked mode's eigenvalue: modes change places as they are learned, but move little
let latest;

export function forgetMode() {
  wanted = null;
}

export function showSpectrum(spectrum, known) {
  latest = known;
  const modes = spectrum?.modes ?? [];
  const reason = !spectrum ? unreported(known) : modes.length ? null : "No modes yet";
  const distance = ({ eigenvalue: [x, y] }) => (wanted ? Math.hypot(x - wanted[0], y - wanted[1]) : 0);
  const chosen = modes.reduce((best, mode) => (distance(mode) < distance(best) ? mode : best), modes[0]);
  if (wanted && chosen) wanted = chosen.eigenvalue;
  const timed = !spectrum || spectrum.dt;
  const hertz = timed ? "Hz" : "1/sample";
  write(byId("frequency-heading"), `Frequency (${hertz})`);
  write(byId("growth-heading"), `Growth (1/${timed ? "s" : "sample"})`);
  write(byId("shape-of"), chosen ? `at ${number(chosen.frequency, 4)} ${hertz}` : "");
  cover(byId("modes"), reason);
  const strongest = Math.max(...modes.map((mode) => mode.amplitude));
  repeat(byId("modes").querySelector("tbody"), modes, makeRow, (row, mode) => {
    const texts = [number(mode.frequency, 4), percent(mode.damping, 1), number(mode.growth), number(mode.amplitude), number(mode.residual, 2)];
    texts.forEach((text, index) => write(row.cells[index], text));
    row.style.setProperty("--share", mode.amplitude / strongest || 0);
    row.ariaCurrent = mode === chosen;
  });
  const { signals } = known;
  draw("eigenvalues", () => (spectrum?.real.length ? circle(spectrum, chosen) : (reason ?? "No eigenvalues yet")));
  draw("shape", () => reason ?? shape(chosen, signals));
}

function makeRow(index) {
  const row = element("tr", "", ...["", "", "optional", "bar", ""].map((kind) => element("td", kind)));
  const choose = () => {
    wanted = latest.spectrum.modes[index].eigenvalue;
    showSpectrum(latest.spectrum, latest);
  };
  row.tabIndex = 0;
  row.addEventListener("click", choose);
  row.addEventListener("keydown", (event) => event.key === "Enter" && choose());
  return row;
}

function circle({ real, imaginary }, chosen) {
  const radii = real.map((x, index) => Math.hypot(x, imaginary[index]));
  const reach = 1.12 * Math.min(Math.max(1, ...radii), 3); // a wild one must not shrink the circle to a dot
  const [x, y] = chosen?.eigenvalue ?? [null, null];
  const grows = radii.map((radius) => radius > 1.00005);
  const marker = {
    size: real.length > 100 ? 4 : 6,
    opacity: 0.85,
    symbol: grows.map((outside) => (outside ? "x" : "circle")),
    color: grows.map((outside) => colour(outside ? "bad" : "first")),
    line: { width: 0 },
  };
  const square = { range: [-reach, reach], constrain: "domain", dtick: 1, showline: false };
  return {
    data: [
      line(TURNS.map(Math.cos), TURNS.map(Math.sin), "plain", { width: 1, hoverinfo: "skip" }),
      dots(real, imaginary, marker, { customdata: radii, hovertemplate: "%{x:.4f} %{y:+.4f}i<br>|λ| = %{customdata:.5f}<extra></extra>" }),
      dots([x, x], [y, -y], { size: 12, symbol: "circle-open", color: colour("second"), line: { width: 2 } }, { hoverinfo: "skip" }),
    ],
    layout: {
      margin: { l: 40, r: 14, t: 2, b: 36 },
      xaxis: axis("Re λ", square),
      yaxis: axis("Im λ", { ...square, scaleanchor: "x" }),
    },
  };
}

function shape({ sizes, phases }, signals) {
  const { names, units } = signals;
  const x = [...names.keys()];
  const named = (format) => ({ customdata: names.map(literal), hovertemplate: `%{customdata}: ${format}<extra></extra>` });
  const amplitudes =
    names.length > MOST_BARS
      ? line(x, { ...sizes }, "first", { fill: "tozeroy", fillcolor: `${colour("first")}30` })
      : { type: "bar", x, y: { ...sizes }, width: names.length > 4 ? 0.7 : 0.4, marker: { color: colour("first") } };
  const marker = { size: names.length > MOST_BARS ? 3 : 6, color: colour("second") };
  const unit = new Set(units).size === 1 ? shortened(units[0], 8) : "";
  return {
    data: [
      { ...amplitudes, ...named("%{y:.4g}") },
      dots(x, { ...phases }, marker, { yaxis: "y2", ...named("%{y:.0f}°") }),
    ],
    layout: {
      xaxis: { ...channelAxis(signals, 4, 9), anchor: "y2", tickangle: 0 },
      yaxis: axis(withUnit("RMS", unit), { domain: [0.46, 1], rangemode: "tozero", nticks: 4, automargin: true }),
      yaxis2: axis("phase (°)", { domain: [0, 0.36], range: [-215, 215], tickvals: [-180, 0, 180] }),
    },
  };
}

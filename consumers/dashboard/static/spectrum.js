// The eigenvalues against the unit circle, the table of modes, and the shape of the chosen one.

import { axis, colour, dots, draw, line } from "./charts.js";
import { byId, cover, element, repeat, write } from "./dom.js";
import { grows, number, percent, shortened, withUnit } from "./format.js";
import { categories, channelAxis, longest } from "./signals.js";
import { UNREPORTED } from "./summary.js";

const MOST_BARS = 40;
const TURNS = Array.from({ length: 121 }, (_, index) => (index * Math.PI) / 60);
const doubtful = (mode) => mode.residual > 0.5;

let wanted = null; // the clicked mode's eigenvalue: modes change places as they are learned, but move little
let showAgain;

export function forgetMode() {
  wanted = null;
}

export function showSpectrum(spectrum, { signals }) {
  showAgain = () => showSpectrum(spectrum, { signals });
  const modes = spectrum?.modes ?? [];
  const reason = !spectrum ? UNREPORTED : modes.length ? null : "No modes yet";
  const chosen = chosenAmong(modes);
  if (wanted && chosen) wanted = chosen.eigenvalue;
  draw("eigenvalues", () => (spectrum?.real.length ? circle(spectrum, chosen) : (reason ?? "No eigenvalues yet")));
  draw("shape", () => {
    // Not sooner, or on a slow machine the table would name one mode while the charts still show another.
    showTable(modes, chosen, !spectrum || spectrum.dt);
    cover(byId("modes"), reason);
    return reason ?? shape(chosen, signals);
  });
}

function showTable(modes, chosen, timed) {
  const hertz = timed ? "Hz" : "1/sample";
  write(byId("frequency-heading"), `Frequency (${hertz})`);
  write(byId("growth-heading"), `Growth (1/${timed ? "s" : "sample"})`);
  write(byId("shape-of"), !chosen ? "" : chosen.frequency ? `at ${number(chosen.frequency, 4)} ${hertz}` : "real");
  const strongest = Math.max(...modes.map((mode) => mode.amplitude));
  repeat(byId("modes").querySelector("tbody"), modes, makeRow, (row, mode) => {
    const { frequency, damping, growth, amplitude, residual } = mode;
    const texts = [number(frequency, 4), percent(damping, 1), number(growth), number(amplitude), number(residual, 2)];
    texts.forEach((text, index) => write(row.cells[index], text));
    row.style.setProperty("--share", amplitude / strongest || 0);
    row.classList.toggle("doubtful", doubtful(mode));
    row.ariaCurrent = mode === chosen;
    row.onclick = () => {
      wanted = mode.eigenvalue;
      showAgain();
    };
  });
}

function chosenAmong(modes) {
  if (!wanted || !modes.length) return modes.find((mode) => !doubtful(mode)) ?? modes[0];
  const distance = ({ eigenvalue: [x, y] }) => Math.hypot(x - wanted[0], y - wanted[1]);
  return modes.reduce((best, mode) => (distance(mode) < distance(best) ? mode : best));
}

function makeRow() {
  const row = element("tr", "", ...["", "", "optional", "bar", ""].map((kind) => element("td", kind)));
  row.tabIndex = 0;
  row.addEventListener("keydown", (event) => event.key === "Enter" && row.click());
  return row;
}

function circle({ real, imaginary }, chosen) {
  const radii = real.map((x, index) => Math.hypot(x, imaginary[index]));
  const reach = 1.12 * Math.min(Math.max(1, ...radii), 3); // a wild one must not shrink the circle to a dot
  const [x, y] = chosen?.eigenvalue ?? [null, null];
  const [inside, outside] = [colour("first"), colour("bad")];
  const marker = {
    size: real.length > 100 ? 4 : 6,
    opacity: 0.85,
    symbol: radii.map((radius) => (grows(radius) ? "x" : "circle")),
    color: radii.map((radius) => (grows(radius) ? outside : inside)),
    line: { width: 0 },
  };
  const square = { range: [-reach, reach], constrain: "domain", dtick: 1, showline: false };
  return {
    data: [
      line(TURNS.map(Math.cos), TURNS.map(Math.sin), "plain", { width: 1, hoverinfo: "skip" }),
      dots(real, imaginary, marker, {
        customdata: radii,
        hovertemplate: "%{x:.4f} %{y:+.4f}i<br>|λ| = %{customdata:.5f}<extra></extra>",
      }),
      dots(
        [x, x],
        [y, -y],
        { size: 12, symbol: "circle-open", color: colour("second"), line: { width: 2 } },
        { hoverinfo: "skip" },
      ),
    ],
    layout: {
      margin: { l: 40, r: 14, t: 2, b: 36 },
      xaxis: axis("Re λ", square),
      yaxis: axis("Im λ", { ...square, scaleanchor: "x" }),
    },
  };
}

// A real mode has a sign in each channel; an oscillation has a size, and below it a phase.
function shape({ sizes, phases }, signals) {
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
    xaxis: { ...channelAxis(signals, Math.floor(36 / (letters + 3)), letters), anchor: "free", tickangle: 0 },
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
    layout.yaxis2 = axis("phase (°)", { domain: [0, 0.36], range: [-215, 215], tickvals: [-180, 0, 180] });
  }
  return { data, layout };
}

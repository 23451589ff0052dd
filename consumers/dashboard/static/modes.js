// K's eigenvalues against the unit circle, the table of its modes, and the shape of the chosen one.

import { axis, colour, dots, draw, line } from "./charts.js";
import { byId, cover, element, repeat, write } from "./dom.js";
import { UNREPORTED, cycleScale, grows, number, percent } from "./format.js";
import { shapeFigure } from "./shape.js";

const TURNS = Array.from({ length: 121 }, (_, index) => (index * Math.PI) / 60);
const doubtful = (mode) => mode.residual > 0.5;

let wanted = null; // the clicked mode's eigenvalue: modes change places as they are learned, but move little
let showAgain;

export function forgetMode() {
  wanted = null;
}

export function showModes(spectrum, { signals }) {
  showAgain = () => showModes(spectrum, { signals });
  const modes = (spectrum?.modes ?? []).toSorted((one, other) => !one.frequency - !other.frequency);
  const reason = !spectrum ? UNREPORTED : modes.length ? null : "No modes yet";
  const chosen = chosenAmong(modes);
  if (wanted && chosen) wanted = chosen.eigenvalue;
  draw("eigenvalues", () => (spectrum?.real.length ? circle(spectrum, chosen) : (reason ?? "No eigenvalues yet")));
  draw("mode-shape", () => {
    // The table is filled with the chart, or on a slow machine they would show different modes.
    showTable(modes, chosen, !spectrum || spectrum.dt);
    cover(byId("modes"), reason);
    return reason ?? shapeFigure(chosen, signals, byId("mode-shape").clientWidth);
  });
}

function showTable(modes, chosen, timed) {
  const cycle = (frequency) => {
    const { unit, convert } = cycleScale(frequency, timed);
    return `${number(convert(frequency), 4)} ${unit}`;
  };
  write(byId("shape-of"), !chosen ? "" : chosen.frequency ? `at ${cycle(chosen.frequency)}` : "real");
  repeat(byId("modes").querySelector("tbody"), modes, makeRow, (row, mode) => {
    const { frequency, damping, growth, amplitude, residual } = mode;
    const motion = frequency
      ? [cycle(frequency), percent(damping, 1)]
      : ["real", `${number(growth, 2)}/${timed ? "s" : "step"}`];
    const texts = [...motion, number(amplitude), number(residual, 2)];
    texts.forEach((text, index) => write(row.cells[index], text));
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
  const row = element("tr", "", ...Array.from({ length: 4 }, () => element("td")));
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

// The list of oscillations, the spectrum with them on it, and the shape of the chosen one.

import { axis, colour, decades, dots, draw, line, literal } from "./charts.js";
import { byId, cover, element, repeat, write } from "./dom.js";
import { UNREPORTED, cycleRange, cycleScale, extent, number, percent, percentRange } from "./format.js";
import { makeGauge, markAlarm, setGauge } from "./gauge.js";
import { shapeFigure } from "./shape.js";

const MOST_LABELS = 5;

// Why there is no oscillation to show, or null if there is one.
export function whyNone(oscillations) {
  return !oscillations ? UNREPORTED : oscillations.found.length ? null : "No oscillation has been found";
}

export const amplitudeOf = ({ amplitude, unit }) => `${number(amplitude)} ${unit}`.trim();

export function showOscillations(oscillations, { signals }, { choose }) {
  const { found = [], chosen, threshold, timed, shape, density } = oscillations ?? {};
  const reason = whyNone(oscillations);
  cover(byId("oscillations"), reason);
  repeat(byId("oscillations"), found, makeRow, (row, each, index) => {
    const [cycle, damping, gauge, where, overall] = row.children;
    write(cycle.firstChild, each.cycle);
    write(
      cycle.lastChild,
      each.harmonic_of ? `harmonic of ${each.harmonic_of.replace("period ", "")}` : cycleRange(each, timed),
    );
    write(damping.firstChild, percent(each.damping, 1));
    write(damping.lastChild, percentRange(each.damping_interval));
    markAlarm(damping.firstChild, each);
    setGauge(gauge, each, threshold);
    write(where, `${amplitudeOf(each)} RMS in ${each.channel}`);
    write(overall, each.is_recent ? `long run ${percent(each.overall_damping, 1)}` : "long run only");
    overall.title = `Over the long run: ${percentRange(each.overall_interval)}`;
    row.ariaPressed = index === chosen;
    row.onclick = () => choose({ frequency: each.frequency });
  });
  for (const label of document.querySelectorAll(".chosen"))
    write(label, reason ? "" : `at ${found[chosen].cycle.replace("period ", "")}`);
  draw("density", () => (density?.power.length ? spectrum(oscillations) : oscillations ? "No spectrum yet" : reason));
  draw(
    "shape",
    () => reason ?? (shape ? shapeFigure(shape, signals, byId("shape").clientWidth, [0, 180]) : "No shape yet"),
  );
}

function makeRow() {
  const pair = () => element("span", "", element("b"), element("small"));
  return element("button", "oscillation", pair(), pair(), makeGauge(), element("small"), element("small"));
}

function spectrum({ density, found, chosen, timed }) {
  // The room goes to the oscillations, rather than to the decades far below the slowest of them.
  const slowest = found.length ? extent(found.map((each) => each.frequency))[0] / 30 : 0;
  const kept = [...density.frequency.keys()].filter(
    (index) => density.frequency[index] > slowest && density.power[index] > 0,
  );
  if (!kept.length) return "No spectrum yet";
  const [frequencies, power] = [density.frequency, density.power].map((all) => kept.map((index) => all[index]));
  const { name, unit, convert } = cycleScale(found[chosen]?.frequency ?? frequencies.at(-1) / 10, timed);
  const x = frequencies.map(convert);
  const distance = (index, frequency) => Math.abs(frequencies[index] - frequency);
  const heightAt = ({ frequency }) =>
    power[[...x.keys()].reduce((a, b) => (distance(b, frequency) < distance(a, frequency) ? b : a))];
  const marks = found.map((each, index) => ({
    x: convert(each.frequency),
    y: heightAt(each),
    index,
    text: each.cycle,
  }));
  const yaxis = decades(`power density (per ${timed ? "Hz" : "cycle a sample"})`, [...power, 3 * extent(power)[1]], 8);
  const [low, high] = extent(x).map(Math.log10);
  const tones = marks.map(({ index }) => colour(index === chosen ? "first" : "panel"));
  const marker = { size: 9, color: tones, line: { color: colour("first"), width: 2 } };
  return {
    data: [
      line(x, power, "plain", { width: 1.4, hovertemplate: `%{y:.3g} at %{x:.4g} ${unit}<extra></extra>` }),
      dots(
        marks.map((mark) => mark.x),
        marks.map((mark) => mark.y),
        marker,
        { customdata: marks.map((mark) => literal(mark.text)), hovertemplate: "%{customdata}<extra></extra>" },
      ),
    ],
    layout: {
      xaxis: axis(`${name} (${unit})`, { type: "log", range: [low, high], ...logTicks(low, high) }),
      yaxis,
      annotations: labelled(marks, chosen, high - low).map(({ x, y, text }) => ({
        ...{ x: Math.log10(x), y: Math.log10(y), yanchor: "bottom", yshift: 5, showarrow: false },
        text: literal(text.replace("period ", "")),
        font: { color: colour("ink"), size: 11 },
      })),
    },
  };
}

// The marks that have room for a label on an axis of so many `decades`. The chosen one always has.
function labelled(marks, chosen, decades) {
  const kept = [];
  for (const mark of marks.toSorted((one, other) => (other.index === chosen) - (one.index === chosen))) {
    const clear = kept.every(({ x }) => Math.abs(Math.log10(x / mark.x)) > decades / 6);
    if (clear && mark.x > 0 && kept.length < MOST_LABELS) kept.push(mark);
  }
  return kept;
}

function logTicks(low, high) {
  const digits = high - low > 3.5 ? [1] : high - low > 2 ? [1, 3] : [1, 2, 5];
  const powers = Array.from({ length: Math.min(40, Math.ceil(high - low) + 2) }, (_, index) => Math.floor(low) + index);
  const tickvals = powers.flatMap((power) => digits.map((digit) => Number(`${digit}e${power}`)));
  return { tickvals, ticktext: tickvals.map((value) => number(value, 1)), tickangle: 0 };
}

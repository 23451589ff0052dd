// A damping ratio with its interval and the alarm's threshold, on a scale that is the same everywhere.

import { element } from "./dom.js";

const SCALE = 0.2;

export const makeGauge = () => element("span", "gauge", element("i"), element("i"), element("i"));

// Alarms rest on the interval, so an oscillation counts as weak only when the whole interval is below the threshold.
export const isWeak = (found, threshold) => threshold !== null && found.damping_interval[1] < threshold;

export function setGauge(gauge, found, threshold) {
  const [low, high] = found.damping_interval;
  for (const [name, ratio] of Object.entries({ low, high, threshold, value: found.damping })) {
    gauge.style.setProperty(`--${name}`, `${(100 * Math.min(1, Math.max(0, ratio / SCALE))).toFixed(1)}%`);
  }
  gauge.classList.toggle("weak", isWeak(found, threshold));
  gauge.children[1].hidden = threshold === null;
}

// A damping ratio with its interval and the alarm's threshold, on a scale that is the same everywhere.

import { SEVERITY_LEVELS } from "./alarms.js";
import { element } from "./dom.js";

const SCALE = 0.2;

export const makeGauge = () => element("span", "gauge", element("i"), element("i"), element("i"));

// Colour is kept for an oscillation under alarm. A daily cycle has hardly any damping either, and needs none.
export function markAlarm(target, found) {
  if (found?.severity) target.dataset.level = SEVERITY_LEVELS[found.severity];
  else delete target.dataset.level;
}

export function setGauge(gauge, found, threshold) {
  const [low, high] = found.damping_interval;
  for (const [name, ratio] of Object.entries({ low, high, threshold, value: found.damping })) {
    gauge.style.setProperty(`--${name}`, `${(100 * Math.min(1, Math.max(0, ratio / SCALE))).toFixed(1)}%`);
  }
  markAlarm(gauge, found);
  gauge.children[1].hidden = threshold === null;
}

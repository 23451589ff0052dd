// Numbers as an instrument shows them. What is unknown is a dash.

export const UNKNOWN = "–";

export function number(value, digits = 3) {
  if (!Number.isFinite(value)) return UNKNOWN;
  if (value === 0) return "0";
  const size = Math.abs(value);
  let text;
  if (size < 1e-3 || size >= 1e6) text = value.toExponential(digits - 1).replace("e+", "e");
  else text = size >= 10 ** digits - 0.5 ? count(value) : value.toPrecision(digits);
  return text.replaceAll("-", "−");
}

export function count(value) {
  return Number.isFinite(value) ? Math.round(value).toLocaleString("en") : UNKNOWN;
}

export function percent(share, decimals = 0) {
  if (!Number.isFinite(share)) return UNKNOWN;
  return `${(100 * share)
    .toFixed(decimals)
    .replace(/^-(?=[0.]+$)/, "")
    .replace("-", "−")}%`;
}

export function milliseconds(value) {
  if (!Number.isFinite(value)) return UNKNOWN;
  return value < 1000 ? `${number(value, 2)} ms` : `${number(value / 1000, 2)} s`;
}

export function plural(amount, noun) {
  return `${count(amount)} ${noun}${amount === 1 ? "" : "s"}`;
}

export function withUnit(name, unit) {
  return unit ? `${name} (${unit})` : name;
}

// Cut in the middle, as related names tend to differ at their ends.
export function shortened(text, most) {
  const letters = [...text];
  if (letters.length <= most) return text;
  return [...letters.slice(0, Math.floor(most / 2)), "…", ...letters.slice(1 - Math.ceil(most / 2))].join("");
}

// As 2030-01-31 23:59:59.999 in the reader's zone, which is also how plotly takes a date.
export function localTime(seconds) {
  const shift = 60 * new Date(1000 * seconds).getTimezoneOffset();
  return new Date(1000 * (seconds - shift)).toISOString().replace("T", " ").slice(0, -1);
}

// Whether an eigenvalue's modulus is above 1 in the digits that are shown.
export function grows(modulus) {
  return modulus >= 1.00005;
}

export function squared(unit) {
  return /^\p{L}+$/u.test(unit) ? `${unit}²` : `(${unit})²`;
}

// The unit in which a span of `steps` samples reads best, and the length of one step in it.
export function timeScale(dt, steps) {
  if (!dt) return { unit: "samples", step: 1 };
  const units = [
    ["days", 86400],
    ["h", 3600],
    ["min", 60],
    ["s", 1],
    ["ms", 1e-3],
    ["µs", 1e-6],
  ];
  const [unit, seconds] =
    units.find(([name, length]) => dt * steps >= (name === "s" ? 0.5 : 3) * length) ?? units.at(-1);
  return { unit, step: dt / seconds };
}

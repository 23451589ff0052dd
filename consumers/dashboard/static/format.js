// Numbers as an instrument shows them. What is unknown is a dash.

export const UNKNOWN = "–";
export const UNREPORTED = "Needs koopstream predict"; // on each panel that is drawn from the predictor's report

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

// A span of seconds in the unit that a person would choose.
export function duration(seconds) {
  const { unit, step } = timeScale(seconds, 1);
  return `${number(step, step < 10 ? 2 : 3)} ${unit}`;
}

export function ago(seconds) {
  const { unit, step } = timeScale(Math.max(1, seconds), 1);
  return seconds < 5 ? "just now" : `${count(step)} ${unit} ago`;
}

export const isDate = (time) => time >= 1e8 && time < 1e11;

export function utc(seconds) {
  return new Date(1000 * seconds).toISOString().replace("T", " ").slice(0, -1);
}

// A sample's own time: a date, seconds from the start of its record, or for a stream without dt its number.
export function sampleTime(time, timed) {
  if (!Number.isFinite(time)) return UNKNOWN;
  if (isDate(time)) return `${utc(Math.round(time)).slice(0, 19)} UTC`;
  if (!timed) return `sample ${count(time)}`;
  if (Math.abs(time) >= 10 * 86400) return `${number(time / 86400, 5)} days`;
  if (Math.abs(time) >= 4 * 3600) return `${number(time / 3600, 5)} h`;
  const digits =
    Math.abs(time) < 10 ? { maximumSignificantDigits: 3 } : { minimumFractionDigits: 1, maximumFractionDigits: 1 };
  return `${time.toLocaleString("en", digits)} s`;
}

export function percentRange([low, high]) {
  return `${percent(low, 1).replace("%", "")} to ${percent(high, 1)}`;
}

// How cycles near `frequency` are best given: in a multiple of hertz or, if they are slow or have no dt, as periods.
export function cycleScale(frequency, timed) {
  if (!timed) return { name: "period", unit: "samples", convert: (each) => 1 / each };
  if (frequency < 0.05) {
    const { unit, step } = timeScale(1, (frequency > 1 / 7200 ? 1.5 : 1) / frequency);
    return { name: "period", unit, convert: (each) => step / each };
  }
  const [unit, size] = frequency >= 1e6 ? ["MHz", 1e6] : frequency >= 1e3 ? ["kHz", 1e3] : ["Hz", 1];
  return { name: "frequency", unit, convert: (each) => each / size };
}

export function cycleRange({ frequency, frequency_interval: interval }, timed) {
  const { unit, convert } = cycleScale(frequency, timed);
  const [low, high] = interval.map((end) => (end > 0 ? convert(end) : NaN)).sort((a, b) => a - b);
  return `${number(low, 4)} to ${number(high, 4)} ${unit}`;
}

export function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return [low, high];
}

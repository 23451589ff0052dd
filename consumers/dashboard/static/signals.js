// The measured channels running on into the forecast or, zoomed out, their envelopes over a longer past.

import { band, draw, line, upright } from "./charts.js";
import { byId, showChoices, showPickers, write } from "./dom.js";
import { UNREPORTED, count, duration, extent } from "./format.js";
import { showPicture } from "./picture.js";
import { broken, range, stripsFigure } from "./strips.js";
import { spansBetween, spells, timeAxis } from "./timeaxis.js";

export function showSignals(signals, known, { choices, choose }) {
  const reason = !signals ? UNREPORTED : signals.times.length ? null : "Waiting for samples";
  const chart = byId("channels");
  draw(
    "channels",
    () => reason ?? (signals.envelope?.times.length ? envelopes : live)(signals, alarmsOf(known), chart),
  );
  showPicture(signals, reason);
  showPickers(byId("pickers"), signals?.names ?? [], signals?.picks ?? [], "Channel", (picks) => choose({ picks }));
  const { names = [], picks = [] } = signals?.inputs ?? {};
  showPickers(byId("input-pickers"), names, picks, "Input", (inputs) => choose({ inputs }));
  showChoices(byId("span"), reason ? [] : spans(signals, choices.span), choices.span ?? null, (span) =>
    choose({ span }),
  );
  byId("signal-panel").style.setProperty("--strips", picks.length + (signals?.picks.length ?? 0));
  write(byId("measured-key"), signals?.envelope ? "lowest to highest" : "measured");
  byId("forecast-key").hidden = Boolean(signals?.envelope);
  byId("input-key").hidden = !picks.length;
  byId("set-aside-key").hidden = !signals?.set_aside.length || Boolean(signals.envelope);
}

const alarmsOf = ({ summary }) => summary?.alarms.filter((alarm) => alarm.severity !== "info") ?? [];

function spans({ clock, times, kept }, chosen) {
  const all = `All ${clock === "samples" ? count(kept) : duration(kept)}`;
  const shortest = 1.5 * (times.at(-1) - times[0]);
  if (kept <= shortest && !chosen) return [];
  return [[null, "Live"], ...spansBetween(clock, shortest, kept, chosen), [Infinity, all]];
}

// The picked channels and then the picked inputs.
function drawn(signals) {
  const of = ({ names, units, picks, measured }, tone) =>
    picks.map((pick, row) => ({ name: names[pick], unit: units[pick], samples: measured[row], tone }));
  return [...of(signals, "first"), ...of(signals.inputs, "plain")];
}

function live(signals, alarms, chart) {
  const { times, values, lower, upper, breaks, steps } = signals;
  const now = times.at(-1);
  const future = [now, ...steps.map((step) => now + step * (signals.dt ?? 1))];
  const time = timeAxis(signals.clock, times[0], future.at(-1), chart.clientWidth);
  const [past, ahead] = [times.map(time.place), future.map(time.place)];
  const hover = { hovertemplate: `%{y:.8~g} at ${time.hover}<extra></extra>` };
  const strips = drawn(signals).map(({ name, unit, samples, tone }, row) => {
    const onward = (rows) => [samples.at(-1), ...rows[row]];
    const traces = [line(broken(past, breaks), broken(samples, breaks), tone, { width: 1.4, ...hover })];
    if (lower?.[row]) traces.push(band(ahead, onward(lower), onward(upper), "second"));
    if (values?.[row]) traces.push(line(ahead, onward(values), "second", { width: 1.8, ...hover }));
    const shown = range(samples, ...[values, lower, upper].map((rows) => rows?.[row] ?? []));
    const setAside = signals.set_aside.filter(({ strip }) => strip === row);
    return { name, unit, traces, shown, setAside: setAside.map((each) => ({ x: past[each.row], value: each.value })) };
  });
  // A lasting alarm would tint the whole of so short a view, so its spell is only a ribbon along the top.
  const ribbons = spells(alarms, time, now).map((spell) => ({ ...spell, y0: 0.99, opacity: 1 }));
  const shapes = [...ribbons, upright(time.place(now), "muted")];
  return stripsFigure(strips, time.xaxis, shapes, chart.clientHeight);
}

function envelopes(signals, alarms, chart) {
  const { times, lows, highs } = signals.envelope;
  const time = timeAxis(signals.clock, ...extent(times), chart.clientWidth);
  const x = times.map(time.place);
  const strips = drawn(signals).map(({ name, unit, tone }, row) => {
    const edge = (y) => line(x, y, tone, { width: 1, hovertemplate: `%{y:.8~g} at ${time.hover}<extra></extra>` });
    const traces = [band(x, lows[row], highs[row], tone, { opacity: "60" }), edge(lows[row]), edge(highs[row])];
    return { name, unit, traces, shown: range([...lows[row], ...highs[row]]) };
  });
  return stripsFigure(strips, time.xaxis, spells(alarms, time), chart.clientHeight);
}

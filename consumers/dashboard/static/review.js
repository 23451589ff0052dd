// The review of one alarm: what it said, and the samples before and after it.

import { labelOf, lasted, levelOf, showAlarms } from "./alarms.js";
import { draw, line, upright } from "./charts.js";
import { badge, byId, linkTo, showChoices, showFigures, showPickers, write } from "./dom.js";
import { UNKNOWN, ago, extent, localTime, percent, plural, sampleTime } from "./format.js";
import { broken, range, stripsFigure } from "./strips.js";
import { spansBetween, spells, timeAxis } from "./timeaxis.js";

const MOST_STRIPS = 4;
const REFETCH_MS = 2000; // the least time between two requests
const FEWEST_ROWS = 40; // in the closest view

let review = null; // the alarm, its excerpt and the reader's choices

export function forgetReview() {
  review = null;
}

export function showReview({ alarm, others }, { overview }, { choices }) {
  review ??= { excerpt: undefined, reason: "Fetching the samples…", picks: null, span: null, fetchedAt: -Infinity };
  const changed = review.alarm?.active !== alarm?.active || !("alarm" in review);
  review.alarm = alarm;
  byId("back").href = choices.stream ? linkTo(choices.stream) : "#";
  write(
    byId("review-title"),
    alarm ? `${alarm.kind[0]?.toUpperCase() ?? ""}${alarm.kind.slice(1)} alarm on ${labelOf(alarm)}` : "Alarm",
  );
  badge(
    byId("review-state"),
    alarm ? levelOf(alarm) : "idle",
    !alarm ? "unknown" : alarm.active ? alarm.severity : "cleared",
  );
  byId("review-banner").dataset.level = alarm ? levelOf(alarm) : "idle";
  write(byId("review-message"), alarm?.message ?? "This alarm is not among those that the dashboard keeps.");
  write(byId("review-cleared"), alarm?.cleared_message ? `Cleared: ${alarm.cleared_message}` : "");
  byId("review-figures").hidden = !alarm;
  if (alarm) showFigures(byId("review-figures"), figures(alarm, overview.now));
  showAlarms(byId("review-alarms"), others, overview.now, { current: choices.alarm });
  if (changed) showExcerpt();
  const due = review.version !== (alarm?.excerpt ?? 0) && performance.now() - review.fetchedAt > REFETCH_MS;
  if (due && overview.learner === "live") fetchExcerpt(review, choices);
}

function figures(alarm, now) {
  const when = (time, wall) => (time === null ? localTime(wall).slice(0, 19) : sampleTime(time, alarm.timed));
  const cleared = alarm.active ? ["still active"] : [when(alarm.cleared_time, alarm.cleared), `after ${lasted(alarm)}`];
  return [
    ["Raised", when(alarm.time, alarm.at), `${ago(now - alarm.at)}, as ${alarm.severity}`],
    ["Cleared", ...cleared],
    alarm.cycle
      ? ["Oscillation when raised", alarm.cycle, alarm.damping !== null && `damping ${percent(alarm.damping, 1)}`]
      : ["Kind", alarm.kind],
    ["Channel", alarm.channel || UNKNOWN],
  ];
}

async function fetchExcerpt(asked, { stream, alarm: id }) {
  const version = asked.alarm?.excerpt ?? 0; // it rises as the samples after the alarm arrive
  asked.fetchedAt = Infinity;
  try {
    const response = stream ? await fetch(`excerpt?${new URLSearchParams({ stream, id })}`) : new Response("null");
    if (!response.ok) throw new Error(await response.text());
    Object.assign(asked, { excerpt: await response.json(), version });
    asked.reason = "No samples are kept with this alarm";
  } catch (error) {
    asked.reason = `The samples could not be fetched. ${error.message}`;
  }
  asked.fetchedAt = performance.now();
  if (asked === review) showExcerpt();
}

function showExcerpt() {
  const { excerpt, alarm, reason, span } = review;
  const choose = (changes) => Object.assign(review, changes) && showExcerpt();
  const picks = review.picks ?? usualPicks(excerpt?.names ?? [], alarm?.channel);
  byId("download-csv").disabled = !excerpt;
  byId("excerpt-set-aside").hidden = !excerpt?.set_aside.length;
  byId("excerpt-panel").style.setProperty("--strips", picks.length);
  const rows = excerpt && plural(excerpt.times.length, "sample");
  write(byId("excerpt-note"), !excerpt ? "" : excerpt.complete ? rows : `${rows} so far`);
  showPickers(byId("excerpt-pickers"), excerpt?.names ?? [], picks, "Channel", (picks) => choose({ picks }));
  showChoices(byId("excerpt-span"), excerpt ? spans(excerpt, span) : [], span, (span) => choose({ span }));
  draw("excerpt", () => (excerpt ? figure(excerpt, alarm, picks, span) : reason));
}

// The alarm's own channel, and then others from all along the stream, as neighbours tend to be alike.
function usualPicks(names, channel) {
  const own = names.indexOf(channel);
  const others = [...names.keys()].filter((index) => index !== own);
  const room = Math.min(others.length, MOST_STRIPS - (own >= 0));
  const spread = Array.from({ length: room }, (_, index) => others[Math.floor(((index + 0.5) * others.length) / room)]);
  return own >= 0 ? [own, ...spread] : spread;
}

function spans({ clock, times }, chosen) {
  const whole = times.at(-1) - times[0];
  return [...spansBetween(clock, (whole * FEWEST_ROWS) / times.length, whole, chosen), [null, "All"]];
}

function figure(excerpt, alarm, picks, span) {
  const chart = byId("excerpt");
  const { times, values, breaks } = excerpt;
  const raised = times[excerpt.alarm_row];
  const [first, last] = extent(times);
  const shown = span ? [Math.max(first, raised - span / 2), Math.min(last, raised + span / 2)] : [first, last];
  const time = timeAxis(excerpt.clock, ...shown, chart.clientWidth);
  const x = times.map(time.place);
  const style = { width: 1.2, hovertemplate: `%{y:.8~g} at ${time.hover}<extra></extra>` };
  const isShown = (row) => times[row] >= shown[0] && times[row] <= shown[1];
  const strips = picks.map((pick) => ({
    name: excerpt.names[pick],
    unit: excerpt.units[pick],
    traces: [line(broken(x, breaks), broken(values[pick], breaks), "first", style)],
    shown: range(values[pick].filter((_, row) => isShown(row))),
    setAside: excerpt.set_aside
      .filter(({ channel, row }) => channel === pick && isShown(row))
      .map(({ row, value }) => ({ x: x[row], value })),
  }));
  const shapes = [...spells(alarm ? [alarm] : [], time), upright(time.place(raised), "warn", "solid")];
  const { data, layout } = stripsFigure(strips, time.xaxis, shapes, chart.clientHeight);
  // With a mouse, dragging zooms. On a touch screen it must go on scrolling the page.
  if (matchMedia("(hover: hover)").matches) {
    Object.assign(layout, { dragmode: "zoom", uirevision: `${location.hash} ${span}` });
    layout.xaxis.fixedrange = false;
  }
  return { data, layout };
}

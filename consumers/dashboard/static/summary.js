// One stream in words and figures: its heading, what is going on, its alarms, and the four tiles.

import { SEVERITY_LEVELS, showAlarms } from "./alarms.js";
import { badge, byId, element, linkTo, repeat, sentence, showFigures, write } from "./dom.js";
import { UNKNOWN, count, cycleRange, duration, number, percent, percentRange, plural, sampleTime } from "./format.js";
import { amplitudeOf } from "./oscillations.js";
import { stateOf } from "./status.js";

export function showSummary(summary, known) {
  const { overview, signals } = known;
  write(byId("name"), summary.label);
  badge(byId("health"), ...stateOf(summary));
  const sampling =
    summary.dt &&
    (summary.dt < 1
      ? `at ${Number(number(1 / summary.dt, 4).replaceAll(",", ""))} Hz`
      : `every ${duration(summary.dt)}`);
  const facts = [summary.channels && plural(summary.channels, "channel"), sampling && `sampled ${sampling}`];
  if (summary.condition === "alarm" && summary.health !== "live") facts.push(summary.health);
  write(byId("facts"), facts.filter(Boolean).join(" · "));
  const newest = signals?.times.at(-1);
  write(
    byId("clock"),
    newest === undefined ? "" : `newest sample: ${sampleTime(newest, signals.dt).replace("sample ", "")}`,
  );
  showSituation(summary, overview.now);
  showWarmup(summary);
  showNotices(summary);
  showFigures(byId("tiles"), [...oscillationTiles(known), forecastTile(summary)]);
  showAlarms(byId("alarms"), summary.alarms, overview.now);
}

// The sentence tells of the most severe alarm, so the list below it holds only the others.
function showSituation({ situation, active, condition, severity }, now) {
  const worst = condition === "alarm" ? active[0] : null;
  byId("situation").dataset.level = worst ? SEVERITY_LEVELS[severity] : condition === "live" ? "good" : "idle";
  write(byId("sentence"), situation);
  byId("review-worst").hidden = !worst;
  if (worst) byId("review-worst").href = linkTo(worst.stream, worst.id);
  showAlarms(byId("stream-active"), active.slice(worst ? 1 : 0), now);
}

function oscillationTiles({ oscillations, trend }) {
  const found = oscillations?.found[oscillations.chosen];
  if (!found) {
    const value = oscillations ? "none found" : UNKNOWN;
    return [
      ["Oscillation", value],
      ["Damping", UNKNOWN],
      ["Amplitude, RMS", UNKNOWN],
    ];
  }
  const truth = trend?.reference && `true ${percent(trend.reference.damping.at(-1), 1)}`;
  const overall = found.is_recent && `long run ${percent(found.overall_damping, 1)}`;
  const notes = [percentRange(found.damping_interval), trend?.direction, truth || overall].filter(Boolean).join(" · ");
  const level = SEVERITY_LEVELS[found.severity];
  return [
    ["Oscillation", found.cycle, cycleRange(found, oscillations.timed)],
    [found.is_recent ? "Damping now" : "Damping, long run", percent(found.damping, 1), notes, level],
    ["Amplitude, RMS", amplitudeOf(found), `strongest in ${found.channel}`],
  ];
}

function forecastTile({ against_persistence: verdict, horizon, dt, coverage }) {
  const reach = horizon && (dt ? duration(horizon * dt) : plural(horizon, "step"));
  const held = coverage === null ? "" : ` · ${percent(coverage)} inside the interval`;
  return [
    "Forecast against persistence",
    verdict ?? UNKNOWN,
    verdict ? `up to ${reach} ahead${held}` : reach && "not scored yet",
  ];
}

function showWarmup({ provisional, pairs, warmup }) {
  const notice = byId("warmup");
  const [text, progress] = notice.children;
  notice.hidden = !(provisional && warmup);
  if (notice.hidden) return;
  write(text, `Warming up: ${count(pairs)} of ${plural(warmup, "pair")}. Until then the model is provisional.`);
  Object.assign(progress, { max: warmup, value: pairs });
}

function showNotices(summary) {
  const missing = ["refused", "dropped", "lost"].filter((kind) => summary[kind]);
  const ours = (level, text) => ({ level, text, put: sentence });
  const theirs = (text) => ({ level: "idle", text, put: write });
  const notices = [
    summary.predictor === "absent" &&
      ours("idle", "Oscillations, forecasts and their alarms need `koopstream predict`."),
    summary.predictor === "stale" &&
      ours("warn", "The analysis is out of date. Is `koopstream predict` still running?"),
    summary.diverging && ours("warn", "The newest forecast diverges."),
    missing.length &&
      ours("warn", `Not learned: ${missing.map((kind) => `${count(summary[kind])} ${kind}`).join(", ")}.`),
    summary.shrunk && theirs(summary.shrunk),
    ...summary.notes.map((note) => theirs(`Note: ${note}`)),
  ];
  repeat(
    byId("notices"),
    notices.filter(Boolean),
    () => element("p", "notice"),
    (paragraph, { level, text, put }) => {
      paragraph.dataset.level = level;
      put(paragraph, text);
    },
  );
}

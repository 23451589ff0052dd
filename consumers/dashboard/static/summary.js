// The chosen stream in words and figures: its heading, notices, alarms and download.

import { badge, byId, element, repeat, sentence, write } from "./dom.js";
import {
  UNKNOWN,
  count,
  grows,
  localTime,
  milliseconds,
  number,
  percent,
  plural,
  squared,
  withUnit,
} from "./format.js";
import { LEVELS } from "./overview.js";

export const UNREPORTED = "Needs koopstream predict"; // on each panel that is drawn from the predictor's report

export function showSummary(summary, { overview }) {
  document.title = `${summary.label} · koopstream`;
  write(byId("name"), summary.label);
  badge(byId("health"), LEVELS[summary.condition], summary.condition);
  const facts = [
    summary.channels && plural(summary.channels, "channel"),
    summary.features && plural(summary.features, "feature"),
    summary.dt && `dt ${Number(summary.dt.toPrecision(4))} s`,
  ];
  write(byId("facts"), facts.filter(Boolean).join(" · "));
  byId("download").disabled = !summary.pairs || overview.learner !== "live";
  showWarmup(summary);
  showNotices(summary);
  repeat(
    byId("figures"),
    figures(summary),
    () => element("div", "", element("dt"), element("dd", "value"), element("dd", "note")),
    (cell, texts) => texts.forEach((text, index) => write(cell.children[index], text)),
  );
  repeat(
    byId("alarms"),
    summary.alarms,
    () => element("li", "", element("span", "badge"), element("span"), element("small")),
    ({ children: [kind, message, when] }, alarm) => {
      badge(kind, "bad", alarm.kind);
      write(message, alarm.message);
      write(when, `${localTime(alarm.at).slice(0, 19)}, at pair ${count(alarm.pairs)}`);
    },
  );
}

// Each has a name, a value and a note.
function figures({
  pairs,
  rate,
  mse,
  persistence_mse: persistence,
  unit,
  horizon,
  diverged,
  coverage,
  radius,
  latency,
}) {
  const scored = horizon ? `over ${plural(horizon, "step")}${diverged ? `; ${count(diverged)} diverged` : ""}` : "";
  const motion = radius === null ? "" : grows(radius) ? "a mode grows" : "no mode grows";
  const tail = latency ? `p99 ${milliseconds(latency.p99)}, max ${milliseconds(latency.max)}` : "";
  return [
    ["Pairs learned", count(pairs), rate === null ? "" : `${number(rate)} a second`],
    [withUnit("Forecast MSE", unit && squared(unit)), number(mse), scored],
    [
      "Against persistence",
      comparison(mse, persistence),
      persistence === null ? "" : `its MSE is ${number(persistence)}`,
    ],
    ["Interval coverage", percent(coverage), "aims at 90%"],
    ["Spectral radius", number(radius, 5), motion],
    ["Sample to K, p50", milliseconds(latency?.p50), tail],
  ];
}

function comparison(mse, persistence) {
  if (!mse || !persistence) return UNKNOWN;
  const [ratio, verdict] = mse < persistence ? [persistence / mse, "better"] : [mse / persistence, "worse"];
  return ratio < 1.05 ? "the same" : `${number(ratio, 2)}× ${verdict}`;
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
  const [alarm] = summary.condition === "alarm" ? summary.alarms : [];
  const ours = (tone, text) => ({ tone, text, put: sentence });
  const theirs = (tone, text) => ({ tone, text, put: write });
  const notices = [
    alarm && theirs("bad", `Alarm at ${localTime(alarm.at).slice(11, 19)} (${alarm.kind}): ${alarm.message}`),
    summary.predictor === "absent" &&
      ours("", "No predictor reports on this stream: forecasts and modes need `koopstream predict`"),
    summary.predictor === "stale" &&
      ours("warn", "Forecasts and modes are out of date: is `koopstream predict` still running?"),
    summary.diverging && ours("warn", "The newest forecast diverges"),
    missing.length &&
      ours("warn", `Not learned: ${missing.map((kind) => `${count(summary[kind])} ${kind}`).join(", ")}`),
    ...summary.notes.map((note) => theirs("warn", `Note: ${note}`)),
  ];
  repeat(
    byId("notices"),
    notices.filter(Boolean),
    () => element("p"),
    (paragraph, { tone, text, put }) => {
      paragraph.className = `notice ${tone}`;
      put(paragraph, text);
    },
  );
}

// By fetch and not by a link, so that a failure is said on the page and does not replace it.
export async function download(stream) {
  const notice = byId("download-error");
  notice.hidden = true;
  try {
    const response = await fetch(`model?${new URLSearchParams({ stream })}`);
    if (!response.ok) throw new Error(await response.text());
    const link = element("a");
    link.href = URL.createObjectURL(await response.blob());
    link.download = decodeURIComponent(response.headers.get("Content-Disposition").split("''")[1]);
    link.click();
    URL.revokeObjectURL(link.href);
  } catch (error) {
    write(notice, `The download failed. ${error.message}`);
    notice.hidden = false;
  }
}

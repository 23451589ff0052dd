// The chosen stream in words and figures: its heading, notices, alarms and download.

import { badge, byId, element, repeat, sentence, write } from "./dom.js";
import { count, milliseconds, number, percent, plural, squared } from "./format.js";
import { LEVELS } from "./overview.js";

export function showSummary(summary, { overview }) {
  document.title = `${summary.label} · koopstream`;
  write(byId("name"), summary.label);
  badge(byId("health"), LEVELS[summary.condition], summary.condition);
  const facts = [
    summary.channels && plural(summary.channels, "channel"),
    summary.features && plural(summary.features, "feature"),
    summary.dt && `dt ${number(summary.dt)} s`,
  ];
  write(byId("facts"), facts.filter(Boolean).join(" · "));
  byId("download").disabled = !summary.pairs || overview.learner !== "live";
  showWarmup(summary);
  showNotices(summary, overview);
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
      write(when, `${new Date(1000 * alarm.at).toLocaleString()}, at pair ${count(alarm.pairs)}`);
    },
  );
}

function figures({ pairs, rate, mse, persistence_mse: persistence, unit, horizon, coverage, radius, latency }) {
  const ratio = mse !== null && persistence > 0 ? mse / persistence : null;
  const verdict = ratio === null ? "not scored yet" : ratio < 1 ? "better than the last value" : "no better than the last value";
  const motion = radius === null ? "" : radius > 1.00005 ? "a mode grows" : "no mode grows";
  return [
    ["Pairs learned", count(pairs), rate === null ? "" : `${number(rate)} a second`],
    [`Forecast MSE${unit ? ` (${squared(unit)})` : ""}`, number(mse), horizon ? `over ${plural(horizon, "step")}` : ""],
    ["Against persistence", ratio === null ? number(null) : `${number(ratio, 2)}×`, verdict],
    ["Interval coverage", percent(coverage), "aims at 90%"],
    ["Spectral radius", number(radius, 5), motion],
    ["Sample to K, p50", milliseconds(latency?.p50), latency ? `p99 ${milliseconds(latency.p99)}, max ${milliseconds(latency.max)}` : ""],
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

function showNotices(summary, overview) {
  const missing = ["refused", "dropped", "lost"].filter((kind) => summary[kind]);
  const [newest] = summary.alarms;
  const ours = (tone, text) => ({ tone, text, put: sentence });
  const theirs = (tone, text) => ({ tone, text, put: write });
  const notices = [
    summary.condition === "alarm" && theirs("bad", `${new Date(1000 * newest.at).toLocaleTimeString()} · ${newest.message}`),
    overview.predictor === "absent" && ours("", "Forecasts and modes need a predictor: run `koopstream predict`."),
    summary.predictor === "stale" && ours("warn", "Forecasts and modes are out of date: is `koopstream predict` still running?"),
    summary.diverging && ours("warn", "The newest forecast diverges."),
    summary.diverged && ours("warn", `${plural(summary.diverged, "recent forecast")} diverged; the MSE leaves those out.`),
    missing.length && ours("warn", `Not learned: ${missing.map((kind) => `${count(summary[kind])} ${kind}`).join(", ")}.`),
    ...summary.notes.map((note) => theirs("warn", note)),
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

// Why a panel that is drawn from the predictor's report has none.
export function unreported({ overview }) {
  return overview.predictor === "absent" ? "Needs koopstream predict" : "Waiting for the predictor";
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

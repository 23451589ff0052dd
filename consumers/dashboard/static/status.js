// The bar at the top, and what the page says while it has nothing to show or has lost its connection.

import { SEVERITY_LEVELS } from "./alarms.js";
import { badge, byId, sentence, write } from "./dom.js";
import { plural } from "./format.js";

const CONDITION_LEVELS = { alarm: "warn", stale: "warn", diverging: "warn", warning: "warn", live: "good" };

// A stream's state as [level, word]. Under an alarm, the word says how severe its worst alarm is.
export function stateOf({ condition, severity }) {
  if (condition === "alarm" && severity)
    return [SEVERITY_LEVELS[severity], severity === "critical" ? "critical" : "alarm"];
  return [CONDITION_LEVELS[condition] ?? "idle", condition];
}

// `hasContent` says whether the chosen view has something to show.
export function showStatus({ learner, address, total, severities }, hasContent) {
  const { warning = 0, critical = 0 } = severities;
  byId("alarm-count").hidden = !(warning + critical);
  badge(byId("alarm-count"), critical ? "bad" : "warn", plural(warning + critical, "alarm"));
  byId("link").title = address;
  if (learner === "absent") {
    const advice = "Start one with `koopstream learn`. This page will find it by itself.";
    show("idle", "no learner", "Waiting for a learner", advice);
  } else if (learner === "stale") {
    showLost("The learner has stopped answering.");
  } else if (hasContent) {
    show("good", "connected");
  } else if (total) {
    show("good", "connected", "Waiting for this stream", "The learner has no stream of that name yet.");
  } else {
    show(
      "good",
      "connected",
      "Waiting for a stream",
      "The learner has no data yet. Try `koopstream produce grid --rate 500`.",
    );
  }
}

export function showLost(reason) {
  const shown = document.querySelector("article:not([hidden])") ? " What you see is the last that was heard." : "";
  show("bad", "offline", "Connection lost", `${reason}${shown} Reconnecting…`);
}

function show(level, link, title = "", text = "") {
  badge(byId("link"), level, link);
  byId("state").hidden = !title;
  write(byId("state-title"), title);
  sentence(byId("state-text"), text);
}

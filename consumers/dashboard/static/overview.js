// The list of streams, and the state of the connection.

import { badge, byId, element, repeat, sentence, write } from "./dom.js";
import { count, plural } from "./format.js";

export const LEVELS = {
  alarm: "bad",
  stale: "bad",
  diverging: "warn",
  warning: "warn",
  "warming up": "idle",
  live: "good",
  ended: "idle",
};

export function showStreams({ streams, chosen, total, matched, conditions }) {
  const tally = [matched === total ? plural(total, "stream") : `${count(matched)} of ${plural(total, "stream")}`];
  if (matched > streams.length) tally.push(`the worst ${streams.length} shown`);
  else if (matched > 1) tally.push("worst first");
  const mixed = Object.keys(LEVELS).filter((condition) => conditions[condition] && total > 10);
  write(
    byId("tally"),
    [tally.join(", "), mixed.map((each) => `${count(conditions[each])}\xa0${each}`).join(" · ")].join("\n"),
  );

  // Rows that traded places under the pointer or the focus would take a click meant for another stream.
  const list = byId("streams");
  const byName = new Map(streams.map((stream) => [stream.name, stream]));
  const held = [...list.children].map((item) => byName.get(item.dataset.name));
  const hold = list.matches(
    matchMedia("(hover: hover)").matches ? ":hover, :has(:focus-visible)" : ":has(:focus-visible)",
  );
  repeat(
    list,
    hold && held.length === streams.length && held.every(Boolean) ? held : streams,
    () => element("li", "", element("a", "", element("b"), element("span", "badge"), element("small"))),
    (item, stream) => {
      const link = item.firstChild;
      const [name, health, pairs] = link.children;
      item.dataset.name = stream.name;
      link.href = `#${new URLSearchParams({ stream: stream.name })}`;
      link.title = stream.label;
      link.ariaCurrent = stream.name === chosen;
      write(name, stream.label);
      badge(health, LEVELS[stream.condition], stream.condition);
      write(pairs, plural(stream.pairs, "pair"));
    },
  );
}

export function showState({ overview, summary }) {
  write(byId("address"), overview.address);
  byId("stream").hidden = !summary;
  if (overview.learner === "absent") {
    state(
      "idle",
      "waiting for a learner",
      "Waiting for a learner",
      "Start one with `koopstream learn`. This page will find it by itself.",
    );
  } else if (overview.learner === "stale") {
    lost("The learner has stopped answering.", summary);
  } else if (summary) {
    state("good", "connected");
  } else if (overview.total && overview.chosen !== null) {
    state(
      "good",
      "connected",
      "Waiting for this stream",
      "The learner has no stream of that name yet. Choose another from the list.",
    );
  } else if (overview.total) {
    state("good", "connected", "No stream matches", "Shorten the filter to see more.");
  } else {
    state(
      "good",
      "connected",
      "Waiting for a stream",
      "The learner has no data yet. Try `koopstream produce vdp --rate 50`.",
    );
  }
}

export function showServerLost({ summary }) {
  lost("The dashboard's server does not answer.", summary);
}

function lost(reason, summary) {
  const shown = summary ? " What you see is the last that was heard." : "";
  state("bad", "connection lost", "Connection lost", `${reason}${shown} Reconnecting…`);
}

function state(level, link, title = "", text = "") {
  badge(byId("link"), level, link);
  document.body.classList.toggle("lost", level === "bad");
  byId("state").hidden = !title;
  write(byId("state-title"), title);
  sentence(byId("state-text"), text);
}

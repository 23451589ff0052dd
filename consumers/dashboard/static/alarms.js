// A list of alarms, each a link to its review.

import { badge, element, isHeld, linkTo, repeat, write } from "./dom.js";
import { ago, count, duration, isDate, localTime, sampleTime } from "./format.js";

export const SEVERITY_LEVELS = { info: "info", warning: "warn", critical: "bad" };

export const levelOf = ({ active, severity }) => (active ? SEVERITY_LEVELS[severity] : "idle");
export const labelOf = ({ label }) => label || "pipeline"; // an alarm about the whole learner names no stream

// How long a cleared alarm lasted, by the samples' own time if it has that.
export function lasted({ time, cleared_time: end, timed, at, cleared }) {
  if (time === null || end === null) return duration(Math.max(0, cleared - at));
  return timed || isDate(time) ? duration(end - time) : `${count(end - time)} samples`;
}

export function showAlarms(list, alarms, now, { named = false, current } = {}) {
  // Rows keep their places under the pointer for as long as the same alarms are listed.
  const byLink = new Map(alarms.map((alarm) => [linkTo(alarm.stream, alarm.id), alarm]));
  const held = [...list.children].map((item) => byLink.get(item.firstChild.getAttribute("href")));
  repeat(
    list,
    isHeld(list) && held.length === alarms.length && held.every(Boolean) ? held : alarms,
    () => {
      const text = element("span", "", element("b"), element("span"));
      return element("li", "", element("a", "", element("span", "badge"), text, element("small")));
    },
    ({ firstChild: link }, alarm) => {
      const [state, text, when] = link.children;
      link.href = linkTo(alarm.stream, alarm.id);
      link.dataset.level = levelOf(alarm);
      link.ariaCurrent = alarm.id === current;
      badge(state, levelOf(alarm), alarm.active ? alarm.severity : "cleared");
      write(text.firstChild, named ? labelOf(alarm) : "");
      write(text.lastChild, alarm.message);
      const start = alarm.time === null ? localTime(alarm.at).slice(0, 19) : sampleTime(alarm.time, alarm.timed);
      const spell = alarm.active ? `since ${start}` : `${start}, for ${lasted(alarm)}`;
      write(when, `${spell} · raised ${ago(now - alarm.at)}`);
    },
  );
}

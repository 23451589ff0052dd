// The first page: the active alarms, the table of all streams, and the alarm history.

import { showAlarms } from "./alarms.js";
import { badge, byId, element, isHeld, linkTo, repeat, sentence, write } from "./dom.js";
import { UNKNOWN, count, extent, percent, percentRange, plural } from "./format.js";
import { makeGauge, markAlarm, setGauge } from "./gauge.js";
import { amplitudeOf } from "./oscillations.js";
import { stateOf } from "./status.js";

const CONDITIONS = ["alarm", "stale", "diverging", "warning", "warming up", "live", "ended"];
const SVG = "http://www.w3.org/2000/svg";
const LEAST_SPARK_RANGE = 0.04; // of damping ratio, so that an estimate's own scatter looks flat

export function showOverview(overview, _known, { choices, choose }) {
  const { total, matched, first, streams, conditions, severities, predictor, page_size: pageSize } = overview;
  const alarmed = conditions.alarm ?? 0;
  const which = total > 1 ? `${count(alarmed)} of ${plural(total, "stream")}` : "1 stream";
  const calm = severities.warning || severities.critical ? "The pipeline needs attention" : "No stream is in alarm";
  write(byId("verdict"), alarmed ? `${which} ${alarmed === 1 ? "is" : "are"} in alarm` : calm);
  repeat(
    byId("conditions"),
    CONDITIONS.filter((condition) => conditions[condition]),
    () => element("button", "badge"),
    (button, condition) => {
      badge(
        button,
        stateOf({ condition })[0],
        `${count(conditions[condition])} ${condition === "alarm" ? "in alarm" : condition}`,
      );
      button.onclick = () => {
        byId("filter").value = choices.filter === condition ? "" : condition;
        choose({ filter: byId("filter").value, page: null });
      };
    },
  );
  byId("all-notice").hidden = predictor === "live";
  sentence(byId("all-notice"), "No predictor is reporting. Oscillations and forecasts need `koopstream predict`.");
  const listed = matched > streams.length ? `${count(first + 1)} to ${count(first + streams.length)} of ` : "";
  write(byId("tally"), `${listed}${count(matched)}${matched < total ? ` that match, among ${count(total)}` : ""}`);
  byId("pager").hidden = matched <= pageSize;
  for (const [id, page] of Object.entries({ previous: first / pageSize - 1, next: first / pageSize + 1 })) {
    byId(id).disabled = page < 0 || page * pageSize >= matched;
    byId(id).onclick = () => {
      byId("table").scrollTop = 0;
      choose({ page });
    };
  }
  showColumns(choices.sort ?? "state", choose);
  showRows(streams);
}

export function showAllAlarms({ active, history }, { overview }) {
  const total = Object.values(overview.severities).reduce((sum, each) => sum + each, 0);
  const note =
    total > active.length ? `the ${active.length} most severe of ${count(total)}` : `${total}, most severe first`;
  write(byId("active-note"), total > 1 ? note : "");
  showAlarms(byId("active"), active, overview.now, { named: true });
  showAlarms(byId("history"), history, overview.now, { named: true });
}

function showColumns(sort, choose) {
  for (const heading of byId("columns").querySelectorAll("th")) {
    const column = heading.dataset.sort;
    heading.ariaSort = sort === column ? "ascending" : sort === `-${column}` ? "descending" : null;
    heading.onclick = () => choose({ sort: sort === column ? `-${column}` : column, page: null });
  }
}

function showRows(streams) {
  const body = byId("streams");
  const byName = new Map(streams.map((stream) => [stream.name, stream]));
  const held = [...body.children].map((row) => byName.get(row.dataset.name));
  repeat(
    body,
    isHeld(body) && held.length === streams.length && held.every(Boolean) ? held : streams,
    makeRow,
    fillRow,
  );
}

function makeRow() {
  const spark = document.createElementNS(SVG, "svg");
  spark.classList.add("spark");
  spark.append(document.createElementNS(SVG, "polyline"));
  const row = element(
    "tr",
    "",
    element("td", "", element("a")),
    element("td", "", element("span", "badge")),
    element("td", "optional", element("span"), element("small")),
    element("td", "", element("span", "ratio"), makeGauge()),
    element("td", "optional", spark, element("small")),
    element("td", "optional"),
  );
  row.addEventListener("click", () => (location.hash = linkTo(row.dataset.name)));
  return row;
}

function fillRow(row, stream) {
  const [name, state, cycle, damping, trend, forecast] = row.cells;
  const found = stream.oscillation;
  row.dataset.name = stream.name;
  Object.assign(name.firstChild, { href: linkTo(stream.name), title: stream.label });
  write(name.firstChild, stream.label);
  const [level, word] = stateOf(stream);
  badge(state.firstChild, level, stream.condition === "alarm" ? stream.alarm : word);
  state.title = stream.severity ? `${stream.severity}: ${stream.alarm}` : "";
  write(cycle.firstChild, found ? found.cycle : stream.analysed ? "none" : UNKNOWN);
  write(cycle.lastChild, found ? `${amplitudeOf(found)} in ${found.channel}` : "");
  write(damping.firstChild, found ? percent(found.damping, 1) : UNKNOWN);
  markAlarm(damping.firstChild, found);
  damping.title = found ? `90% interval: ${percentRange(found.damping_interval)}` : "";
  damping.lastChild.hidden = !found;
  if (found) setGauge(damping.lastChild, found, stream.threshold);
  trend.dataset.direction = stream.trend?.direction ?? "";
  trend.firstChild.firstChild.setAttribute("points", sparkPoints(stream.trend?.points ?? []));
  write(trend.lastChild, stream.trend?.direction ?? "");
  write(forecast, stream.against_persistence ?? UNKNOWN);
}

function sparkPoints(ratios) {
  const [low, high] = extent(ratios);
  const height = (ratio) => 11 - (20 * (ratio - (low + high) / 2)) / Math.max(high - low, LEAST_SPARK_RANGE, high);
  return ratios
    .map((ratio, index) => `${((72 * index) / (ratios.length - 1)).toFixed(1)},${height(ratio).toFixed(1)}`)
    .join(" ");
}

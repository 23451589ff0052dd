// Joins the parts. The address names the view, frames from the server go to its panels, and the reader's choices go
// back to the server as a query.

import { clearAll } from "./charts.js";
import { connect } from "./connection.js";
import { byId, linkTo, write } from "./dom.js";
import { download } from "./download.js";
import { showHistory, showHorizon, showMachinery } from "./machinery.js";
import { forgetMode, showModes } from "./modes.js";
import { showOscillations } from "./oscillations.js";
import { showAllAlarms, showOverview } from "./overview.js";
import { forgetReview, showReview } from "./review.js";
import { showSignals } from "./signals.js";
import { showLost, showStatus } from "./status.js";
import { showSummary } from "./summary.js";
import { startTheme } from "./theme.js";
import { showTrend } from "./trends.js";

// Each view has its element, the part of a frame without which it is empty, and the functions that show the parts.
const VIEWS = {
  streams: {
    id: "all",
    isReady: ({ overview }) => overview.total > 0 || Object.keys(overview.severities).length > 0,
    panels: { overview: [showOverview], alarms: [showAllAlarms] },
  },
  stream: {
    id: "stream",
    isReady: ({ summary }) => Boolean(summary),
    panels: {
      summary: [showSummary, showMachinery],
      signals: [showSignals],
      oscillations: [showOscillations],
      trend: [showTrend],
      spectrum: [showModes],
      horizon: [showHorizon],
      history: [showHistory],
    },
  },
  review: { id: "review", isReady: ({ review }) => Boolean(review), panels: { review: [showReview] } },
};
const TYPING_PAUSE_MS = 150;

const tableChoices = { view: "streams" }; // the filter and the order outlast a visit to a stream
let choices = {};
let known = {}; // the newest of each part
let typing;

function receive(frame) {
  const view = VIEWS[choices.view];
  if (frame.overview) known.summary = known.review = undefined; // they come with each overview, if the stream exists
  Object.assign(known, frame);
  if (frame.overview) showFrame(view);
  for (const [part, shows] of Object.entries(view.panels)) {
    if (part in frame) shows.forEach((show) => show(frame[part], known, { choices, choose }));
  }
}

function showFrame(view) {
  const ready = view.isReady(known);
  for (const each of Object.values(VIEWS)) byId(each.id).hidden = !(ready && each === view);
  showStatus(known.overview, ready);
  const label = known.summary?.label ?? known.review?.alarm?.label;
  byId("crumb").hidden = !label;
  byId("crumb").href = linkTo(choices.stream);
  write(byId("crumb"), label ?? "");
  const { warning = 0, critical = 0 } = known.overview.severities;
  document.title = `${warning + critical ? `(${warning + critical}) ` : ""}${label ? `${label} · ` : ""}koopstream`;
}

const setQuery = connect(receive, () => showLost("The dashboard's server does not answer."));

function choose(changes) {
  Object.assign(choices, changes);
  setQuery(new URLSearchParams(Object.entries(choices).filter(([, value]) => value !== null)));
}

function followAddress() {
  const address = new URLSearchParams(location.hash.slice(1));
  const [stream, alarm] = [address.get("stream"), address.get("alarm")];
  choices = stream === null ? tableChoices : { view: alarm === null ? "stream" : "review", stream, alarm };
  known = {};
  forgetMode();
  forgetReview();
  clearAll();
  byId("download-error").hidden = true;
  scrollTo(0, 0);
  choose({});
}

addEventListener("hashchange", followAddress);
byId("filter").addEventListener("input", ({ target }) => {
  Object.assign(tableChoices, { filter: target.value, page: null });
  clearTimeout(typing);
  typing = setTimeout(choose, TYPING_PAUSE_MS);
});
byId("scaling").addEventListener("change", (event) => choose({ scaled: event.target.checked }));
byId("download").addEventListener("click", () => download("model", { stream: choices.stream }));
byId("download-csv").addEventListener("click", () =>
  download("excerpt.csv", { stream: choices.stream, id: choices.alarm }),
);
startTheme();
followAddress();

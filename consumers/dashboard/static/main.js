// Joins the parts: frames from the server go to the panels, and the reader's choices go back as a query.

import { connect } from "./connection.js";
import { byId } from "./dom.js";
import { showServerLost, showState, showStreams } from "./overview.js";
import { showSignals } from "./signals.js";
import { forgetMode, showSpectrum } from "./spectrum.js";
import { download, showSummary } from "./summary.js";
import { startTheme } from "./theme.js";
import { showHistory, showHorizon } from "./trends.js";

const PANELS = {
  overview: showStreams,
  summary: showSummary,
  signals: showSignals,
  spectrum: showSpectrum,
  horizon: showHorizon,
  history: showHistory,
};
const TYPING_PAUSE_MS = 150;

let choices = {}; // stream, picks and scaled
let known = {}; // the newest of each part
let typing;

function receive(frame) {
  Object.assign(known, frame);
  if (frame.overview) {
    if (!frame.summary) delete known.summary;
    choices.stream ??= frame.overview.chosen;
    showState(known);
  }
  for (const [part, show] of Object.entries(PANELS)) {
    if (part in frame) show(frame[part], known);
  }
}

const setQuery = connect(receive, () => showServerLost(known));

function choose(changes) {
  Object.assign(choices, changes);
  const given = Object.entries({ ...choices, filter: byId("filter").value }).filter(([, value]) => value !== null);
  setQuery(new URLSearchParams(given));
}

function followAddress() {
  choices = {};
  forgetMode();
  byId("download-error").hidden = true;
  choose({ stream: new URLSearchParams(location.hash.slice(1)).get("stream") });
}

addEventListener("hashchange", followAddress);
byId("filter").addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(choose, TYPING_PAUSE_MS);
});
byId("pickers").addEventListener("change", (event) => {
  choose({ picks: [...event.currentTarget.children].map((picker) => picker.value).join() });
});
byId("scaling").addEventListener("change", (event) => choose({ scaled: event.target.checked }));
byId("download").addEventListener("click", () => download(choices.stream));
startTheme();
followAddress();

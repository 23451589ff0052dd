"""What the scores say that the user should know, or try."""

from koopstream.analysis.forecasting.scoring import Scores


def on_scores(scores: Scores, has_inputs: bool) -> list[str]:
    """The sentences hold no running count, so that a lasting note keeps its words and is logged once."""
    found = []
    if scores.beats_persistence is False:
        held = (
            " while the inputs are held too; a free run with the true inputs is the fairer test" if has_inputs else ""
        )
        found.append(f"the forecast does no better than persistence (holding the last value){held}")
    if scores.diverged > 0.1 * (scores.scored + scores.diverged) and scores.beats_persistence is not True:
        found.append(
            "over a tenth of the forecasts diverged: "
            "try --forecast blend, a larger --delta, a smaller dictionary or a shorter --horizon"
        )
    return found

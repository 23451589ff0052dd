"""The ETTh1 script's own scoring, on a process whose best forecasts are known."""

import numpy as np
import pytest
from support.paths import ROOT
from support.plants import noisy


def test_the_script_scores_every_window_without_seeing_ahead(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from score_etth1 import score

    rows = noisy(0.6 * np.eye(6), 700)
    figures = score(rows, first=500, delays=1, horizon=4)
    best = [rows[start : start + 4] - 0.6 ** np.arange(1, 5)[:, None] * rows[start - 1] for start in range(500, 697)]
    assert figures["forecasts"] == len(best)
    assert figures["mse"] == pytest.approx(np.mean(np.square(best)), rel=0.05)
    assert figures["coverage"] == pytest.approx(0.9, abs=0.03)

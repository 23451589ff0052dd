"""What `fit` found, as JSON."""

from typing import Any

import numpy as np

from koopstream.analysis.oscillations.oscillation import Oscillation
from pipeline.offline.fit.outcome import Outcome
from pipeline.offline.fit.replay import Spell
from pipeline.offline.model_report import model_facts
from producers.tables.table import Table

_WIDEST_SHAPE = 4096  # channels; a wider field's shapes would make the JSON many megabytes


def facts(outcome: Outcome) -> dict[str, Any]:
    analysis, test = outcome.analysis, outcome.test
    return {
        "alarms": [_alarm(spell) for spell in outcome.spells],
        "oscillations": [_oscillation(each) for each in analysis.oscillations()],
        "forecast": analysis.options.method,
        **vars(analysis.scores()),
        "weights": analysis.weights(),
        "test_rmse": test and test.rmse,
        "test_rmse_by_channel": test and test.rmse_by_channel,
        "test_persistence_rmse": test and test.persistence_rmse,
        "test_diverged": test and test.diverged,
        **model_facts(outcome.model, analysis.modes(fresh=True)),
        "flags": outcome.chosen_flags,
        "rows": analysis.samples,
        "refused": outcome.refused,
        **outcome.readings,
        "advice": analysis.advice(),
        "warnings": outcome.warnings,
    }


def _oscillation(found: Oscillation) -> dict[str, Any]:
    shape = np.column_stack([found.shape.real, found.shape.imag]) if len(found.shape) <= _WIDEST_SHAPE else None
    return vars(found) | {"shape": shape}


def _alarm(spell: Spell) -> dict[str, Any]:
    raised, cleared = spell.raised, spell.cleared
    return {
        "id": raised.id,
        "kind": raised.kind,
        "state": "cleared" if cleared else "active",
        "severity": raised.severity,
        "time": raised.time,
        "date": _date(spell.table, raised.time),
        "file": spell.path,
        "message": raised.message,
        **raised.details,
        "cleared_time": cleared and cleared.time,
        "cleared_date": cleared and _date(spell.cleared_in or spell.table, cleared.time),
    }


def _date(table: Table, time: float) -> str | None:
    return None if table.start is None else table.stamp_text(time)

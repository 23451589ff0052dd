"""Saving and restoring for the parts of the forecaster, whose state is a few named attributes."""

from typing import Any, ClassVar

import numpy as np

from koopstream.errors import InputError


class Stored:
    """A subclass lists in `STORED` the attributes that change: numbers, arrays of a fixed shape, and other such parts.

    The names are part of the stored format, without their leading underscore.
    """

    STORED: ClassVar[tuple[str, ...]] = ()

    def state(self) -> dict[str, Any]:
        return {name.lstrip("_"): _saved(getattr(self, name)) for name in self.STORED}

    def restore(self, state: dict[str, Any]) -> None:
        for name in self.STORED:
            setattr(self, name, _restored(getattr(self, name), state[name.lstrip("_")]))


def like(template: Any, saved: Any, rows: int | None = None) -> Any:
    """A copy of a saved array, which must have the template's shape, or `rows` of its rows.

    The compiled loops check no index, so an array of another shape must never reach them.
    """
    array = np.array(saved, dtype=template.dtype, order="C")
    shape = template.shape if rows is None else (rows, *template.shape[1:])
    if array.shape != shape:
        raise InputError(f"the saved forecasts have an array of shape {array.shape}, where {shape} is needed")
    return array


def _saved(value: Any) -> Any:
    if isinstance(value, Stored):
        return value.state()
    if isinstance(value, list):
        return [_saved(item) for item in value]
    return value.copy() if isinstance(value, np.ndarray) else value


def _restored(present: Any, saved: Any) -> Any:
    if isinstance(present, Stored):
        present.restore(saved)
        return present
    if isinstance(present, list):
        return [_restored(item, each) for item, each in zip(present, saved, strict=True)]
    if isinstance(present, np.ndarray):
        return like(present, saved)
    return None if present is None else type(present)(saved)

"""Matching a source's channels to a model's, by name."""

from collections import Counter
from collections.abc import Sequence

from koopstream.errors import InputError


def channel_order(given: Sequence[str], wanted: Sequence[str], source: str, remedy: str = "") -> slice | list[int]:
    """The column index that puts the `given` channels in the `wanted` order.

    Raises `InputError` unless both have the same names. Its message calls their origin `source`, and ends in `remedy`.
    """
    if tuple(given) == tuple(wanted):
        return slice(None)
    if Counter(given) != Counter(wanted) or len(set(given)) < len(given):
        advice = f": {remedy}" if remedy else ""
        raise InputError(f"{source} has the channels {_listed(given)}, but the model has {_listed(wanted)}{advice}")
    positions = {name: at for at, name in enumerate(given)}
    return [positions[name] for name in wanted]


def _listed(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")

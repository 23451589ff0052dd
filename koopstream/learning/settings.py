"""Model settings: the one object that flags, TOML files, the wire and saved files all carry."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any, Literal

from koopstream.errors import InputError
from koopstream.learning.arrays import positive, whole
from koopstream.learning.dictionaries import RBF, Dictionary, parse

CUSTOM = "custom"  # stands for a user's own function
LATER_SETTINGS = ("feedthrough", "keep_outliers", "angles")  # those that release 0.1 does not know


@dataclass(frozen=True)
class Settings:
    """How a stream is modelled. The defaults suit measured data. A bad value or combination raises `ValueError`.

    - `dictionary`: "linear", "poly:DEGREE", "rbf:COUNT[:SIGMA]", "fourier:COUNT", or a built-in dictionary.
    - `delta`: the regularisation δ > 0, or "auto" to choose it on the warm-up.
    - `delays`: how many consecutive samples form the state.
    - `inputs`: the channels that are control inputs, by name or by position from 0. They are not predicted.
    - `forgetting`: the weight that the past keeps at each pair, from 0.01 to 1.
    - `window`: learn from exactly this many of the newest pairs. It excludes `forgetting`.
    - `rank`: project the outputs on this many basis vectors, for a wide field.
    - `warmup`: the number of pairs that fix the scaling, the centres and the basis.
    - `raw`: scale nothing and add no constant feature.
    - `centres`: the centres of an RBF dictionary in your units, one state in each row, newest sample first.
    - `feedthrough`: whether an input may act on the sample in its own row. Turn it off for data logged under feedback.
    - `keep_outliers`: learn every finite reading, however far out it lies.
    - `angles`: the channels that are wrapping angles, by name or position. By default they are found from the data.

    >>> settings = Settings(dictionary="poly:2", delays=3, inputs=["valve"])
    >>> settings.inputs, settings.delta
    (('valve',), 0.0001)
    """

    dictionary: str | Dictionary = "linear"  # always a string once constructed
    delta: float | Literal["auto"] = 1e-4
    delays: int = 1
    inputs: Sequence[str | int] = ()  # channel names or positions
    forgetting: float = 1.0
    window: int | None = None
    rank: int | None = None
    warmup: int = 200
    raw: bool = False
    centres: Sequence[Sequence[float]] | None = field(default=None, repr=False)  # of an RBF dictionary, in user units
    feedthrough: bool = True
    keep_outliers: bool = False
    angles: Sequence[str | int] = ()

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            **self._checked_dictionary(),
            "delta": "auto" if str(self.delta) == "auto" else positive(self.delta, "delta"),
            "delays": whole(self.delays, "delays"),
            "inputs": _columns(self.inputs, "inputs"),
            "angles": _columns(self.angles, "angles"),
            "forgetting": positive(self.forgetting, "forgetting"),
            "window": None if self.window is None else whole(self.window, "window"),
            "rank": None if self.rank is None else whole(self.rank, "rank"),
            "warmup": whole(self.warmup, "warmup"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        for name in ("raw", "feedthrough", "keep_outliers"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r}")
        if not 0.01 <= self.forgetting <= 1:
            raise InputError(
                f"forgetting must be from 0.01 to 1 (0.99 remembers about 100 pairs), not {self.forgetting}"
            )
        if self.window and self.forgetting < 1:
            raise InputError("forgetting and window exclude each other: give one of them")
        if self.centres and (self.inputs or self.rank):
            raise InputError("given centres cannot be combined with inputs or rank: give their count, as in rbf:60")

    def _checked_dictionary(self) -> dict[str, Any]:
        given = self.dictionary
        if isinstance(given, str) and given == CUSTOM and self.centres is None:
            return {}
        if not isinstance(given, str | Dictionary):
            raise InputError(
                f"dictionary must be a name such as 'poly:2' or a built-in dictionary, not {given!r}; "
                "a function of your own works in RecursiveEDMD only, as code is never sent or stored"
            )
        dictionary = parse(given) if isinstance(given, str) else given
        if self.centres is not None:
            placed = RBF(self.centres)
            if not isinstance(dictionary, RBF) or placed.count != dictionary.count:
                raise InputError(f"{placed.count} centres do not suit the dictionary {dictionary.spec}")
            centres = placed.parameters
        else:
            centres = dictionary.parameters if isinstance(dictionary, RBF) else None
        rows = None if centres is None else tuple(map(tuple, centres.tolist()))
        return {"dictionary": dictionary.spec, "centres": rows}

    def to_map(self, complete: bool = False) -> dict[str, Any]:
        """The fields by name, in types that JSON and msgpack hold.

        `feedthrough`, `keep_outliers` and `angles` are left out while they have their defaults, because release 0.1
        refuses names that it does not know. With `complete`, every field is there.
        """
        return {
            each.name: getattr(self, each.name)
            for each in fields(self)
            if complete or each.name not in LATER_SETTINGS or getattr(self, each.name) != each.default
        }

    @classmethod
    def from_map(cls, values: Mapping[str, Any]) -> Settings:
        """Settings from some or all fields by name. An unknown name raises `ValueError`, so a typo cannot pass."""
        known = [each.name for each in fields(cls)]
        for name in values:
            if name not in known:
                raise InputError(f"{name!r} is not a model setting; those are {', '.join(known)}")
        return cls(**values)


def overridden(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """`values` with `overrides` on top, less whatever the overrides make meaningless."""
    merged, defaults = {**values, **overrides}, Settings().to_map(complete=True)
    changed = {name for name, value in overrides.items() if value != values.get(name, defaults.get(name))}
    displaced = {
        "centres": {"dictionary", "delays", "inputs", "rank"},
        "window": {"forgetting"},
        "forgetting": {"window"},
    }
    for name, causes in displaced.items():
        if name not in overrides and changed & causes:
            merged.pop(name, None)
    return merged


def _columns(given: Any, name: str) -> tuple[str | int, ...]:
    columns = [given] if isinstance(given, str | Integral) else given
    if not isinstance(columns, list | tuple):
        raise InputError(f"{name} must be a list of channel names or positions, not {given!r}")
    return tuple(each if isinstance(each, str) else whole(each, f"a position in {name}", least=0) for each in columns)

"""The learner process, its stored state and the launchers. `Learner` and `Limits` are the public names."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.learner.limits import Limits
    from pipeline.learner.loop import Learner

__all__ = ["Learner", "Limits"]

_HOMES = {"Learner": "pipeline.learner.loop", "Limits": "pipeline.learner.limits"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `koopstream --help` does not wait for numpy.
    if name in __all__:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'pipeline' has no attribute {name!r}")

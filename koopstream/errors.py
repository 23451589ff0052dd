"""The errors that a user is meant to read."""

from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """An argument, a file or a message cannot be used, and the text says why. Any other `ValueError` is a defect."""


class Refused(InputError):
    """The learner turned this client, its stream or its data away. The message gives the reason.

    It is a `ValueError`. A `Publisher` or a `Subscriber` raises it from the first call after the learner's answer.

    >>> issubclass(Refused, ValueError)
    True
    """


class Rewind(Exception):
    """The learner has lost rows that a replaying `Publisher` no longer holds.

    Open a new publisher with the same `producer_id`, skip the first `position` rows of the source, and send the rest.
    It is no `ValueError`, so that code which skips bad rows does not swallow it.

    >>> issubclass(Rewind, ValueError)
    False
    """


class MissingExtra(ImportError):
    """A feature needs an optional dependency that is not installed."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"{purpose} needs the '{extra}' extra: in the koopstream folder, run pip install '.[{extra}]'"
        ) from error

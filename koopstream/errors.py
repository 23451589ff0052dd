"""The errors that a user is meant to read. Bad arguments and bad files are plain `ValueError`s."""

from importlib import import_module
from types import ModuleType


class Refused(ValueError):
    """The learner turned this client, its stream or its data away. The message gives the reason."""


class Rewind(Exception):
    """The learner has lost rows that a replaying publisher no longer holds: open a new one and go on from there."""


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

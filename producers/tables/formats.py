"""Moved."""

from producers.tables.decode.formats import is_pipe

__all__ = ["is_pipe"]

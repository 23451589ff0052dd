"""Moved."""

from producers.tables.decode.chunks import Stopped

__all__ = ["Stopped"]

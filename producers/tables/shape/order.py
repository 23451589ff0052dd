"""Rows put in order of time. They wait in a temporary file, so memory does not grow with their number."""

import os
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from producers.tables.source import Rows, RowStream, joined

_PAGE = 1024  # rows of one sorted run that are loaded together
_BATCH = 32  # pages


class _Spool:
    """Holds pieces of rows. The file has no name, and only this process reads what it has pickled there."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def put(self, rows: Rows) -> int:
        place = self._file.seek(0, os.SEEK_END)
        pickle.dump(rows, self._file, pickle.HIGHEST_PROTOCOL)
        return place

    def get(self, place: int) -> Rows:
        self._file.seek(place)
        rows: Rows = pickle.load(self._file)
        return rows


@contextmanager
def _spool() -> Iterator[_Spool]:
    with tempfile.TemporaryFile(prefix="koopstream-") as file:
        yield _Spool(file)


def reversed_rows(stream: RowStream) -> RowStream:
    with _spool() as spool:
        places = [spool.put(rows[::-1]) for rows, _ in stream]
        for done, place in enumerate(reversed(places), 1):
            yield spool.get(place), done / len(places)


def sorted_rows(stream: RowStream, reading: int) -> RowStream:
    """An external merge sort of stamped rows: by episode, in order of appearance, and then by this reading."""
    episodes: dict[Any, int] = {}

    def keys(rows: Rows) -> NDArray[np.complex128]:
        """numpy sorts complex numbers by their real part, and then by their imaginary part."""
        labels = rows.episodes.tolist()
        for label in dict.fromkeys(labels):
            episodes.setdefault(label, len(episodes))
        numbers = np.fromiter(map(episodes.__getitem__, labels), np.float64, len(labels))
        return np.asarray(numbers + 1j * rows.stamps[:, reading])

    with _spool() as spool:
        firsts, places = [], []
        for rows, _ in stream:
            key = keys(rows)
            order = np.argsort(key, kind="stable")
            for start in range(0, len(rows), _PAGE):
                firsts.append(key[order[start]])
                places.append(spool.put(rows[order[start : start + _PAGE]]))
        pages, held, done = np.argsort(firsts, kind="stable").tolist(), list[Rows](), 0
        while done < len(pages):
            batch = pages[done : done + _BATCH + sum(map(len, held)) // _PAGE]
            rows, done = joined([*held, *(spool.get(places[page]) for page in batch)]), done + len(batch)
            key = keys(rows)
            order = np.argsort(key, kind="stable")
            # No page that is still to come has a row from before its first.
            ready = len(rows) if done == len(pages) else int(np.searchsorted(key[order], firsts[pages[done]]))
            held = [rows[order[ready:]]]
            if ready:
                yield rows[order[:ready]], done / len(pages)

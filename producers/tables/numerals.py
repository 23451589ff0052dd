"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

from koopstream.errors import InputError

_MISSING = re.compile(
    r"|[-–—?*._]+|n/?a|n\.a\.|#[A-Z/0]+[!?]?|#+|null|none|nil|nat|<na>|missing|no data|\\N"
    r"|[-+]?(?:[qs]?nan(?:\(\w*\))?|inf(?:inity)?|∞|1\.#[A-Z]+0*)",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"[-+]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eEdD][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<group>[.,' ’])\d{3}(?:(?P=group)\d{3})*(?:(?!(?P=group))[.,]\d+)?")
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 and 1.234
_PROOFS = 20  # cells that settle a column's decimal mark
_OTHER = {".": ",", ",": "."}


def is_missing(cell: str) -> bool:
    """Whether a stripped cell is one of the ways to write "no value"."""
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    cell = _tidy(cell)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


@dataclass(frozen=True)
class Notation:
    """What a column means by 1.234 and 1,234. Every other number speaks for itself."""

    decimal: str = "."  # the marks that are decimal there
    thousands: str = ""

    def read(self, cell: str) -> float:
        """The number, or NaN for a missing one. A ValueError completes a sentence about the cell."""
        if "_" not in cell and ("." in self.decimal or "." not in cell):
            try:
                return float(cell)
            except ValueError:
                pass
        if is_missing(cell.strip()):
            return math.nan
        cell = _tidy(cell)
        mark = two_way[1] if (two_way := _TWO_WAYS.fullmatch(cell)) else None
        if mark and mark not in self.decimal + self.thousands:
            raise InputError(
                f'is ambiguous, as "{mark}" may mark decimals or thousands: save the file without thousands marks, '
                "and with decimal points"
            )
        if not (mark and mark in self.decimal) and (grouped := _GROUPED.fullmatch(cell)):
            cell = cell.replace(grouped["group"], "")
        elif not _PLAIN.fullmatch(cell):
            raise InputError("is not a number")
        return float(cell.replace(",", ".").lower().replace("d", "e"))


def notations(columns: Iterable[Iterable[str]], delimiter: str) -> list[Notation]:
    """Each column's notation: by its own cells or, where those leave it open, by the other columns'."""
    shown = [set(islice(filter(None, map(_decimal_mark, cells)), _PROOFS)) for cells in columns]
    overall = set().union(*shown)
    # With nothing to go by: semicolons are what spreadsheets separate with where the comma is decimal.
    fallback = Notation(".," if delimiter == ";" else ".")

    def notation(marks: set[str]) -> Notation:
        if len(marks) != 1:
            return Notation(".,") if marks else fallback
        (mark,) = marks
        return Notation(mark, _OTHER[mark])

    return [notation(marks or overall) for marks in shown]


def _decimal_mark(cell: str) -> str | None:
    """The decimal mark that this cell proves, if any."""
    cell = _tidy(cell)
    if _TWO_WAYS.fullmatch(cell):
        return None
    if grouped := _GROUPED.fullmatch(cell):
        if grouped["group"] in _OTHER:
            return _OTHER[grouped["group"]]
    elif not _PLAIN.fullmatch(cell):
        return None
    return "." if "." in cell else "," if "," in cell else None


def _tidy(cell: str) -> str:
    """With ASCII digits and spaces, and any kind of minus as a hyphen in front."""
    cell = cell.strip()
    if not cell.isascii():
        # Superscripts stay as they are: 10³ is not 103.
        cell = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell)
        cell = cell.replace("−", "-").replace("–", "-")
    if cell.startswith("(") and cell.endswith(")"):
        return "-" + cell[1:-1]
    return "-" + cell[:-1] if cell.endswith("-") else cell

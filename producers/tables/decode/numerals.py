"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

from koopstream.errors import InputError

_EXCUSE = re.compile(  # what loggers and historians write in place of a reading
    r"unavailable|unknown|undefined|undef|invalid|bad(?: input| data| value| quality)?|err|error|fail(?:ed|ure)?|fault"
    r"|offline|empty|void|n\.?d\.?|no[ _]?(?:data|value|signal|reading|sample|result)|disconnected"
    r"|not[ _](?:available|connect(?:ed)?)|(?:i/o )?time ?out|(?:comm|calc) fail(?:ed|ure)?|over(?:load|range|flow)"
    r"|under(?:range|flow)|out of (?:range|serv(?:ice)?)|[-+]?over|burnout",
    re.IGNORECASE,
)
_MISSING = re.compile(
    r"|[-–—?*._]+|n/?a|n\.a\.|#[A-Z/0]+[!?]?|#+|null|none|nil|nat|<na>|missing|\\N"
    rf"|[-+]?(?:[qs]?nan(?:\(\w*\))?|inf(?:inity)?|∞|1\.#[A-Z]+0*)|{_EXCUSE.pattern}",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"[-+]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eEdD][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<group>[.,' ’])\d{3}(?:(?P=group)\d{3})*(?:(?!(?P=group))[.,]\d+)?")
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 and 1.234
_PROOFS = 20  # cells that settle a column's decimal mark
_OTHER = {".": ",", ",": "."}
SWITCH_STATES = {
    **dict.fromkeys(("on", "true", "yes", "open", "wahr", "vrai"), 1.0),
    **dict.fromkeys(("off", "false", "no", "closed", "falsch", "faux"), 0.0),
}


def is_missing(cell: str) -> bool:
    """Whether a stripped cell is one of the ways to write "no value"."""
    return _MISSING.fullmatch(cell) is not None


def is_excuse(cell: str) -> bool:
    """Whether a cell is one of the words for "no value" that may as well be a column's name, such as "error"."""
    return _EXCUSE.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    """Whether a cell has letters and no digit, so that it is no mistyped number."""
    return not any(map(str.isdigit, cell)) and any(map(str.isalpha, cell))


def is_switch(cells: Iterable[str]) -> bool:
    """Whether a column holds nothing but the states of a switch, such as on and off, and missing values."""
    filled = {cell.casefold() for cell in set(cells) if not is_missing(cell)}
    return bool(filled & SWITCH_STATES.keys()) and not filled - SWITCH_STATES.keys() - {"0", "1"}


def is_number(cell: str) -> bool:
    cell = _tidy(cell)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


@dataclass(frozen=True)
class Notation:
    """What a column means by 1.234 and 1,234. Every other number can be read in only one way."""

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
            remedy = ": if it stands for no value, name it with --missing" if is_word(cell) else ""
            raise InputError(f"is not a number{remedy}")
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

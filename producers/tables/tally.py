"""The count of what was read from a table, and of what was set aside or repaired."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from producers.tables.source import Note, Rows, counted, listed, quoted

# By its name in the JSON, how the log words each count.
_BREAKS = {
    "gaps": "gaps in time",
    "new_episodes": "new episodes",
    "steps_back": "steps back in time",
    "short_steps": "steps shorter than dt",
}
_REPAIRS = {
    "bad_lines": "bad lines skipped",
    "footer_rows": "last rows left out, as totals or remarks",
    "duplicate_rows": "rows logged twice, and read once",
    "coded_values": "codes taken for no value",
    "retimed_rows": "rows taken to be dt apart, in spite of their stamps",
    "unknown_readings": "readings left out, of sensors that are no channels",
    "glitches_before_resampling": "bad readings left out before resampling",
    "resampled_rows": "rows after resampling",
}
_EXAMPLES = 3


@dataclass
class Tally:
    """Tallies of consecutive pieces of a table add up to that of the whole."""

    events: Counter[str] = field(default_factory=Counter)  # by the names that `counts` gives
    missing: Counter[int] = field(default_factory=Counter)  # values, by the channel
    given: int = 0  # the rows that were handed on
    bad_lines: list[str] = field(default_factory=list)  # what is wrong with the first few
    footers: list[str] = field(default_factory=list)  # how the first few start

    @property
    def rows(self) -> int:
        return self.events["rows"]

    def add(self, other: "Tally") -> None:
        self.events += other.events
        self.missing += other.missing
        self.given += other.given
        self.bad_lines = (self.bad_lines + other.bad_lines)[:_EXAMPLES]
        self.footers = (self.footers + other.footers)[:_EXAMPLES]

    def add_faults(self, rows: Rows) -> None:
        """Count the lines among these rows that are no samples."""
        for _, (kind, message) in sorted(rows.faults.items()):
            self.events[{"bad": "bad_lines", "footer": "footer_rows", "header": "new_episodes"}[kind]] += 1
            examples = self.bad_lines if kind == "bad" else self.footers
            if message and len(examples) < _EXAMPLES:
                examples.append(message)

    def take(self) -> "Tally":
        """What has been counted so far. This tally starts again from nothing."""
        taken = Tally(self.events, self.missing, self.given, self.bad_lines, self.footers)
        self.events, self.missing, self.given, self.bad_lines, self.footers = Counter(), Counter(), 0, [], []
        return taken

    def counts(self) -> dict[str, int]:
        return {name: self.events[name] for name in ("rows", "incomplete_rows", *_BREAKS, *_REPAIRS)}

    def summary(self) -> str:
        events, text = self.events, counted(self.rows, "row")
        if events["incomplete_rows"]:
            text += f", of which {events['incomplete_rows']:,} skipped for a missing value in learning K"
        if causes := [f"{words} ({events[name]:,})" for name, words in _BREAKS.items() if events[name]]:
            text += f"; no pair across {', '.join(causes)}"
        examples = {"footer_rows": "".join(f": {quoted(label)}" for label in self.footers[:1])}
        repairs = (name for name in _REPAIRS if events[name])
        return text + "".join(f"; {_REPAIRS[name]} ({events[name]:,}{examples.get(name, '')})" for name in repairs)

    def warnings(self, channels: Sequence[str]) -> list[Note]:
        found, events, rows = [], self.events, self.given
        # Where all channels fail together, none of them is to blame.
        shared = min(self.missing.values()) if len(self.missing) == len(channels) else 0
        sparse = [channels[at] for at, count in self.missing.most_common() if count - shared > max(5, 0.1 * rows)]
        if sparse:
            found.append(
                f"{max(self.missing.values()) / rows:.0%} of the rows are lost to K for missing values in "
                f"{listed(sparse)}: choose the other channels with --columns or, if the rates differ, give --resample"
            )
        elif shared > max(5, 0.4 * rows) and len(channels) > 1:
            found.append("many rows lack a value: if the channels are sampled at different times, give --resample")
        if events["gaps"] + events["short_steps"] > max(5, 0.4 * rows):
            found.append(
                "many rows are not one dt apart, and give no pair: if the rate changes, select with --rows or give "
                "--resample"
            )
        if events["steps_back"] > max(5, 0.4 * rows):
            found.append("the rows are not in order of time, and give few pairs: sort them")
        if events["bad_lines"]:
            found.append(f"skipped {counted(events['bad_lines'], 'bad line')}; the first is {self.bad_lines[0]}")
        return [(logging.WARNING, text) for text in found]

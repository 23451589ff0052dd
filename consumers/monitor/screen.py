"""The board as a table that fits the terminal. Every cell is a `Text`, so that no name is read as markup."""

import math
from collections import deque
from collections.abc import Iterator
from datetime import datetime
from itertools import islice

from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from consumers import wording
from consumers.status_store import StatusStore, StreamState
from koopstream.text import printable

# Each column has two cells: one above the other, or side by side where the terminal is wide.
_HEADINGS = (
    ("stream", "state"),
    ("pairs", "per s"),
    ("mse", "persist"),
    ("cover", "radius"),
    ("strongest mode", "next mode"),
    ("ms to K", "to forecast"),
)
_WIDE = 160  # columns
_GAP = 2
_SHORTEST_NAME = 12
_MOST_NOTES = 6  # lines below the table
_BARS = "▁▂▃▄▅▆▇█"
_TREND_POINTS, _TREND_PERIOD = 10, 2.0  # seconds
_STYLES = {"live": "green", "warming up": "cyan", "ended": "dim", "stale": "bold yellow", "absent": "dim"}


class Screen:
    def __init__(self, console: Console, address: str) -> None:
        self._console, self._address = console, address
        self._trends: dict[str, deque[tuple[float, float]]] = {}  # (when, log₁₀ mse)

    def draw(self, store: StatusStore, streams: list[StreamState], now: float) -> Group:
        """`streams` are those that pass the filter, worst first."""
        self._trends = {state.name: self._trend(state) for state in streams}
        width, height = self._console.size
        lines_each = 1 if width >= _WIDE else 2
        room = height - 5 - lines_each  # less the title, two blank lines, the last line, the cursor's, and the headings
        wrapped = (note.wrap(self._console, width) for state in streams for note in _notes(state, now))
        notes = list(islice((line for lines in wrapped for line in lines[:2]), max(0, min(_MOST_NOTES, room // 3))))
        shown = streams[: max(1, (room - len(notes)) // lines_each)]
        parts: list[Text | Table] = [self._title(store, now)]
        if shown:
            parts += [Text(), self._table(shown, now, width, lines_each), Text(), *notes]
        parts.append(Text(_footer(store, len(streams), len(shown)), style="dim"))
        for part in parts:
            if isinstance(part, Text):
                part.no_wrap, part.overflow = True, "ellipsis"
        return Group(*parts)

    def _title(self, store: StatusStore, now: float) -> Text:
        predictor = store.predictor(now)
        return Text.assemble(
            ("koopstream", "bold"),
            "  learner ",
            ("awaited" if store.learner == "absent" else store.learner, _STYLES[store.learner]),
            "  predictor ",
            ("not heard" if predictor == "absent" else predictor, _STYLES[predictor]),
            (f"  {printable(self._address)}", "dim"),
        )

    def _table(self, streams: list[StreamState], now: float, width: int, lines_each: int) -> Table:
        rows = [[(Text(top), Text(bottom)) for top, bottom in _HEADINGS], *(_cells(state, now) for state in streams)]
        least = min(_SHORTEST_NAME, max(cell.cell_len for row in rows for cell in row[0]))
        if not self._console.options.ascii_only:
            bars = ["mse trend", *(_bars(self._trends[state.name]) for state in streams)]
            with_trend = [
                [*row[:3], (Text(bar, "cyan" if index else ""), Text()), *row[3:]]
                for index, (row, bar) in enumerate(zip(rows, bars, strict=True))
            ]
            if _name_room(_arranged(with_trend, lines_each), width) >= least:
                rows = with_trend
        headings, *cells = _arranged(rows, lines_each)
        table = Table(box=None, padding=(0, _GAP, 0, 0), pad_edge=False, header_style="bold")
        name_room = max(least, _name_room([headings, *cells], width))
        table.add_column(headings[0], no_wrap=True, max_width=name_room)
        for heading in headings[1:]:
            table.add_column(heading, justify="right", no_wrap=True)
        for row in cells:
            table.add_row(*row)
        return table

    def _trend(self, state: StreamState) -> deque[tuple[float, float]]:
        trend = self._trends.get(state.name) or deque(maxlen=_TREND_POINTS)
        mse = state.scores.mse
        if mse and 0 < mse < math.inf and (not trend or state.report_at - trend[-1][0] >= _TREND_PERIOD):
            trend.append((state.report_at, math.log10(mse)))
        return trend


def _cells(state: StreamState, now: float) -> list[tuple[Text, Text]]:
    scores, health = state.scores, state.health(now)
    condition = Text(health, _STYLES[health])
    if state.fresh_alarm(now):
        condition = Text(" ").join([Text("ALARM", "bold red"), *([condition] if health in ("stale", "ended") else [])])
    outdated = "dim" if state.predictor(now) == "stale" else ""
    first, second, *_ = *wording.modes(state), wording.UNKNOWN, ""
    return [
        (Text(printable(state.name), "bold"), condition),
        (Text(wording.count(state.pairs)), Text(wording.rate(state.rate(now)))),
        (Text(wording.figure(scores.mse), outdated), Text(wording.figure(scores.persistence_mse), outdated)),
        (
            Text(wording.percent(scores.coverage), outdated),
            Text(wording.radius(state.report.spectral_radius if state.report else None), outdated),
        ),
        (Text(first, outdated), Text(second, outdated)),
        (
            Text(wording.latency(state.learn_latency)),
            Text("stale", _STYLES["stale"]) if outdated else Text(wording.latency(state.forecast_latency)),
        ),
    ]


def _arranged(rows: list[list[tuple[Text, Text]]], lines_each: int) -> list[list[Text]]:
    if lines_each == 2:
        return [[Text("\n").join(pair) for pair in row] for row in rows]
    headed = [bool(heading) for pair in rows[0] for heading in pair]
    flat = ([cell for pair in row for cell in pair] for row in rows)
    return [[cell for cell, kept in zip(row, headed, strict=True) if kept] for row in flat]


def _name_room(rows: list[list[Text]], width: int) -> int:
    """Figures are never cut short: the names get what is left."""
    columns = list(zip(*rows, strict=True))[1:]
    return width - sum(
        _GAP + max(len(line) for cell in column for line in cell.plain.split("\n")) for column in columns
    )


def _bars(trend: deque[tuple[float, float]]) -> str:
    """On a log scale of at least one decade, so that a steady error looks steady."""
    levels = [level for _, level in trend]
    if len(levels) < 2:
        return ""
    low = min(levels)
    span = max(max(levels) - low, 1.0)
    return "".join(_BARS[round((level - low) / span * (len(_BARS) - 1))] for level in levels)


def _notes(state: StreamState, now: float) -> Iterator[Text]:
    name = printable(state.name)
    name = name if len(name) <= 24 else f"{name[:21]}..."
    for alarm in {alarm.kind: alarm for alarm in state.alarms}.values():  # the latest of each kind
        said = printable(f"{name}: {datetime.fromtimestamp(alarm.raised):%H:%M:%S} {alarm.kind}: {alarm.message}")
        yield Text(said, "red" if alarm.active else "dim")
    if losses := wording.losses(state):
        yield Text(f"{name}: {', '.join(losses)}", "yellow")
    for note in state.notes:
        yield Text(f"{name}: {printable(note)}", "yellow")


def _footer(store: StatusStore, matching: int, shown: int) -> str:
    total = len(store.streams)
    if not total:
        return "waiting for a producer" if store.learner == "live" else "waiting for a learner: koopstream learn"
    if shown == total and not any(state.report for state in store.streams.values()):
        return "Errors, modes and alarms need a predictor: koopstream predict"
    if shown == total:
        return "persist: mse of holding the last value.  mode: with damping.  ms: p50/p99/max"
    filtered = f", {total - matching:,} filtered out" if matching < total else "; narrow with --filter"
    return f"{shown:,} of {total:,} streams, worst first: {matching - shown:,} more not shown{filtered}"

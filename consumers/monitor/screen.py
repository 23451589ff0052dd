"""The monitor on a terminal: the alarms, then tables of the oscillations, the forecasts and the machinery."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice

from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from consumers import wording
from consumers.alarm_log import StreamAlarm, most_severe_first
from consumers.monitor import columns
from consumers.monitor.columns import STYLES, Column, shortened
from consumers.report import SHRUNK
from consumers.status_store import StatusStore, StreamState
from koopstream.text import printable

_WIDE = 160  # characters from which the three tables become one, if that is needed to show more streams
_GAP = 2
_SHORTEST_NAME, _LONGEST_NAME = 12, 24  # in a table; in a sentence
_MOST_NOTE_LINES = 6
_MOST_OSCILLATIONS = 6  # of one stream
_BARS = "▁▂▃▄▅▆▇█"
_TREND_POINTS, _TREND_PERIOD = 9, 2.0  # seconds

Rows = list[tuple[str, list[Text]]]  # each a stream's name and its cells


class Screen:
    """Draws what fits the console. It remembers the recent errors of K, for their trend."""

    def __init__(self, console: Console, address: str) -> None:
        self._console, self._address = console, address
        self._trends: dict[str, deque[tuple[float, float]]] = {}  # (when, log₁₀ mse)

    def draw(self, store: StatusStore, streams: list[StreamState], now: float) -> Group:
        """`streams` are those that pass the filter, worst first."""
        self._trends = {state.name: self._trend(state) for state in streams}
        room = self._console.height - 3  # without the title, the footer and the cursor's line
        parts: list[Text | Table] = [self._title(store, now)]
        shown = 0
        if streams:
            alarms = self._alarm_lines(store, streams, max(1, room // 4))
            notes = self._lines(_notes(streams), min(_MOST_NOTE_LINES, (room - len(alarms) - 6) // 4))
            room -= len(alarms) + len(notes)
            # Blank lines go between the parts only if that leaves out no stream.
            gap: list[Text | Table] = [Text()] if room >= 3 * (len(streams) + 1) + 5 else []
            room -= 2 * len(gap)
            tables, shown = self._tables(streams, now, room, len(gap))
            parts += [*gap, *alarms, *(part for table in tables for part in (*gap, table)), *gap, *notes]
        parts.append(Text(_footer(store, len(streams), shown), style="dim"))
        for part in parts:
            if isinstance(part, Text):
                part.no_wrap, part.overflow = True, "ellipsis"
        return Group(*parts)

    def _title(self, store: StatusStore, now: float) -> Text:
        predictor = store.predictor(now)
        return Text.assemble(
            ("koopstream", "bold"),
            "  learner ",
            ("awaited" if store.learner == "absent" else store.learner, STYLES[store.learner]),
            "  predictor ",
            ("not heard" if predictor == "absent" else predictor, STYLES[predictor]),
            (f"  {printable(self._address)}", "dim"),
        )

    def _alarm_lines(self, store: StatusStore, streams: list[StreamState], most: int) -> list[Text]:
        active = [*store.pipeline_alarms.active, *(alarm for state in streams for alarm in state.active_alarms)]
        sentences = [_alarm_sentence(alarm) for alarm in most_severe_first(active)[:most]]
        if not active:
            cleared = [alarm for state in streams for alarm in state.alarms]
            last = max(cleared, key=lambda alarm: alarm.cleared or 0.0, default=None)
            line = Text.assemble(("Alarms", "bold"), "  ", ("none", "green"))
            return [line + Text.assemble(". Last cleared: ", _alarm_sentence(last), style="dim") if last else line]
        if len(active) > most > 1:
            return [*sentences[:-1], Text(f"and {len(active) - most + 1:,} more active alarms", "bold")]
        for whole in range(len(sentences), 0, -1):  # the most severe are the last to be cut short
            lines = [*self._lines(iter(sentences[:whole]), most + 1), *sentences[whole:]]
            if len(lines) <= most:
                return lines
        return sentences

    def _lines(self, sentences: Iterator[Text], most: int) -> list[Text]:
        wrapped = (sentence.wrap(self._console, self._console.width) for sentence in sentences)
        return list(islice((line for lines in wrapped for line in lines[:3]), max(0, most)))

    def _tables(self, streams: list[StreamState], now: float, room: int, gap: int) -> tuple[list[Table], int]:
        """The tables that fit into `room` lines, with `gap` lines above each, and how many streams they show."""
        stacked_room = room - 3 * (1 + gap)
        side_by_side = 3 * len(streams) > stacked_room and self._console.width >= _WIDE
        shown = streams[: max(1, room - 1 - gap if side_by_side else stacked_room // 3)]
        most = 1 if side_by_side else min(max(1, stacked_room // len(shown) - 2), _MOST_OSCILLATIONS)
        oscillations = [
            ("" if row else state.name, cells)
            for state in shown
            for row, cells in enumerate(columns.oscillation_rows(state, now, most))
        ]
        forecasts = [(state.name, columns.forecast_row(state, now, self._bars(state))) for state in shown]
        machinery = [(state.name, columns.machinery_row(state, now)) for state in shown]
        if side_by_side:
            joined = zip(oscillations, forecasts, machinery, strict=True)
            rows = [(first[0], [*first[1], *second[1], *third[1]]) for first, second, third in joined]
            layout = (*columns.OSCILLATIONS, *columns.FORECASTS, *columns.MACHINERY)
            return [self._table("stream", layout, rows)], len(shown)
        return [
            self._table("Oscillations", columns.OSCILLATIONS, oscillations),
            self._table("Forecasts", columns.FORECASTS, forecasts),
            self._table("Machinery", columns.MACHINERY, machinery),
        ], len(shown)

    def _table(self, title: str, layout: Sequence[Column], rows: Rows) -> Table:
        """Figures are never cut short. A spare column that does not fit is left out, and the names get the rest."""
        widths: dict[int, int] = {}
        for index, column in sorted(enumerate(layout), key=lambda item: item[1].spare):
            width = _GAP + max(len(column.heading), *(cells[index].cell_len for _, cells in rows))
            if not column.spare or _SHORTEST_NAME + sum(widths.values()) + width <= self._console.width:
                widths[index] = width
        widths = dict(sorted(widths.items()))
        table = Table(box=None, padding=(0, _GAP, 0, 0), pad_edge=False, header_style="dim")
        name_room = max(_SHORTEST_NAME, self._console.width - sum(widths.values()))
        table.add_column(
            title, header_style="not dim bold", no_wrap=True, min_width=_SHORTEST_NAME, max_width=name_room
        )
        for index in widths:
            table.add_column(layout[index].heading, justify="left" if layout[index].words else "right", no_wrap=True)
        for name, cells in rows:
            table.add_row(Text(printable(name)), *(cells[index] for index in widths))
        return table

    def _trend(self, state: StreamState) -> deque[tuple[float, float]]:
        trend = self._trends.get(state.name) or deque(maxlen=_TREND_POINTS)
        mse = state.report.k_mse if state.report else None
        if mse and 0 < mse < math.inf and (not trend or state.report_at - trend[-1][0] >= _TREND_PERIOD):
            trend.append((state.report_at, math.log10(mse)))
        return trend

    def _bars(self, state: StreamState) -> str:
        """On a log scale of at least one decade, so that a steady error looks steady."""
        levels = [level for _, level in self._trends[state.name]]
        if len(levels) < 2 or self._console.options.ascii_only:
            return ""
        low = min(levels)
        span = max(max(levels) - low, 1.0)
        return "".join(_BARS[round((level - low) / span * (len(_BARS) - 1))] for level in levels)


def _alarm_sentence(alarm: StreamAlarm) -> Text:
    name = shortened(alarm.stream or wording.PIPELINE, _LONGEST_NAME)
    if not alarm.active:
        return Text(f"{name}: {printable(alarm.cleared_message or alarm.message)}")
    since = "" if (time := wording.sample_time(alarm.time)) == wording.UNKNOWN else f" (since {time})"
    severity, id = (alarm.severity.upper(), STYLES[alarm.severity]), (f" [{printable(alarm.id)}]", "dim")
    return Text.assemble(severity, f" {name}: {printable(alarm.message)}{since}", id)


def _notes(streams: list[StreamState]) -> Iterator[Text]:
    if any(state.report and state.report.shrunk for state in streams):
        yield Text(SHRUNK, "yellow")
    for state in streams:
        losses = ", ".join(wording.losses(state))
        for note in [losses, *state.notes] if losses else state.notes:
            if note != SHRUNK:
                yield Text(f"{shortened(state.name, _LONGEST_NAME)}: {printable(note)}", "yellow")


def _footer(store: StatusStore, matching: int, shown: int) -> str:
    total = len(store.streams)
    if not total:
        return "waiting for a producer" if store.learner == "live" else "waiting for a learner: koopstream learn"
    if shown == total and not any(state.report for state in store.streams.values()):
        return "Oscillations and forecasts need a predictor: koopstream predict"
    if shown == total:
        return "Persistence holds the last value. Times in ms are p50/p99/max."
    filtered = f", {total - matching:,} filtered out" if matching < total else "; narrow with --filter"
    return f"{shown:,} of {total:,} streams, worst first: {matching - shown:,} more not shown{filtered}"

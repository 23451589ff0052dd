"""What the log says about how a table is understood."""

import logging

import numpy as np

from producers.tables.options import TableOptions
from producers.tables.shape.shaped import Shaped
from producers.tables.source import Kind, Note, Source, counted, listed, quoted
from producers.tables.tally import Tally


def opening_notes(source: Source, shaped: Shaped, options: TableOptions) -> list[Note]:
    roles, pivot = shaped.roles, shaped.pivot
    remarks = ["; ".join(_facts(source, shaped, options) + source.notes)]
    remarks += [f"left out {_names(found)}: {reason}" for reason, found in roles.left_out.items()]
    if pivot and pivot.left_out:
        remarks.append(f"left out {_names(pivot.left_out)}: too few readings (--columns keeps a sensor)")
    doubts = [*source.doubts, *roles.doubts(), *shaped.clock.doubts]
    varied = [at for at, cells in source.columns.labels.items() if len(set(cells[:50])) > 1]
    if shaped.clock.grouped and varied and not pivot and options.dt is None:
        name = quoted(roles.names[varied[0]])
        doubts.append(f"rows that share a stamp are taken as one after the other: if {name} names sensors, give --long")
    codes = shaped.codes.found
    if coded := [f"{codes[at]:.10g} in {quoted(shaped.channels[at])}" for at in np.flatnonzero(~np.isnan(codes))]:
        doubts.append(f"taken as codes for no value: {listed(coded)}; to name the codes yourself, give --missing")
    if pivot and pivot.mixed and options.resample is None:
        doubts.append(
            f"the sensors' rates differ, so all are resampled to {shaped.resample:.6g} s: --resample sets that"
        )
    return [(logging.INFO, text) for text in remarks] + [(logging.WARNING, text) for text in doubts]


def closing_notes(source: Source, shaped: Shaped, tally: Tally) -> list[Note]:
    """The warnings that only the whole table gives cause for."""
    notes, roles = tally.warnings(shaped.channels), shaped.roles
    texts = [name for name, kind in zip(roles.names, source.columns.kinds, strict=True) if kind is Kind.TEXT]
    if tally.events["steps_back"] and texts and not shaped.pivot and roles.selection.episode is None:
        doubt = f"the time starts again: if {quoted(texts[0])} names different sensors, rather than runs, give --long"
        notes.append((logging.WARNING, doubt))
    if tally.events["unknown_readings"]:
        notes.append(
            (logging.WARNING, "sensors that the first rows did not show are left out: name all with --columns")
        )
    return notes


def _facts(source: Source, shaped: Shaped, options: TableOptions) -> list[str]:
    roles, clock, selection = shaped.roles, shaped.clock, shaped.roles.selection
    facts = [f"{counted(len(shaped.channels), 'channel')} ({listed(shaped.channels)})"]
    if selection.tag is not None:
        facts.append(f"a row for each reading, of the sensor in {quoted(roles.names[selection.tag])}")
    stamps = (", " if len(selection.time) > 2 else " and ").join(quoted(roles.names[at]) for at in selection.time)
    if roles.counts_rows:
        facts.append(f"row numbers in {stamps}")
    else:
        facts.append(f"time from {stamps} {clock.remark}".strip().replace(" , ", ", ") if stamps else "no time column")
    if shaped.reversed:
        facts.append("newest row first, so read from the end")
    if shaped.resample:
        facts.append(f"resampled to dt = {shaped.resample:.6g} s")
    elif clock.dt:
        declared = options.dt is None and clock.dt == source.columns.dt and (roles.counts_rows or not stamps)
        facts.append(f"dt = {clock.dt:.6g} s" + ", as the file declares" * declared)
    else:
        facts.append("dt unknown (give --dt for results in seconds)")
    if selection.episode is not None:
        facts.append(f"episodes from {quoted(roles.names[selection.episode])}")
    return facts


def _names(found: list[str]) -> str:
    return listed([quoted(name) for name in found], 20)

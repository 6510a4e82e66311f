"""Define `read_events`, which turns tables into checked event sequences."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

from torchrem.data.events import EventData
from torchrem.data.files.folder import open_folder
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report
from torchrem.data.reader.assemble import assemble
from torchrem.data.reader.marks import with_notes
from torchrem.errors import DataError, warn

if TYPE_CHECKING:
    from datetime import date

    from pandas import DataFrame

    Source: TypeAlias = str | PathLike[str] | DataFrame


def read_events(
    events: Source,
    *,
    actors: Source | None = None,
    dyads: Source | Sequence[Source] | Mapping[str, Source] | None = None,
    sequences: Source | None = None,
    contexts: Source | None = None,
    gaps: Source | Sequence[Sequence[Any]] | None = None,
    columns: Mapping[str, Any] | None = None,
    ignore: str | Sequence[str] | None = None,
    levels: Mapping[str, str | Sequence[object]] | None = None,
    broadcast: str | int | None = None,
    several_receivers: str | None = None,
    start: float | str | date | None = None,
    end: float | str | date | None = None,
    history: int | Mapping[str, int] = 0,
    time_unit: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    rollover: str | None = None,
    drop: str | Sequence[str] | None = None,
    ties: str = "simultaneous",
    directed: bool = True,
    typed: bool = False,
    self_events: bool = False,
    durations: bool = False,
    scored: str | Sequence[str] | None = None,
    risk_set: Source = "full",
    waves: bool | str | Sequence[str] | None = None,
    symmetric: bool | str | Sequence[str] = False,
    missing: str = "error",
    decimal: str | None = None,
    encoding: str | None = None,
    limits: Mapping[str, float] | None = None,
    marks: str | Sequence[str | Mapping[str, Any]] | Mapping[str, Any] | None = None,
    embed: Mapping[str, str | PathLike[str]] | None = None,
    turns: bool = False,
) -> EventData:
    """Read event sequences from DataFrames or files, and check them.

    A table is a DataFrame (pandas, polars or Arrow), a file (`book.xlsx#sheet` picks a sheet or an
    R object), or a folder or glob with a file for each sequence. Without a `sequence` column, a
    side table's rows hold for every sequence.

    Args:
        events: `sender`, `receiver`; optional `time`, `sequence`, `context`, `type`, `weight`.
            It may also be a folder that holds `events.csv` and the other tables by their names.
        actors: `actor`, attributes; optional `sequence`, `time`, `enter`, `exit`, `sends`,
            `receives`. An actor who returns has several spells, or `time` and `present`.
        dyads: `sender`, `receiver`, covariates; optional `sequence`, `time`. Also a matrix, a
            list of tables, or a mapping from a covariate's name to its table.
        sequences: `sequence`, covariates; optional `start`, `end`.
        contexts: `time`, `context`; optional `sequence`.
        gaps: when nobody watched: `start`, `end`; optional `sequence`. Also a list of such pairs.
        columns: your header for each role, `{"sender": "send_col"}`, or for one table,
            `{"dyads": {"sender": "ego"}}`. None in place of a header turns the role off. A number
            is a column's place, from 0. The role "date" names dates that belong to times of day.
        ignore: columns to leave out: "age" in any table, "actors.age" in one.
        levels: columns to read as text, each with its levels (the reference first) or "sorted".
            They are named as in `ignore`.
        broadcast: the receiver's label that means everyone.
        several_receivers: "split" makes an event for each receiver, "broadcast" one event to all,
            and "set" one event to just these. "none" says that no cell is a list.
        start: when the window of every sequence opens.
        end: when it closes.
        history: how many leading events are history only, in all sequences or by label.
        time_unit: the unit to count dates and clock readings in, or the name of the numbers' unit.
        time_format: "day_first", "month_first", "year_first", "mm:ss", "hh:mm" or a `strptime`
            pattern; or, for numbers that stand for dates, "unix", "unix_ms" or "excel".
        time_zone: that of dates which name none, such as "Europe/Berlin". Summer time then counts.
        rollover: where times of day start again, in the order of the rows: "midnight", "12h" for a
            clock without am and pm, or "none".
        drop: the events to leave out, of "self", "incomplete" and "duplicate".
        ties: "simultaneous", or "ordered" to take events with one time in the order of the rows.
        directed: whether an event has a direction.
        typed: whether an event's type is predicted along with its pair.
        self_events: whether an actor may address themself.
        durations: whether events last. They then have an `end` or a `duration`.
        scored: the types of event to model. The others serve as history only.
        risk_set: "full", "observed", "two_mode", or a table of pairs: `sender`, `receiver`;
            optional `allowed`, `time`, `sequence`.
        waves: the pair covariates whose table lists the whole network at each of its times, True
            for all, or False for none.
        symmetric: the pair covariates that hold for both orders of a pair, or True for all.
        missing: for a missing covariate, an "error" once a term needs it, "drop" its sequence, or
            fill in the "mean".
        decimal: the decimal mark, "." or ",", where the numbers do not show it.
        encoding: the encoding of text files that are not Unicode.
        limits: other limits on "bytes", "cells", "columns" or "actors".
        marks: what each event carries: columns of numbers, levels or lists. A mapping gives each
            name a column, an array with a row for each row of `events`, or a .npy file of one.
        embed: for marks of text, the model that turns them into vectors: a name on the Hugging
            Face hub, or a folder. It needs the extra "text".
        turns: read a record of speakers alone, such as a table, subtitles or a WhatsApp export.
            An event is then the floor's passing to the next speaker, and has the marks of the turn
            that it ends. A run of one speaker is one turn, unless `self_events` is true.

    Raises:
        DataError: with every problem found, each with its file, row and remedy.

    Examples:
        >>> read_events(events, actors=actors, time_unit="minutes")
        EventData(1 sequences, 3 events)
    """
    keywords = dict(locals())
    del keywords["events"]
    report = Report()
    data = read_with(report, events, keywords)
    warn(*report.warnings)
    return data


def read_with(report: Report, events: object, keywords: Mapping[str, Any]) -> EventData:
    """Read as `read_events` does, and keep the problems and notes in `report`."""
    data = _attempt(report, events, keywords)
    if data is None and report.guessed:
        # A guess at the time must not stop what can be read without it. That reading then warns.
        plain = Report(may_guess=False)
        if (data := _attempt(plain, events, keywords)) is not None:
            vars(report).update(vars(plain))
    if data is None:
        raise DataError(report.summary())
    return data


def _attempt(report: Report, events: object, keywords: Mapping[str, Any]) -> EventData | None:
    try:
        with report.collecting():
            events, keywords = open_folder(events, keywords, report)
            zero = keywords.pop("time_zero", None)  # a written folder's times are numbers
            notes = keywords.pop("mark_notes", {})
            data = with_notes(assemble(events, ReadOptions(**keywords), report), notes)
            return replace(data, time_zero=zero) if data.time_zero is None else data
    except MemoryError:
        report.guessed = False
        report.problem(
            "The memory ran out while the tables were read. Allow more memory, or save just the "
            "columns that you need as Parquet, which takes far less to read than text."
        )
    return None

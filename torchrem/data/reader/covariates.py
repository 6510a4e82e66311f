"""Read the covariates of actors and of sequences, and deal with their missing values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import clean
from torchrem.data.cells.table import Table
from torchrem.data.cells.values import read_values
from torchrem.data.options import ReadOptions
from torchrem.data.problems import count, show
from torchrem.data.reader.members import Members
from torchrem.data.reader.presence import Spells
from torchrem.data.reader.state import Reader
from torchrem.data.reader.window import Windows
from torchrem.data.sequences import Covariate, Flags, Floats, Ints, first_alike
from torchrem.errors import listing


@dataclass
class CovariateColumn:
    """Hold one covariate for every sequence, and its levels if it is text."""

    parts: list[Covariate]
    levels: tuple[str, ...] | None = None

    @classmethod
    def split(
        cls,
        sequences: int,
        sequence: Ints,
        unit: Ints,
        time: Floats,
        value: Floats,
        levels: tuple[str, ...] | None = None,
    ) -> CovariateColumn:
        order = np.lexsort((time, unit, sequence))
        bounds = np.searchsorted(sequence[order], np.arange(sequences + 1)).tolist()
        unit, time, value = unit[order], time[order], value[order]
        cuts = map(slice, bounds[:-1], bounds[1:])
        return cls([Covariate(unit[cut], time[cut], value[cut]) for cut in cuts], levels)


def _differ(a: Floats, b: Floats) -> Flags:
    return (a != b) & ~(np.isnan(a) & np.isnan(b))


def without_repeats(
    reader: Reader, table: Table, rows: Ints, keys: tuple[np.ndarray, ...], value: Floats, why: str
) -> Flags:
    """Mark the first entry with each set of `keys`. Report a later one with another `value`."""
    first = first_alike(*keys)
    table.flag(reader.report, rows[_differ(value, value[first])], why)
    return first == np.arange(len(first))


def read_attributes(reader: Reader, spells: Spells, windows: Windows) -> dict[str, CovariateColumn]:
    """Read the actors' attributes. One may be empty while its actor is absent.

    With `missing="drop"`, mark the sequences that lack a value in `reader.dropped`.
    """
    members, options, report = reader.members, reader.options, reader.report
    if (table := reader.tables.actors) is None:
        return {}
    time = _row_times(reader, table, spells)
    first = first_alike(time, members.row_member)
    unique = first == np.arange(len(first))
    rows, member, time = members.rows[unique], members.row_member[unique], time[unique]
    earliest = np.full(len(members), np.inf)
    np.minimum.at(earliest, member, time)
    start, end = (edge[members.sequence[member]] for edge in (windows.start, windows.end))
    # An actor whose first row comes too late gets a row from the outset, with no value.
    early = spells.stays(member, start, np.minimum(time, np.nextafter(end, np.inf)))
    late = np.flatnonzero((earliest[member] == time) & early)
    rows, member = np.append(rows, rows[late]), np.append(member, member[late])
    time = np.append(time, np.full(len(late), -np.inf))
    order, until = np.lexsort((time, member)), np.empty(len(time))
    until[order] = np.where(
        np.diff(member[order], append=-1) == 0, np.roll(time[order], -1), np.inf
    )
    needed = spells.stays(member, np.maximum(time, np.append(start, start[late])), until)
    sequence = members.sequence[member]
    attributes = {}
    for name, column in table.columns.items():
        with report.collecting():
            numbers, levels = read_values(table, name, column, options, report)
            table.flag(
                report,
                members.rows[_differ(numbers[members.rows], numbers[members.rows[first]])],
                lambda row, name=name: (  # type: ignore[misc]
                    f"the actor {show(table.roles['actor'].iloc[row])} is listed again, with "
                    f"another {name!r}. Remove a row, or tell them apart by a 'sequence' or "
                    "'time' column."
                ),
            )
            value = numbers[rows]
            value[len(value) - len(late) :] = np.nan
            gaps = np.isnan(value) & needed
            if gaps.any() and options.missing == "drop":
                reader.dropped[sequence[gaps]] = True
            elif gaps.any():
                if options.missing == "mean" and levels is None:
                    value[gaps] = _means(value, member, members)[sequence[gaps]]
                    report.note(
                        f"{count(gaps.sum(), 'missing value')} of {name!r} became the mean of "
                        "the sequence's other actors."
                    )
                if (gaps := np.isnan(value) & needed).any():
                    unlisted = not gaps[: len(value) - len(late)].any()
                    _report_gaps(reader, table, name, rows[gaps], member[gaps], unlisted)
                    continue
            value[order] = _carried(value[order], member[order])
            unit = member - members.first[sequence]
            attributes[name] = CovariateColumn.split(
                len(reader.sequences), sequence, unit, time, value, levels
            )
    return attributes


def _row_times(reader: Reader, table: Table, spells: Spells) -> Floats:
    """Return (entries,) when each row takes effect: its time, or else a later spell's entry."""
    members = reader.members
    if "time" in table.roles:
        return reader.times(table)[members.rows]
    enter = reader.times(table, "enter")[members.rows]
    first = spells.enter[np.searchsorted(spells.member, members.row_member)]
    return np.where(enter > first, enter, -np.inf)


def _carried(value: Floats, member: Ints) -> Floats:
    """Fill NaNs, in order of member and time, with the member's last or next value, or 0."""
    if not np.isnan(value).any():
        return value
    filled = pd.Series(value).groupby(member).ffill().groupby(member).bfill()
    return np.array(filled.fillna(0.0), dtype=np.float64)


def _means(value: Floats, member: Ints, members: Members) -> Floats:
    """Return (sequences,) the mean over actors of each actor's mean; NaN if none has a value."""
    known = ~np.isnan(value)
    rows = np.bincount(member[known], minlength=len(members))
    weight, sequence = 1 / rows[member[known]], members.sequence[member[known]]
    actors = np.bincount(sequence, weight, len(members.sequences))
    total = np.bincount(sequence, weight * value[known], len(members.sequences))
    return total / np.where(actors > 0, actors, np.nan)


def _report_gaps(
    reader: Reader, table: Table, name: str, rows: Ints, member: Ints, early: bool
) -> None:
    members = reader.members
    names = dict.fromkeys(members.label(k) for k in member.tolist())
    place = (
        reader.sequences.mention(members.sequence[member[0]]) if "sequence" in table.roles else ""
    )
    when = " from the window's start until the time of their first row" if early else ""
    cell = clean(table.columns[name].iloc[rows[0]])
    literal = (
        f" If {cell!r} is a value, list it in levels=." if cell.isalpha() and not early else ""
    )
    reader.report.leave_out(
        "actors",
        name,
        f"{table.where(rows[0])}: {name!r} is missing for {listing(names, 10)}{when}"
        f"{f' (first{place})' if place else ''}. {_ways_out(reader.options)}{literal}",
    )


def _ways_out(options: ReadOptions) -> str:
    ways = 'Fill it in, or give missing="drop" to drop those sequences'
    if options.missing == "mean":
        return f"There is no mean to fill it with, since it is text or has no values. {ways}."
    return f'{ways}, missing="mean" to fill in the mean.'


def read_sequence_covariates(reader: Reader) -> list[dict[str, float | str]]:
    """Read each sequence's own covariates. Mark `reader.dropped` as `read_attributes` does."""
    sequences, options, report = reader.sequences, reader.options, reader.report
    covariates: list[dict[str, float | str]] = [{} for _ in sequences.labels]
    if (table := reader.tables.sequences) is None:
        return covariates
    index = sequences.column(table, report)
    table.flag(
        report,
        (first_alike(index) != np.arange(len(table))) & (index >= 0),
        lambda row: f"the sequence {sequences.labels[index[row]]!r} is listed again. Keep one row.",
    )
    for name, column in table.columns.items():
        with report.collecting():
            numbers, levels = read_values(table, name, column, options, report)
            gaps = np.isnan(numbers) & (index >= 0)
            if options.missing == "drop":
                reader.dropped[index[gaps]] = True
            elif gaps.any() and options.missing == "mean" and levels is None and not gaps.all():
                numbers[gaps] = np.nanmean(numbers)
                report.note(
                    f"{count(gaps.sum(), 'missing value')} of {name!r} became the mean of the "
                    "other sequences."
                )
            elif gaps.any():
                labels = listing((sequences.labels[k] for k in index[gaps]), 10)
                report.leave_out(
                    "sequences",
                    name,
                    f"{table.where(int(np.argmax(gaps)))}: {name!r} is missing for {labels}. "
                    f"{_ways_out(options)}",
                )
                continue
            for k, number in zip(index.tolist(), numbers.tolist(), strict=True):
                if k >= 0 and not np.isnan(number):
                    covariates[k][name] = number if levels is None else levels[int(number)]
    return covariates

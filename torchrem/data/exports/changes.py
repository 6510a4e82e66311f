"""Turn a grid of presence, a list of spells or of increments into a table of changes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchrem.data.cells.table import Table
from torchrem.data.cells.values import read_values
from torchrem.data.exports.grids import GRID
from torchrem.data.reader.state import Reader
from torchrem.data.sequences import ABSENT, first_alike


def as_changes(reader: Reader, table: Table) -> Table:
    """Return a side table in which each row gives the value that holds from its time on."""
    if table.export == GRID:
        # Whoever is away on a day is gone by its first moment, at which dated events lie.
        time, there = reader.times(table), table.roles["present"].to_numpy() == 1
        table.set_times("time", np.where(there, time, np.nextafter(time, -np.inf)))
    if (name := table.headers.get("increment")) in table.columns:
        _add_up(reader, table, str(name))
    return _with_ends(reader, table) if "end" in table.roles else table


def _unit(reader: Reader, table: Table) -> np.ndarray:
    """Number the rows by their sequence, and their actor or pair."""
    if table.kind == "actors":
        return first_alike(table.codes("sequence"), table.codes("actor"))
    return first_alike(table.codes("sequence"), *reader.ordered(*table.ends()))


def _add_up(reader: Reader, table: Table, name: str) -> None:
    """Replace each increment by its unit's total up to that time, as goldfish means it."""
    numbers, levels = read_values(table, name, table.columns[name], reader.options, reader.report)
    if levels is None and not np.isnan(numbers).any():
        keys = [_unit(reader, table), reader.times(table)]
        totals = pd.Series(numbers).groupby(keys).sum().groupby(level=0).cumsum()
        table.columns[name] = pd.Series(totals.loc[pd.MultiIndex.from_arrays(keys)].to_numpy())
        reader.report.note(f"The increments in {table.name} are added up, as {name!r}.")


def _with_ends(reader: Reader, table: Table) -> Table:
    """Add a row that takes a pair's value back after each spell, unless the next has begun."""
    time, unit = reader.times(table), _unit(reader, table)
    end = np.nan_to_num(reader.times(table, "end"), nan=np.inf, posinf=np.inf)
    table.flag(reader.report, end < time, "this spell ends before it starts. Correct the row.")
    order = np.lexsort((time, unit))
    reach = np.nextafter(pd.Series(end[order]).groupby(unit[order]).cummax().to_numpy(), np.inf)
    following = np.where(np.diff(unit[order], append=-1) == 0, np.roll(time[order], -1), np.inf)
    ends = reach < following
    longer = table.take(np.append(np.arange(len(table)), order[ends]))
    longer.set_times("time", np.append(time, reach[ends]))

    def closed(column: pd.Series, value: object) -> pd.Series:
        return pd.Series([*column.tolist(), *[value] * ends.sum()], dtype=object)

    if table.kind == "risk_set":
        longer.roles["allowed"] = closed(table.roles.get("allowed", pd.Series([1] * len(table))), 0)
        return longer
    for name, column in table.columns.items():
        levels = read_values(table, name, column, reader.options, reader.report).levels
        first = (reader.options.levels_of("dyads", name) or [ABSENT])[0]
        longer.columns[name] = closed(column, 0 if levels is None else first)
    return longer

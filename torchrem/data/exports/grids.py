"""Read a grid that says who is there on each day."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import key
from torchrem.data.cells.table import ROW_NAMES, Table
from torchrem.data.cells.time_columns import DAYS, STAMPS, looks_like
from torchrem.data.cells.values import yes_or_no
from torchrem.errors import DataError

GRID = "a grid of presence"
_DAYS = ("date", "day", "time")


def unfolded_grid(table: Table, has_actors: bool) -> Table | None:
    """Return a row for each cell of a grid of days by actors, or None for any other table.

    The days are in one column, as EloRating has them, or else they are the headers.
    """
    if len(table.columns) < 3 or not len(table):
        return None
    names = [name for name in table.columns if key(name) in _DAYS and not has_actors]
    corner = (names or [*table.columns])[0]
    headers = [name for name in table.columns if name not in (corner, ROW_NAMES)]
    edge, top = table.columns[corner], pd.Series(headers, dtype=object)
    down = not has_actors and (names or _are_days(edge))
    if not down and not _are_days(top):
        return None
    cells = [yes_or_no(table.columns[header]) for header in headers]
    if any(column is None for column in cells):
        return None
    row, column = np.divmod(np.arange(len(table) * len(headers)), len(headers))
    present = pd.Series(np.column_stack(cells).ravel())  # type: ignore[arg-type]
    if present.isna().any():
        raise DataError(
            f"{table.where(row[present.isna().argmax()])}: a grid of presence needs 1 or 0 in "
            "every cell. Fill it in."
        )
    time, actor = (edge.iloc[row], top.iloc[column])[:: 1 if down else -1]
    roles = {"actor": actor, "time": time, "present": present}
    return replace(table, kind="actors", columns={}, roles=roles, rows=table.rows[row], export=GRID)


def _are_days(cells: pd.Series) -> bool:
    return cells.notna().any() and looks_like(cells) in (DAYS, STAMPS)

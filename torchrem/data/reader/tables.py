"""Load all the tables of one reading, and give their columns roles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchrem.data.cells.headers import assign_roles, check_names
from torchrem.data.cells.labels import NOT_AVAILABLE, clean, text_of, vocabulary
from torchrem.data.cells.table import ROW_NAMES, Table
from torchrem.data.exports.grids import unfolded_grid
from torchrem.data.exports.naming import lacking_roles
from torchrem.data.files.sources import load
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report
from torchrem.data.reader.marks import with_mark_columns, with_speech
from torchrem.errors import DataError, listing


@dataclass
class Tables:
    events: Table
    actors: Table | None
    dyads: list[Table]
    sequences: Table | None
    contexts: Table | None
    pairs: Table | None
    gaps: Table | None

    def sides(self) -> list[Table]:
        tables = (self.actors, *self.dyads, self.sequences, self.contexts, self.pairs, self.gaps)
        return [table for table in tables if table is not None]


def load_tables(events: object, options: ReadOptions, report: Report) -> tuple[Tables, ReadOptions]:
    """Return the tables, and the options with any mark that the events' table implies."""
    raw: list[Table] = []

    def one(source: object, kind: str, name: str | None = None) -> Table | None:
        nonlocal options
        if source is None and kind != "events":
            return None
        with report.collecting():
            parts, several = load(source, kind, options, report)
            raw.extend(parts)
            if kind in ("dyads", "risk_set"):
                parts = [_pairs(part, kind, name, several, options, report) for part in parts]
            else:
                if kind == "events":
                    options = with_speech(parts, options)
                    parts = [with_mark_columns(part, options) for part in parts]
                parts = [_with_roles(part, kind, options, report) for part in parts]
            return _stack(parts, str(source), options) if several else parts[0]
        return None

    main = one(events, "events")
    actors = one(options.actors, "actors")
    dyads = [one(source, "dyads", name) for name, source in _named(options.dyads)]
    sequences = one(options.sequences, "sequences")
    contexts = one(options.contexts, "contexts")
    pairs = one(options.risk_set, "risk_set") if options.risk_rule == "table" else None
    gaps = one(_gap_table(options.gaps), "gaps")
    check_names(raw, options, report)
    report.stop_if_problems()
    assert main is not None
    given = [table for table in dyads if table is not None]
    return Tables(main, actors, given, sequences, contexts, pairs, gaps), options


def _with_roles(table: Table, kind: str, options: ReadOptions, report: Report) -> Table:
    if kind == "actors" and not report.written:
        grid = unfolded_grid(table, not lacking_roles(table, kind, options))
        if grid is not None:
            report.note(f"{table.name} is read as a grid of who is there on each day.")
            return grid
    return assign_roles(table, kind, options, report)


def _gap_table(gaps: object) -> object:
    """Turn a list of (start, end) into a table, and return anything else as it is."""
    if isinstance(gaps, str) or not isinstance(gaps, Sequence | np.ndarray):
        return gaps
    if any(isinstance(gap, str) or np.shape(np.array(gap, dtype=object)) != (2,) for gap in gaps):
        raise DataError("gaps is a table, or a list of starts and ends: [[8, 24], [32, 48]].")
    return pd.DataFrame([list(gap) for gap in gaps], columns=["start", "end"])


def _named(dyads: object) -> list[tuple[str | None, object]]:
    if isinstance(dyads, Mapping):
        return [(clean(name), source) for name, source in dyads.items()]
    if isinstance(dyads, Sequence) and not isinstance(dyads, str):
        return [(None, source) for source in dyads]
    return [(None, dyads)]


def _pairs(
    table: Table, kind: str, name: str | None, several: bool, options: ReadOptions, report: Report
) -> Table:
    """Read a table of pairs. A matrix, or a bare list of pairs, is one covariate, `name`."""
    default = name or (None if several else table.stem)
    matrix = _is_matrix(table, 2 - len(lacking_roles(table, kind, options)))
    table = _unfold(table, kind) if matrix else assign_roles(table, kind, options, report)
    if kind == "risk_set" or not {"sender", "receiver"} <= set(table.roles):
        return table
    if matrix or not table.columns or (name and len(table.columns) == 1):
        if default is None:
            raise DataError(
                f'{table.name} does not name its covariate. Pass it as dyads={{"friends": ...}}.'
            )
        ones = pd.Series(np.ones(len(table)))
        table.headers |= {"increment": default} if "increment" in table.headers else {}
        return replace(table, columns={default: next(iter(table.columns.values()), ones)})
    if name and name not in table.columns:
        raise DataError(
            f"{table.name} is given as the one covariate {name!r}, but has the columns "
            f"{listing(table.columns)}. Pass it without a name, or ignore= all but one."
        )
    return table


def _is_matrix(table: Table, pair_columns: int) -> bool:
    """Tell whether the first column labels the rows: it has no header, or repeats the headers."""
    if len(table.columns) < 2 or pair_columns == 2 or table.export:
        return False
    corner, *headers = table.columns
    rows = text_of(table.columns[corner]).values
    _, position = vocabulary([*rows, *headers], ())
    square = {position.get(row) for row in rows} == {position.get(h) for h in headers}
    return square or (corner == ROW_NAMES and not pair_columns)


def _unfold(table: Table, kind: str) -> Table:
    """Turn a matrix, whose rows are senders, into a list of pairs. The diagonal may be empty."""
    corner, *headers = table.columns
    senders = text_of(table.columns[corner])
    labels = np.array(senders.values, dtype=object)[senders.codes]
    row, column = np.divmod(np.arange(len(table) * len(headers)), len(headers))
    cells = pd.Series(np.column_stack([table.columns[h].to_numpy() for h in headers]).ravel())
    receivers = np.array(headers, dtype=object)
    text = text_of(cells)
    keep = ~((labels[row] == receivers[column]) & text.among(NOT_AVAILABLE | {"x"}))
    if kind == "risk_set":
        allowed = text.among({"1", "1.0", "true", "yes"})
        odd = keep & ~allowed & ~text.among({"0", "0.0", "false", "no"})
        if odd.any():
            cell = int(np.argmax(odd))
            raise DataError(
                f"{table.where(row[cell])}: a matrix of allowed pairs holds 1 or 0, not "
                f"{text.at(cell)!r}."
            )
        keep &= allowed
    roles = {
        "sender": pd.Series(labels[row[keep]], dtype=object),
        "receiver": pd.Series(receivers[column[keep]], dtype=object),
    }
    rows = table.rows[row[keep]]
    columns = {} if kind == "risk_set" else {"value": cells[keep]}
    return replace(table, kind=kind, columns=columns, roles=roles, rows=rows)


def _stack(parts: list[Table], name: str, options: ReadOptions) -> Table:
    """Stack several files. One without a sequence column is the sequence of the file's name."""
    options.limit("cells", sum(len(p) * (len(p.columns) + len(p.roles)) for p in parts), name)
    silent = [str(p.stem) for p in parts if "sequence" not in p.roles and not len(p)]
    stems: dict[str | None, str] = {}
    for part in parts:
        if "sequence" not in part.roles:
            if stems.setdefault(part.stem, part.name) != part.name:
                raise DataError(
                    f"{stems[part.stem]} and {part.name} would both be the sequence {part.stem!r}. "
                    "Rename or remove one."
                )
            labels = pd.Categorical.from_codes(np.zeros(len(part), dtype=int), [str(part.stem)])
            part.roles["sequence"] = pd.Series(labels)
    first = parts[0]
    for part in parts[1:]:
        if odd := {*first.roles, *first.columns} ^ {*part.roles, *part.columns}:
            raise DataError(
                f"{first.name} and {part.name} must have the same columns, but only one has "
                f"{listing(sorted(odd))}. Add what is missing, or ignore= it."
            )

    def joined(columns: list[pd.Series]) -> pd.Series:
        filled = [column for column in columns if len(column)] or columns
        if len({str(column.dtype) for column in filled}) > 1:
            filled = [column.astype(object) for column in filled]
        return pd.concat(filled, ignore_index=True)

    return replace(
        first,
        name=name,
        columns={key: joined([part.columns[key] for part in parts]) for key in first.columns},
        roles={key: joined([part.roles[key] for part in parts]) for key in first.roles},
        rows=np.concatenate([part.rows for part in parts]),
        files=np.repeat(np.array([p.name for p in parts], dtype=object), [len(p) for p in parts]),
        semicolons=any(part.semicolons for part in parts),
        parts={part.name: part for part in parts},
        silent=silent,
    )

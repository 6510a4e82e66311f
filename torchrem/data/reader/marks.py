"""Read the events' marks: numbers, levels or vectors, from columns or from arrays.

While the tables are read, a mark is a role of the events table, so it follows every row that is
dropped, split or sorted. A vector stands there as its place in a matrix that is held aside.
"""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import clean, key, text_of
from torchrem.data.cells.roles import may_play_role
from torchrem.data.cells.table import MARK, Table
from torchrem.data.cells.values import Values, as_floats, read_values
from torchrem.data.embedding import embedded
from torchrem.data.events import EventData
from torchrem.data.options import SPEECH, ReadOptions
from torchrem.data.problems import Report, count, show
from torchrem.data.sequences import Mark
from torchrem.errors import DataError, suggest

LONGEST_LEVEL = 40  # characters. A column with a longer cell is free text, and is taken as it is.
_SPEECH_HEADERS = (SPEECH, "utterance", "message", "transcript", "speech", "content")
_LIST = re.compile(r"\[\s*-?\.?\d[-+.,;\deE\s]*\]")


def _is_column(source: object) -> bool:
    return isinstance(source, str) and not source.lower().endswith(".npy")


def with_speech(tables: list[Table], options: ReadOptions) -> ReadOptions:
    """Return the options with what was said as one more mark, if a column of turns holds that."""
    if not options.turns or SPEECH in options.marks:
        return options
    ignored = {key(name).removeprefix("events") for name in options.ignore}
    headers = [word for word in _SPEECH_HEADERS if word not in ignored]
    found = [word for word in headers if all(word in map(key, x.columns) for x in tables)]
    return replace(options, marks={SPEECH: found[0], **options.marks}) if found else options


def with_mark_columns(table: Table, options: ReadOptions) -> Table:
    """Make roles of the columns that are marks, so that none is taken for something else."""
    columns, roles = dict(table.columns), dict(table.roles)
    for name, source in options.marks.items():
        if _is_column(source):
            alike = [header for header in table.columns if key(header) == key(source)]
            if source not in alike and len(alike) != 1:
                raise DataError(
                    f"{table.name} has no column {source!r}, which is to be a mark. "
                    f"{suggest(source, filter(None, table.columns))}"
                )
            header = source if source in alike else alike[0]
            roles[MARK + name] = table.columns[header]
            if not may_play_role(header, options):
                columns.pop(header, None)
    return replace(table, columns=columns, roles=roles)


def take_vectors(events: Table, options: ReadOptions, report: Report) -> dict[str, np.ndarray]:
    """Add the marks that came as arrays to the table. Return the matrix of each vector mark."""
    matrices = {}
    for name, source in options.marks.items():
        values = None if _is_column(source) else _array(name, source, events)
        if values is not None and values.ndim == 1:
            events.roles[MARK + name], values = pd.Series(values), None
        if values is None and name not in options.embed:
            values = _lists(name, events, report)
        if values is None:
            continue
        if name in options.embed or values.dtype.kind not in "biuf" or not values.shape[1]:
            wanted = "text, for embed=" if name in options.embed else "numbers in its vectors"
            raise DataError(f"The mark {name!r} must hold {wanted}.")
        matrices[name] = values.astype(np.float32 if values.dtype == np.float32 else np.float64)
        # Equal vectors get one place, so that repeated rows are still seen to be repeats.
        first: dict[bytes, int] = {}
        place = [first.setdefault(row.tobytes(), k) for k, row in enumerate(matrices[name])]
        whole = np.isfinite(matrices[name]).all(1)
        events.roles[MARK + name] = pd.Series(np.where(whole, place, np.nan))
    return matrices


def _array(name: str, source: Any, events: Table) -> np.ndarray:
    try:
        if isinstance(source, str | os.PathLike):
            source = np.load(os.path.expanduser(source), allow_pickle=False)
        elif hasattr(source, "detach"):  # a tensor of torch's
            source = source.detach().cpu()
            source = (source if source.element_size() > 2 else source.float()).numpy()
        values = np.asarray(source)
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise DataError(f"The mark {name!r} cannot be taken as an array: {error}") from None
    if values.ndim not in (1, 2) or len(values) != len(events):
        raise DataError(
            f"The mark {name!r} has the shape {values.shape}, and {events.name} has "
            f"{count(len(events), 'row')}. Give a value or a vector for each row, in their order."
        )
    return values


def _lists(name: str, events: Table, report: Report) -> np.ndarray | None:
    """Return a column of lists as (rows, width), NaN where one is missing, or else None."""
    column = events.roles[MARK + name]
    if column.dtype.kind != "O":
        return None
    cells = [cell if _is_list(cell) else clean(cell) for cell in column.tolist()]
    first = next((cell for cell in cells if len(cell)), "")
    if isinstance(first, str) and not _LIST.fullmatch(first):
        return None
    vectors = [_vector(cell) for cell in cells]
    sizes = np.array([len(vector) for vector in vectors])
    width = int(np.bincount(sizes[sizes > 0], minlength=2)[1:].argmax()) + 1
    odd = (sizes != width) & np.array([len(cell) > 0 for cell in cells])
    events.flag(
        report,
        odd,
        lambda row: (
            f"the mark {name!r} is {show(clean(cells[row]))}, where other rows have a list of "
            f"{count(width, 'number')}. Give every row as many."
        ),
    )
    missing = np.full(width, np.nan, dtype=np.float32)
    return np.stack([vector if len(vector) == width else missing for vector in vectors])


def _is_list(cell: object) -> bool:
    return isinstance(cell, list | tuple) or bool(getattr(cell, "ndim", 0))


def _vector(cell: Any) -> np.ndarray:
    """Return a cell's numbers, or none if it holds anything else."""
    if isinstance(cell, str):
        inner = cell[1:-1] if cell[:1] + cell[-1:] == "[]" else ""
        # A list has one kind of separator. Between semicolons, a comma is a decimal mark.
        inner = inner.replace(",", ".").replace(";", ",") if ";" in inner else inner
        cell = inner.split("," if "," in inner else None)
    try:
        single = getattr(cell, "dtype", None) == np.float32
        vector = np.asarray(cell, dtype=np.float32 if single else np.float64)
    except (ValueError, TypeError):
        return np.zeros(0)
    return vector if vector.ndim == 1 else np.zeros(0)


def read_marks(
    events: Table, matrices: dict[str, np.ndarray], options: ReadOptions, report: Report
) -> dict[str, Values]:
    """Read each row's marks, with a vector or a text as its place. Leave those in the table too."""
    found = {}
    for name in options.marks:
        column = events.roles[MARK + name]
        if name in matrices:
            values = Values(as_floats(column))
        elif is_text(name, column, options):
            column = column.astype(object).fillna("") if options.turns else column
            values = free_text(column, options.levels_of("events", name) or [])
        else:
            values = read_values(events, name, column, options, report)
        events.flag(
            report,
            np.isnan(values.numbers),
            f"the mark {name!r} is missing{' or not finite' * (name in matrices)}. Fill it in, or "
            'leave such rows out with drop=["incomplete"].',
        )
        found[name], events.roles[MARK + name] = values, pd.Series(np.nan_to_num(values.numbers))
    return found


def free_text(column: pd.Series, known: list[str]) -> Values:
    """Number the texts, those `known` first. An empty text is one too, but None is missing."""
    text = text_of(column)
    place = {x: k for k, x in enumerate(dict.fromkeys([*known, *sorted(text.values)]))}
    missing = column.isna().to_numpy() & ("" not in known)
    return Values(np.where(missing, np.nan, text.positions(place)), tuple(place))


def is_text(name: str, column: pd.Series, options: ReadOptions) -> bool:
    """Tell whether a mark is free text, and not levels that should be spelt alike."""
    if name in options.embed or (options.turns and name == SPEECH):
        return True
    texts = options.levels_of("events", name)
    if texts is None and column.dtype.kind == "O":
        texts = text_of(column).values
    return max(map(len, texts or ()), default=0) > LONGEST_LEVEL


def final_marks(
    found: dict[str, Values],
    matrices: dict[str, np.ndarray],
    rows: np.ndarray,
    embed: dict[str, str],
) -> tuple[dict[str, Mark], dict[str, np.ndarray]]:
    """Describe the marks, and return their values in these rows of the table, texts embedded."""
    marks, arrays = {}, {}
    for name, (numbers, levels) in found.items():
        values = numbers[rows]
        if name in embed:
            used, place = np.unique(values.astype(np.int64), return_inverse=True)
            texts = [(levels or ())[k] for k in used.tolist()]
            values, levels = embedded(texts or [""], embed[name])[place], None
        elif name in matrices:
            values = matrices[name][values.astype(np.int64)]
        width = values.shape[1] if values.ndim > 1 else None
        marks[name], arrays[name] = Mark(levels, width, embed.get(name)), values
    return marks, arrays


def with_notes(data: EventData, notes: Mapping[str, Mapping[str, Any]]) -> EventData:
    """Add what no table says of the marks that it names: their `model`, and `past_only`."""
    return replace(data, marks={n: x._replace(**notes.get(n, {})) for n, x in data.marks.items()})

"""Read the formats that keep their own types: Arrow, Parquet and JSON."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from torchrem.data.cells.table import Table
from torchrem.data.files.table_bounds import tidy
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report, count
from torchrem.errors import DataError

COMMENT = re.compile(r"[ \t]*(?://|#)")
DEEPEST = 5


def read_parquet(name: str, content: bytes, options: ReadOptions) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    groups = [file.metadata.row_group(k) for k in range(file.num_row_groups)]
    options.limit("cells", file.metadata.num_rows * file.metadata.num_columns, name)
    size = sum(group.total_byte_size for group in groups)
    options.limit("bytes", size, f"{name}, unpacked,")
    # Repeated text is stored once, so only reading it shows its size.
    batches, size = [], 0
    for batch in file.iter_batches(batch_size=4096, use_threads=False):
        size += batch.nbytes
        options.limit("bytes", size, f"{name}, unpacked,")
        batches.append(batch)
    table = pyarrow.Table.from_batches(batches, file.schema_arrow)
    return from_arrow(table)


def from_arrow(source: Any) -> pd.DataFrame:
    """Convert an Arrow table, or the like such as polars's, to pandas. Long ids stay whole."""
    import pyarrow

    table = pyarrow.table(source)
    for k, field in enumerate(table.schema):
        if pyarrow.types.is_dictionary(field.type):  # polars has indices that pandas lacks
            text = pyarrow.types.is_string_view(field.type.value_type)
            values = pyarrow.large_string() if text else field.type.value_type
            own = pyarrow.dictionary(pyarrow.int32(), values, field.type.ordered)
            table = table.set_column(k, field.name, table.column(k).cast(own))
    return table.to_pandas(integer_object_nulls=True, date_as_object=False)


def in_pandas_types(column: pd.Series) -> pd.Series:
    """Convert a column with one of Arrow's types, such as date32, to pandas's own type."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    return from_arrow({"cells": column.array.__arrow_array__()})["cells"]


def read_json(name: str, text: str, options: ReadOptions, report: Report) -> Table:
    """Read an object on each line, or one array of objects, perhaps an object's only list."""
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if comments := sum(bool(COMMENT.match(line)) for line in lines):
        report.note(f"{name} has {count(comments, 'line')} of comment.")
        lines = ["" if COMMENT.match(line) else line for line in lines]
    opening = next(filter(None, map(str.strip, lines)))
    whole = opening.startswith("[") or not opening.endswith("}")
    records: dict[int, Any] = {}
    for row, line in enumerate(["\n".join(lines)] if whole else lines, 1):
        try:
            if line.strip():
                records[row] = json.loads(line, object_pairs_hook=_record)
        except (ValueError, RecursionError) as error:
            at = getattr(error, "lineno", row) if whole else row
            raise DataError(
                f"{name}, row {at}: this is not valid JSON ({getattr(error, 'msg', error)}). Write "
                "one whole object on each line."
            ) from None
    if len(records) == 1:
        (only,) = records.values()
        inner = [only] if isinstance(only, list) else list(only.values())
        tables = [x for x in inner if isinstance(x, list) and x and isinstance(x[0], dict)]
        if isinstance(only, list) or len(tables) == 1:
            records = dict(enumerate(only if isinstance(only, list) else tables[0], 1))
    for row, record in records.items():
        if not isinstance(record, dict):
            raise DataError(f"{name}, row {row}: each row must be an object of columns.")
        records[row] = dict(_flat(record))
    headers = list(dict.fromkeys(header for record in records.values() for header in record))
    options.limit("columns", len(headers), name)
    options.limit("cells", len(headers) * len(records), name)
    cells = [
        pd.Series([r.get(header) for r in records.values()], dtype=object) for header in headers
    ]
    return tidy(name, headers, cells, np.array(list(records), dtype=np.int64), report)


def _record(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(record := dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return record


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a record's fields, each nested one under a name such as "user.name"."""
    for header, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < DEEPEST:
            yield from _flat(value, f"{prefix}{header}.")
        else:
            yield prefix + header, value

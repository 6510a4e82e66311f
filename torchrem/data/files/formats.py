"""Formats that keep their own types: Parquet, JSON Lines and R's files."""

from __future__ import annotations

import io
import json
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchrem.data.cells.table import Table
from torchrem.data.files.table_bounds import tidy
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report
from torchrem.errors import DataError, listing, suggest

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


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
    return table.to_pandas(integer_object_nulls=True)


def read_json(name: str, text: str, options: ReadOptions, report: Report) -> Table:
    """An object on each line, or one array of objects."""
    array = text.lstrip().startswith("[")
    lines = [text] if array else text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    records: dict[int, Any] = {}
    for row, line in enumerate(lines, 1):
        try:
            if line.strip():
                records[row] = json.loads(line, object_pairs_hook=_record)
        except (ValueError, RecursionError) as error:
            at = getattr(error, "lineno", row) if array else row
            raise DataError(
                f"{name}, row {at}: this is not valid JSON ({getattr(error, 'msg', error)}). Write "
                "one whole object on each line."
            ) from None
    if array:
        records = dict(enumerate(records[1], 1))
    for row, record in records.items():
        if not isinstance(record, dict) or any(isinstance(v, dict) for v in record.values()):
            raise DataError(f"{name}, row {row}: each row must be a flat object of columns.")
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


def read_r(name: str, content: bytes, part: str | None, kind: str) -> pd.DataFrame:
    """The data frame or matrix in an unpacked .rds or .rda. Nothing in the file is run."""
    import rdata

    classes: dict[Any, Any] = {"POSIXct": _stamps, "Date": _dates, "difftime": _durations}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of classes such as tbl_df, read as what they extend.
        parsed = rdata.parser.parse_data(
            content, extension=".rda" if content[:2] == b"RD" else ".rds"
        )
        whole = rdata.conversion.convert(
            parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **classes}, default_encoding="utf-8"
        )
    found = dict(_tables(whole, ""))
    wanted = (part or kind).casefold()
    called = [path for path in found if wanted in (path.casefold(), path.casefold().split("$")[-1])]
    if len(called) == 1 or (len(found) == 1 and part is None):
        return found[(called or list(found))[0]]
    if not found:
        raise DataError(f"{name} holds no data frame or matrix. Save one, or write it as CSV.")
    if part is not None and not called:
        raise DataError(f"{name} has no table {part!r}. {suggest(part, found)}")
    raise DataError(
        f"{name} holds the tables {listing(found)}. Say which has the {kind}, as in "
        f"{name}#{next(iter(found))}."
    )


def _tables(item: Any, path: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Every table, also within lists, by a path such as "study$edgelist"."""
    if isinstance(item, pd.DataFrame):
        yield path, item
    elif getattr(item, "ndim", None) == 2 and hasattr(item, "dims"):
        rows, columns = (item.coords[d].to_numpy() if d in item.coords else None for d in item.dims)
        yield path, pd.DataFrame(item.to_numpy(), index=rows, columns=columns)
    elif getattr(item, "ndim", None) == 2:
        yield path, pd.DataFrame(item)
    elif isinstance(item, list) and len(item) == 1:
        yield from _tables(item[0], path)
    elif isinstance(item, Mapping | list):
        for key, value in item.items() if isinstance(item, Mapping) else enumerate(item, 1):
            yield from _tables(value, f"{path}${key}" if path else str(key))


def _microseconds(values: Any, seconds: float) -> np.ndarray:
    numbers = np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)
    return np.round(numbers * seconds * 1e6)


def _stamps(values: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.to_datetime(_microseconds(values, 1), unit="us", utc=True).array


def _dates(values: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.to_datetime(_microseconds(values, _SECONDS["days"]), unit="us").array


def _durations(values: Any, attributes: Mapping[str, Any]) -> Any:
    seconds = _SECONDS[str(attributes["units"][0])]
    return pd.to_timedelta(_microseconds(values, seconds), unit="us").array

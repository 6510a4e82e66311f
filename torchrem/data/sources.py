"""Turns what the user passed, a DataFrame or a path, into tables."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import pandas as pd

from torchrem.data.delimited import read_delimited
from torchrem.data.grid import tidy
from torchrem.data.options import Options
from torchrem.data.report import Report
from torchrem.data.table import ROW_NAMES, Table
from torchrem.errors import DataError


def load(source: object, kind: str, options: Options, report: Report) -> tuple[list[Table], bool]:
    """The table, or a table for each file of a folder or glob."""
    if isinstance(source, np.ndarray) and source.ndim == 2:
        source = pd.DataFrame(source)
    if isinstance(source, pd.DataFrame):
        headers, cells = list(source.columns), [column for _, column in source.items()]
        if not pd.api.types.is_integer_dtype(source.index):
            headers, cells = (
                [source.index.name or ROW_NAMES, *headers],
                [source.index.to_series(), *cells],
            )
        return [
            tidy(f"the {kind} table", headers, cells, np.arange(1, len(source) + 1), report)
        ], False
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"{kind} must be a path or a DataFrame, not {type(source).__name__}.")
    path = Path(source)
    if not path.is_file():
        raise DataError(f"There is no file {path}.")
    table = read_delimited(str(path), path.read_text("utf-8-sig"), kind, options, report)
    table.stem = path.stem
    return [table], False

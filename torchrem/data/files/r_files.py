"""Read R's .rds and .rda files. Only their tables are converted, and nothing in them is run."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchrem.data.cells.zones import HOURS
from torchrem.data.options import ReadOptions
from torchrem.errors import DataError, listing, suggest

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_ATOMIC = ("LGL", "INT", "REAL", "STR")


def read_r(
    name: str, content: bytes, part: str | None, kind: str, options: ReadOptions
) -> pd.DataFrame:
    """Read the data frame or matrix in an unpacked file."""
    import rdata

    with warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(
            content, extension=".rda" if content[:2] == b"RD" else ".rds"
        )
    encoding = parsed.extra.encoding
    found = dict(_tables(_Object(parsed.object, encoding), ""))
    wanted = (part or kind).casefold()
    called = [path for path in found if wanted in (path.casefold(), path.casefold().split("$")[-1])]
    if len(called) == 1 or (len(found) == 1 and part is None):
        return _frame(found[(called or list(found))[0]], options.time_zone)
    if not found:
        raise DataError(f"{name} holds no data frame or matrix. Save one, or write it as CSV.")
    if part is not None and not called:
        raise DataError(f"{name} has no table {part!r}. {suggest(part, found)}")
    raise DataError(
        f"{name} holds the tables {listing(found)}. Say which has the {kind}, as in "
        f"{name}#{next(iter(found))}."
    )


class _Object:
    """Wrap a node of rdata's tree, since rdata's conversion fails a file for one odd object."""

    def __init__(self, node: Any, encoding: str | None) -> None:
        self.node, self.encoding = node.referenced_object or node, encoding
        self.type: str = self.node.info.type.name
        known = self.type in (*_ATOMIC, "VEC") and self.node.attributes is not None
        self.attributes = dict(_Object(self.node.attributes, encoding).items()) if known else {}

    def items(self) -> Iterator[tuple[str, _Object]]:
        """Yield the members of a list or of a pair list, by name or else by number."""
        node = self.node
        while node.info.type.name == "LIST":
            tag = node.tag and (node.tag.referenced_object or node.tag)
            yield self._text(tag.value) if tag else "", _Object(node.value[0], self.encoding)
            node = node.value[1]
        if self.type == "VEC":
            names = self.get("names") or [""] * len(node.value)
            for k, (name, member) in enumerate(zip(names, node.value, strict=True), 1):
                yield name or str(k), _Object(member, self.encoding)

    def get(self, attribute: str) -> list[Any]:
        """Return an attribute's values, or an empty list if there is no such attribute."""
        found = self.attributes.get(attribute)
        return found.values().tolist() if found and found.type in _ATOMIC else []

    def is_table(self) -> bool:
        matrix = len(self.get("dim")) == 2 and self.type in _ATOMIC
        return matrix or "data.frame" in self.get("class")

    def values(self) -> np.ndarray:
        """Return a vector's cells as R stores them. Missing integers are masked."""
        if self.type != "STR":
            return np.ma.asarray(self.node.value)
        return np.array([self._text(cell) for cell in self.node.value], dtype=object)

    def _text(self, cell: Any) -> Any:
        from rdata.conversion import convert_char

        plain = replace(cell.referenced_object or cell, attributes=None)
        with warnings.catch_warnings(action="ignore"):
            return convert_char(plain, default_encoding=self.encoding or "utf-8")


def _tables(item: _Object, path: str) -> Iterator[tuple[str, _Object]]:
    """Yield every table, also those within lists, under a path such as "study$edgelist"."""
    if item.is_table():
        yield path, item
        return
    members = list(item.items())
    for name, member in members:
        alone = len(members) == 1 and item.type == "VEC" and not item.get("names")
        yield from _tables(member, path if alone else f"{path}${name}" if path else name)


def _frame(table: _Object, zone: str | None) -> pd.DataFrame:
    if table.type in _ATOMIC:
        named = table.attributes.get("dimnames")
        labels = (
            [x.values() if x.type == "STR" else None for _, x in named.items()] if named else []
        )
        rows, names = labels or (None, None)
        cells = np.asarray(_column(table)).reshape(table.get("dim"), order="F")
        return pd.DataFrame(cells, index=rows, columns=names)
    headers, columns = [], []
    for header, member in table.items():
        if member.is_table():
            inner = _frame(member, zone).reset_index(drop=True)  # as scale() and cbind() leave them
            headers += [header] if inner.shape[1] == 1 else [f"{header}.{x}" for x in inner]
            columns += [column for _, column in inner.items()]
        else:
            headers.append(header)
            columns.append(_column(member, zone))
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    frame.columns = headers
    if (index := table.attributes.get("row.names")) and index.type == "STR":
        frame.index = index.values()
    return frame


def _column(vector: _Object, zone: str | None = None) -> pd.Series:
    classes = vector.get("class")
    if "POSIXlt" in classes:
        return _of_fields(vector, zone)
    if vector.type not in _ATOMIC:  # a list of receivers, say
        cells = [_column(x).tolist() if x.type in _ATOMIC else None for _, x in vector.items()]
        return pd.Series(cells, dtype=object)
    values = vector.values()
    if "factor" in classes:
        levels = ["NA" if level is None else level for level in vector.get("levels")]  # addNA()
        return pd.Series(pd.Categorical.from_codes(np.ma.filled(values, 0) - 1, levels))
    if "integer64" in classes:  # the bits of an integer, in a double's place
        whole = np.ascontiguousarray(np.ma.getdata(values), np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    if "POSIXct" in classes:
        return _in_zone(pd.to_datetime(_microseconds(values, 1), unit="us", utc=True), vector)
    if "Date" in classes:
        return pd.to_datetime(_microseconds(values, _SECONDS["days"]), unit="us")
    if "difftime" in classes or "ITime" in classes:
        seconds = _SECONDS[[*vector.get("units"), "secs"][0]]
        return pd.to_timedelta(_microseconds(values, seconds), unit="us")
    dtype = {"LGL": "boolean", "INT": "Int64", "REAL": np.float64, "STR": object}[vector.type]
    column = pd.Series(np.ma.getdata(values), dtype=dtype).mask(np.ma.getmaskarray(values))
    declared = column.isin(vector.get("na_values"))  # SPSS's codes for a missing answer
    declared |= column.isna()  # R's NA is a kind of NaN that numpy would warn about in arithmetic.
    if len(bounds := vector.get("na_range")) == 2:
        declared |= column.between(*bounds).fillna(False)
    return column.mask(declared)


def _microseconds(values: Any, seconds: float) -> pd.Series:
    numbers = np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)
    return pd.Series(np.round(numbers * seconds * 1e6))


def _in_zone(stamps: pd.Series, vector: _Object) -> pd.Series:
    """Convert stamps to the vector's own zone, which tells the day of a stored midnight."""
    with suppress(KeyError, ValueError, IndexError, OSError, TypeError):
        return stamps.dt.tz_convert(vector.get("tzone")[0] or "UTC")
    return stamps


def _of_fields(vector: _Object, zone: str | None) -> pd.Series:
    """Build stamps from a POSIXlt, which is a list of the parts of the local date and time."""
    fields = {name: _column(x).astype(float) for name, x in vector.items() if x.type != "STR"}
    parts = {"year": fields["year"] + 1900, "month": fields["mon"] + 1, "day": fields["mday"]}
    seconds = 3600 * fields["hour"] + 60 * fields["min"] + fields["sec"]
    local = pd.to_datetime(pd.DataFrame(parts), errors="coerce") + pd.to_timedelta(seconds, "s")
    summer = fields["isdst"].reindex(local.index).ffill().to_numpy() > 0
    own, winter, *_ = *vector.get("tzone"), "", ""
    with suppress(KeyError, ValueError, OSError, TypeError):
        if own:
            return local.dt.tz_localize(own, ambiguous=summer)
    if zone or summer.all() or not summer.any():
        return local
    # R kept no name of the computer's zone, but it did keep which of the times are in summer.
    offset = HOURS.get(str(winter).lower(), 0) + summer
    return (local - pd.to_timedelta(offset, "h")).dt.tz_localize("UTC")

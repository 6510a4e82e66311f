"""Read cells as text, with one spelling for each label however a file stored it."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchrem.data.sequences import Flags, Ints

NOT_AVAILABLE = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "<na>", ".", "-", "?"})
GUARDED = re.compile(r"'+\s*[-=+@]")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\u00ad")) | {0xA0: " "}
_FLOATED = re.compile(r"(-?(?:0|[1-9][0-9]*))[.,]0+")
_DECIMAL = re.compile(r"-?[0-9]+[.,][0-9]+")
_DIGITS = re.compile(r"([0-9]{1,30})")


class Text(NamedTuple):
    """Hold a column as `codes` (rows,) into its distinct `values`. An empty cell is "".

    `trimmed` are the values that some cell had with spaces around them.
    """

    codes: Ints
    values: list[str]
    trimmed: list[str]

    def at(self, row: int) -> str:
        return self.values[self.codes[row]]

    def take(self, rows: Ints) -> Text:
        """Return these rows, with only the values that they use."""
        codes, used = pd.factorize(self.codes[rows])
        return Text(codes, [self.values[code] for code in used], [])

    def among(self, words: Iterable[str]) -> Flags:
        """Return (rows,) whether each cell is one of these lower-case `words`, in any case."""
        wanted = frozenset(words)
        return np.array([value.lower() in wanted for value in self.values], dtype=bool)[self.codes]

    def positions(self, positions: dict[str, int]) -> Ints:
        """Look each cell up in `positions`, and return (rows,) the results, -1 if absent."""
        return np.array([positions.get(v, -1) for v in self.values], dtype=np.int64)[self.codes]


def clean(cell: object) -> str:
    """Return a cell's text: trimmed, in composed Unicode, and "7" for the number 7.0."""
    if isinstance(cell, str):
        text = str(cell)
    elif cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    elif isinstance(cell, float | np.floating):
        if np.isnan(cell):
            return ""
        return str(int(cell)) if float(cell).is_integer() and abs(float(cell)) < 1e18 else str(cell)
    elif isinstance(cell, list | tuple | np.ndarray):
        return ";".join(map(clean, cell))
    elif isinstance(cell, bytes):
        text = cell.decode("utf-8", "backslashreplace")
    else:
        text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.replace("\r\n", "\n").replace("\r", "\n").strip()


def key(header: object) -> str:
    """Return a header without its case, spaces, underscores, dots and hyphens."""
    return _bare(clean(header))


@lru_cache(1024)
def _bare(header: str) -> str:
    text = header.casefold()
    return re.sub(r"[\s_.-]+", "", text) or text


def unguarded(cell: str) -> str:
    """Remove the apostrophe that `write_csv` puts before what looks like a formula."""
    return cell[1:] if GUARDED.match(cell) else cell


def text_of(column: pd.Series) -> Text:
    """Clean a column's cells, and return them as codes into their distinct values."""
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        # Hashing would take True for 1, and cannot take a list.
        column = pd.Series([c if isinstance(c, str) else clean(c) for c in column], dtype=object)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        codes, numbers = pd.factorize(column.to_numpy())
        return Text(codes.astype(np.int64), list(map(str, numbers.tolist())), [])
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    positions: dict[str, int] = {}
    cells = distinct.tolist()
    merged = [positions.setdefault(clean(cell), len(positions)) for cell in cells]
    trimmed = [c.strip() for c in cells if isinstance(c, str) and "" != c.strip() != c]
    return Text(np.array(merged, dtype=np.int64)[codes], list(positions), trimmed)


def natural(label: str) -> tuple[list[str | int], str]:
    """Return a sort key that puts "room 2" before "room 10"."""
    parts = _DIGITS.split(label)
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], label


def fold(label: str) -> str:
    """Strip a label of case, spaces and a last dot. "JosÃ©" folds as "José" does."""
    if not label.isascii():
        with suppress(UnicodeError):
            label = label.encode("cp1252").decode("utf-8")
        label = unicodedata.normalize("NFKC", label)
    return "".join(label.casefold().split()).removesuffix(".")


def vocabulary(labels: Iterable[str], declared: Iterable[str]) -> tuple[list[str], dict[str, int]]:
    """Return the distinct labels in natural order, and the position of each spelling.

    "7.0" is a spelling of "7", unless both are `declared`, or it stands among such as "7.1" and
    there is no "7".
    """
    pool = set(labels) - {""}
    whole = {label: match[1] for label in pool if (match := _FLOATED.fullmatch(label))}
    spellings = Counter(whole.get(label, label) for label in set(declared))
    fractions = any(_DECIMAL.fullmatch(label) for label in pool - set(whole))
    aliases = {
        label: number
        for label, number in whole.items()
        if spellings[number] < 2 and (number in pool or not fractions)
    }
    names = sorted({aliases.get(label, label) for label in pool}, key=natural)
    positions = {name: k for k, name in enumerate(names)}
    return names, positions | {alias: positions[name] for alias, name in aliases.items()}


def look_alikes(labels: Iterable[str], form: Callable[[str], str] = fold) -> list[list[str]]:
    """Group the labels that share a `form`: by default, those that differ in case or spaces."""
    groups: dict[str, list[str]] = {}
    for label in labels:
        groups.setdefault(form(label), []).append(label)
    return [group for group in groups.values() if len(group) > 1]

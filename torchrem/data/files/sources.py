"""Turn what the user passed (a DataFrame, a file, a folder or a glob) into tables."""

from __future__ import annotations

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import clean, natural
from torchrem.data.cells.table import ROW_NAMES, Table
from torchrem.data.files.decode import decode
from torchrem.data.files.delimited import read_delimited
from torchrem.data.files.folder import TRANSCRIPTS, split_name, table_files
from torchrem.data.files.formats import from_arrow, in_pandas_types, read_json, read_parquet
from torchrem.data.files.r_files import read_r
from torchrem.data.files.table_bounds import tidy
from torchrem.data.files.transcripts import read_transcript
from torchrem.data.files.workbook import read_workbook
from torchrem.data.options import ReadOptions
from torchrem.data.problems import Report
from torchrem.errors import DataError, listing, suggest


def _open_zstd(file: IO[bytes]) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(file, "zstd")


_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": _open_zstd,
}
_R = re.compile(rb"(RD[AX][23]\r?\n)?(X\n\0\0\0|A\r?\n[23]\r?\n)")
_JSON = re.compile(r'(?:\s*+(?://|#)[^\r\n]*+)*+\s*(\[\s*)?\{\s*"')
_CHUNK = 1 << 22


def load(
    source: object, kind: str, options: ReadOptions, report: Report
) -> tuple[list[Table], bool]:
    """Return the tables in `source`, and whether they are the files of a folder or glob."""
    if isinstance(source, np.ndarray) and source.ndim == 2 and kind == "events":
        source = pd.DataFrame(source)
    if not isinstance(source, pd.DataFrame) and hasattr(source, "__arrow_c_stream__"):
        try:
            source = from_arrow(source)
        except (ValueError, TypeError, NotImplementedError) as error:
            raise DataError(f"{kind} cannot be taken as a table: {error}") from None
    if isinstance(source, pd.DataFrame):
        return [_from_frame(f"the {kind} table", source, options, report)], False
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        what = "empty text" if isinstance(source, str) else type(source).__name__
        lazy = " Call its collect() first." * hasattr(source, "collect")
        raise DataError(f"{kind} must be a path or a DataFrame, not {what}.{lazy}")
    place, part = os.path.expanduser(source), None
    if not os.path.exists(place) and "#" in os.path.basename(place):
        place, part = place.rsplit("#", 1)
    if os.path.exists(place) and not os.path.isdir(place):
        return [_from_file(Path(place), part, kind, options, report)], False
    paths = sorted(
        _find(place, options.turns and kind == "events", report),
        key=lambda path: natural(str(path)),
    )
    stems = [split_name(path)[0] for path in paths]
    if len(set(stems)) == 1 < len(stems):
        stems = [path.parent.name for path in paths]
    tables = []
    for path, stem in zip(paths, stems, strict=True):
        with report.collecting():
            tables.append(_from_file(path, part, kind, options, report))
            tables[-1].stem = clean(stem)
    if len(tables) < len(paths):
        report.stop_if_problems()
    return tables, True


def _find(place: str, turns: bool, report: Report) -> list[Path]:
    if os.path.isdir(place):
        paths, others = table_files(Path(place), turns)
        if not paths:
            spoken = any(split_name(path)[1] in TRANSCRIPTS for path in others)
            raise DataError(
                f"The folder {place} holds no table, such as a .csv or .xlsx file."
                + " If it holds transcripts, give turns=True." * spoken
            )
        if others:
            report.warn(f"Not read in {place}: {listing(path.name for path in others)}.")
        return paths
    if "://" in place:
        raise DataError(f"{place} is an address. Download the file, and give its path.")
    if re.search(r"[*?[]", os.path.splitdrive(place)[1]) and "\0" not in place:
        paths = [Path(p) for p in glob.glob(place, recursive=True) if os.path.isfile(p)]
        if not (paths := [path for path in paths if not path.name.startswith("~$")]):
            raise DataError(f"No file matches {place}, from the folder {os.getcwd()}.")
        return paths
    folder = os.path.dirname(place) or "."
    try:
        nearby = [entry.name for entry in islice(Path(folder).iterdir(), 5000)]
        hint = suggest(os.path.basename(place), nearby)
    except (OSError, ValueError):
        hint = ""
    advice = hint if hint.startswith("Did") else f"The current folder is {os.getcwd()}."
    raise DataError(f"There is no file {place}. {advice}")


def _from_frame(name: str, frame: pd.DataFrame, options: ReadOptions, report: Report) -> Table:
    """Convert a DataFrame. Named levels of its index are columns, and an unnamed one row names."""
    options.limit("columns", frame.shape[1], name)
    headers, cells = list(frame.columns), [in_pandas_types(column) for _, column in frame.items()]
    for level, header in reversed(list(enumerate(frame.index.names))):
        # Row numbers label the rows only in a matrix, whose columns are the same numbers.
        numbered = header is None and frame.index.dtype.kind in "iu"
        if numbered and len(frame) == len(headers) and not isinstance(frame.columns, pd.RangeIndex):
            numbered = set(map(clean, frame.index)) != set(map(clean, headers))
        wanted = (
            not numbered and frame.index.nlevels == 1 if header is None else header not in headers
        )
        if wanted:
            headers.insert(0, ROW_NAMES if header is None else header)
            cells.insert(0, in_pandas_types(pd.Series(frame.index.get_level_values(level))))
    return tidy(name, headers, cells, np.arange(1, len(frame) + 1), report)


def _from_file(
    path: Path, part: str | None, kind: str, options: ReadOptions, report: Report
) -> Table:
    """Read a file in the format that its content shows, since its ending is often wrong."""
    name = str(path)
    try:
        table = _parse(name, _content(path, options), part, kind, options, report)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        if isinstance(error, OSError) and error.strerror:
            raise DataError(f"{name} cannot be read: {error.strerror}.") from None
        raise DataError(
            f"{name} cannot be read, and may be damaged or cut short ({type(error).__name__}: "
            f"{str(error)[:200]}). Save it again, as CSV if this recurs."
        ) from error
    table.stem = clean(part or split_name(path)[0])
    return table


def _parse(
    name: str, content: bytes, part: str | None, kind: str, options: ReadOptions, report: Report
) -> Table:
    if content.startswith(b"PK\x03\x04"):
        if (chat := _zipped_chat(name, content, options)) is None:
            return read_workbook(name, content, part, kind, options, report)
        content = chat
    if _R.match(content):
        return _from_frame(name, read_r(name, content, part, kind, options), options, report)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{name} is an old or locked workbook. Save it as .xlsx, with no password.")
    if part is not None:
        raise DataError(f"{name} has no sheets or objects, so leave out the #{part}.")
    if content.startswith(b"PAR1") and b"\0" in content:
        return _from_frame(name, read_parquet(name, content, options), options, report)
    text = decode(name, content, options.encoding, report)
    if kind == "events" and (transcript := read_transcript(name, text, options, report)):
        return transcript
    if _JSON.match(text):
        return read_json(name, text, options, report)
    return read_delimited(name, text, kind, options, report)


def _zipped_chat(name: str, content: bytes, options: ReadOptions) -> bytes | None:
    """Return the chat in an archive as WhatsApp makes it, or None for any other archive."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        chats = [x for x in archive.namelist() if re.fullmatch(r"(_chat|.*WhatsApp.*)\.txt", x)]
        if len(chats) != 1:
            return None
        with archive.open(chats[0]) as file:
            return _within_limit(file, f"{name}, unpacked,", options)


def _content(path: Path, options: ReadOptions) -> bytes:
    options.limit("bytes", path.stat().st_size, str(path))
    with open(path, "rb") as file:
        content = _within_limit(file, str(path), options)
    for magic, unpack in _UNPACKERS.items():
        if re.match(magic, content):
            with unpack(io.BytesIO(content)) as file:
                return _within_limit(file, f"{path}, unpacked,", options)
    return content


def _within_limit(file: IO[bytes], name: str, options: ReadOptions) -> bytes:
    content = io.BytesIO()
    while chunk := file.read(_CHUNK):
        options.limit("bytes", content.tell() + len(chunk), name)
        content.write(chunk)
    return content.getvalue()

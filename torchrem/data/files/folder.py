"""Open a folder that holds the tables by their names, as `write_tables` leaves it."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from torchrem.data.options import TABLES, ReadOptions
from torchrem.data.problems import Report
from torchrem.errors import DataError, listing

OPTIONS_FILE = "options.json"
ENDINGS = (
    *(".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm", ".parquet", ".pq"),
    *(".jsonl", ".ndjson", ".json", ".rds", ".rda", ".rdata"),
)
TRANSCRIPTS = (".vtt", ".srt", ".zip")  # A folder's files of these kinds count only for turns.
_COMPRESSED = (".gz", ".bz2", ".xz", ".zst")
_NAMES = (*TABLES, "risk_set")
_SAVED = (
    *("broadcast", "ties", "directed", "typed", "self_events", "time_unit"),
    *("history", "levels", "columns", "time_zero", "durations", "scored", "several_receivers"),
    *("marks", "mark_notes", "turns"),
)


def split_name(path: Path) -> tuple[str, str]:
    """Return the stem and the format's ending: ("talk", ".csv") for talk.CSV.gz."""
    plain = Path(path.stem) if path.suffix.lower() in _COMPRESSED else path
    return plain.stem, plain.suffix.lower()


def table_files(folder: Path, turns: bool = False) -> tuple[list[Path], list[Path]]:
    """List the folder's tables, and what else it holds. Hidden and lock files are in neither."""
    try:
        paths = sorted(p for p in folder.iterdir() if not p.name.startswith((".", "~$")))
        endings = ENDINGS + TRANSCRIPTS * turns
        tables = [path for path in paths if path.is_file() and split_name(path)[1] in endings]
    except OSError as error:
        raise DataError(f"The folder {folder} cannot be read: {error.strerror}.") from None
    return tables, sorted(set(paths) - set(tables))


def open_folder(
    events: object, keywords: Mapping[str, Any], report: Report
) -> tuple[object, dict[str, Any]]:
    """Return the arguments that read `events`, if it is a folder of tables. `keywords` prevail."""
    if not isinstance(events, str | os.PathLike) or not os.path.isdir(os.path.expanduser(events)):
        return events, dict(keywords)
    folder = Path(os.path.expanduser(events))
    paths = [path for path in table_files(folder)[0] if path.name != OPTIONS_FILE]
    by_name = {name: [p for p in paths if split_name(p)[0].lower() == name] for name in _NAMES}
    if not by_name["events"]:
        return events, dict(keywords)
    names, found = _saved(folder / OPTIONS_FILE)
    for name in names or [name for name in _NAMES if by_name[name]]:
        if len(by_name[name]) != 1:
            raise DataError(
                f"{folder} must hold one {name} table, and has {len(by_name[name])}. Add or remove "
                "a file, or give each table by its own path."
            )
        found[name] = by_name[name][0]
    if unused := [path.name for path in paths if path not in found.values()]:
        report.warn(f"Not read in {folder}: {listing(unused)}.")
    defaults = {item.name: item.default for item in fields(ReadOptions)}
    given = {
        name: value
        for name, value in keywords.items()
        if value is not None and not (isinstance(value, str | int) and value == defaults[name])
    }
    if names:  # the tables were written by torchrem, which lists every change
        found["waves"], report.written = False, True
    for name in ("levels", "columns"):
        if isinstance(found.get(name), Mapping) and isinstance(given.get(name), Mapping):
            given[name] = {**found[name], **given[name]}
    if "marks" in given:  # A name that the folder has keeps its own column or file.
        asked, saved = ReadOptions(marks=given["marks"]).marks, found.get("marks", {})
        given["marks"] = saved | {
            name: source
            for name, source in asked.items()
            if not (name in saved and isinstance(source, str) and source == name)
        }
    return found.pop("events"), found | given


def _saved(path: Path) -> tuple[list[str], dict[str, Any]]:
    """Return the tables that the options file lists, and its keywords."""
    if not path.is_file():
        return [], {}
    try:
        saved = json.loads(path.read_text("utf-8-sig"))
        names = ["events", *saved.pop("tables")] if "tables" in saved else []
        if unknown := (set(saved.keys()) - set(_SAVED)) | (set(names) - set(_NAMES)):
            raise ValueError(f"it has the unknown names {listing(sorted(unknown))}")
        if names:  # it writes spells, so a column "present" is an attribute
            saved.setdefault("columns", {}).setdefault("actors", {}).setdefault("present", None)
        for name, source in saved.get("marks", {}).items():
            if source.lower().endswith(".npy"):  # Vectors lie beside the tables, and nowhere else.
                saved["marks"][name] = path.with_name(source)
        if any(
            note.keys() - {"model", "past_only"} for note in saved.get("mark_notes", {}).values()
        ):
            raise ValueError("it has an unknown note on a mark")
        if not abs(saved.get("time_zero", 0)) < 2**63:
            raise ValueError("its date of time 0 is out of range")
    except (OSError, ValueError, TypeError, AttributeError, RecursionError) as error:
        raise DataError(f"{path} cannot be used: {error}. Correct it, or remove it.") from None
    return names, saved

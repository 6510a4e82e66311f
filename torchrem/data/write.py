"""Turn `EventData` back into tables, and write CSV files that are safe in a spreadsheet."""

from __future__ import annotations

import io
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import key as header_key
from torchrem.data.cells.roles import ROLES, resembles
from torchrem.data.files.atomic import atomic_write
from torchrem.data.files.folder import OPTIONS_FILE
from torchrem.data.sequences import (
    Covariate,
    EventSequence,
    Floats,
    Ints,
    Sequences,
    changes,
    latest,
)
from torchrem.errors import DataError

Columns = dict[str, np.ndarray]
# A cell that already starts with the guard gets another, so that the reader may always take one.
_FORMULA = re.compile(r"'*\s*[-=+@]")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the frame's `csv_text` atomically and in UTF-8."""
    with atomic_write(path) as temporary:
        temporary.write_text(csv_text(frame), "utf-8", newline="")


def csv_text(frame: pd.DataFrame) -> str:
    """Return the frame's columns, without its index, as CSV text.

    Text that a spreadsheet would run as a formula gets an apostrophe in front, which
    `read_events` takes off again.
    """
    safe = frame.copy(deep=False)
    for k, (_, column) in enumerate(frame.items()):
        if column.dtype.kind not in "biufmM":
            cells = np.empty(len(column), dtype=object)
            cells[:] = [_guarded(cell) for cell in column.tolist()]
            safe.isetitem(k, cells)
    headers = [_guarded(str(header)) for header in frame.columns]
    return str(safe.to_csv(index=False, header=headers, lineterminator="\n"))


def _guarded(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def to_tables(data: Sequences) -> dict[str, pd.DataFrame]:
    """Return the data as the tables "events", "actors" and "sequences".

    There are "dyads", "contexts", "gaps" and "risk_set" too, if the data have them. An empty time
    in a side table means from the outset.
    """
    text = {"context": data.contexts}
    tables = {
        "events": events_table(data),
        "actors": _frame(
            data,
            [_actors(s) for s in data],
            data.attribute_levels,
            {"time": -np.inf, "enter": -np.inf, "exit": np.inf, "sends": True, "receives": True},
        ),
        "sequences": pd.DataFrame([_sequence(s, data) for s in data]),
    }
    if any(s.dyads for s in data):
        dyads = [_dyads(s, data) for s in data]
        tables["dyads"] = _frame(data, dyads, data.dyad_levels, {"time": -np.inf})
    if any(s.context is not None for s in data):
        tables["contexts"] = _frame(data, [_contexts(s) for s in data], text, {})
    if any(s.gaps is not None for s in data):
        gaps = (np.zeros((0, 2)) if s.gaps is None else s.gaps for s in data)
        tables["gaps"] = _frame(data, [{":start": g[:, 0], ":end": g[:, 1]} for g in gaps], {}, {})
    if any(s.pairs is not None or s.barred is not None for s in data):
        usual = {"time": -np.inf, "allowed": True}
        tables["risk_set"] = _frame(data, [_pairs(s, data) for s in data], {}, usual)
    return tables


def events_table(data: Sequences) -> pd.DataFrame:
    """Return the table of the events, with their marks."""
    table = _frame(data, [_events(s, data) for s in data], {"type": data.types}, {"weight": 1})
    for name, header in _mark_headers(data).items():
        values, levels = np.concatenate([s.marks[name] for s in data]), data.marks[name].levels
        if levels is not None:
            values = pd.Categorical.from_codes(values.astype(np.int64), levels)
        table[header] = list(values) if values.ndim > 1 else values
    return table


def _as_spoken(s: EventSequence) -> EventSequence:
    """Give a sequence of turns an event for each turn, from its speaker, as it was read."""
    assert s.floor is not None
    return replace(
        s,
        time=np.append(s.time.min(initial=s.start), s.time),
        sender=(speaker := np.append(s.floor.opener, s.receiver)),
        receiver=speaker,
        type=np.append(s.type[:1].sum(), s.type),  # The first turn's type and weight are not used.
        weight=np.append(1.0, s.weight),
        marks={name: np.concatenate([s.marks[name], x]) for name, x in s.floor.marks.items()},
    )


def _mark_headers(data: Sequences) -> dict[str, str]:
    """Give each mark its name as its header, unless that would be read as a role or as a file."""
    roles = {*ROLES["events"][0], *ROLES["events"][1]}
    return {
        name: f"{name} (mark)"
        if header_key(name) in roles or name.lower().endswith(".npy")
        else name
        for name in data.marks
    }


def reading_options(data: Sequences) -> dict[str, Any]:
    """Return the keywords with which `read_events` makes the same data of `to_tables(data)`."""
    everyone = {s.actors[-1] if s.broadcast else None for s in data}
    if len(everyone) > 1:
        raise DataError("Tables cannot hold sequences whose broadcast actors differ.")
    first = data.sequences[0]
    levels: dict[str, Sequence[str]] = {
        "events.type": data.types,
        "contexts.context": data.contexts,
    }
    levels |= {f"actors.{name}": order for name, order in data.attribute_levels.items()}
    levels |= {f"events.{name}": mark.levels for name, mark in data.marks.items() if mark.levels}
    levels |= {f"dyads.{name}": order for name, order in data.dyad_levels.items()}
    levels |= {
        f"sequences.{name}": sorted({str(s.covariates[name]) for s in data})
        for name, value in first.covariates.items()
        if isinstance(value, str)
    }
    covariates = {"actors": first.attributes, "dyads": first.dyads, "sequences": first.covariates}
    # A covariate whose name is like a role's must not be taken for that role.
    columns = {
        kind: {
            role: None if role in names else role
            for role in ROLES[kind][1]
            if any(resembles(kind, role, name) for name in names)
        }
        for kind, names in covariates.items()
    }
    if any(columns.values()):
        tables = to_tables(data)
        columns = {
            kind: {role: name if role in tables[kind] else None for role, name in roles.items()}
            for kind, roles in columns.items()
        }
    return {
        "broadcast": everyone.pop(),
        "ties": data.ties,
        "directed": bool(data.directed),
        "typed": bool(data.typed),
        "self_events": bool(data.self_events),
        "time_unit": data.time_unit,
        "history": {s.label: int(s.history) for s in data if s.history},
        "levels": {name: list(order) for name, order in levels.items() if order},
        "columns": {kind: roles for kind, roles in columns.items() if roles},
        **({"turns": True} if data.turns else {}),
        **({"durations": True} if data.durations else {}),
        **({"scored": list(data.scored_types)} if data.unscored else {}),
        **({"several_receivers": "set"} if data.sets else {}),
        **({"marks": _mark_headers(data)} if data.marks else {}),
    }


def write_tables(data: Sequences, folder: str | os.PathLike[str]) -> None:
    """Write each table as CSV, and options.json, so that `read_events(folder)` gives `data`."""
    for name, content in folder_files(data):
        with atomic_write(Path(folder) / name) as temporary:
            temporary.write_bytes(content)


def folder_files(data: Sequences) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each file of a folder that `read_events` reads back."""
    tables = to_tables(data)
    options = {"tables": list(tables), **reading_options(data)}
    if data.turns:
        data = replace(data, sequences=tuple(map(_as_spoken, data)))
        spoken = events_table(data).drop(columns="receiver")
        tables["events"] = spoken.rename(columns={"sender": "speaker"})
    options |= {} if data.time_zero is None else {"time_zero": data.time_zero}
    for k, (name, mark) in enumerate(data.marks.items(), 1):
        if mark.model or mark.past_only:
            note = {"model": mark.model, "past_only": mark.past_only}
            options.setdefault("mark_notes", {})[name] = note
        if mark.width:  # As text, vectors would take five times the room.
            del tables["events"][options["marks"][name]]
            options["marks"][name] = file = f"mark-{k}.npy"
            stream = io.BytesIO()
            np.save(stream, np.concatenate([s.marks[name] for s in data]), allow_pickle=False)
            yield file, stream.getvalue()
    for name, frame in tables.items():
        yield f"{name}.csv", csv_text(frame).encode()
    yield OPTIONS_FILE, (json.dumps(options, indent=2, ensure_ascii=False) + "\n").encode()


def _frame(
    data: Sequences,
    parts: list[Columns],
    levels: Mapping[str, tuple[str, ...]],
    defaults: Mapping[str, float],
) -> pd.DataFrame:
    """Stack the sequences' parts. Omit a role (such as ":time") that has only its default."""
    sizes = [len(next(iter(part.values()))) for part in parts]
    columns: dict[str, Any] = {"sequence": np.repeat(np.array(data.labels, dtype=object), sizes)}
    for key in parts[0]:
        values, name = np.concatenate([part[key] for part in parts]), key[1:]
        if key[0] == ":" and name in defaults and (values == defaults[name]).all():
            continue
        if name in columns:
            raise DataError(f"A table cannot hold a covariate called {name!r}: that is a role.")
        if name in levels and (key[0] != ":" or name in ("type", "context")):
            columns[name] = pd.Categorical.from_codes(values.astype(np.int64), levels[name])
        elif values.dtype.kind == "f":
            whole = (values == np.round(values)).all() and (np.abs(values) < 2**53).all()
            values = np.where(np.isinf(values), np.nan, values)
            columns[name] = values.astype(np.int64) if whole and key[0] != ":" else values
        else:
            columns[name] = values
    return pd.DataFrame(columns)


def _names(s: EventSequence, index: Ints) -> np.ndarray:
    return np.array(s.actors, dtype=object)[index]


def _events(s: EventSequence, data: Sequences) -> Columns:
    columns: Columns = {":time": s.time} if data.timed else {}
    columns |= {} if s.finish is None else {":end": s.finish}
    receivers = _lists(s) if data.sets else _names(s, s.receiver)
    columns |= {":sender": _names(s, s.sender), ":receiver": receivers}
    return columns | ({":type": s.type} if data.types else {}) | {":weight": s.weight}


def _lists(s: EventSequence) -> np.ndarray:
    """Write sets as "b;c", or as JSON where that would be misread or two rows taken for one."""
    plain = not any(re.search(r"[;|\n\[]", label) for label in s.actors)
    plain &= (s.copies is not None and len(s.copies) > 0) or bool(np.diff(s.time).all())
    write = ";".join if plain else partial(json.dumps, ensure_ascii=False)
    return np.array([write(labels) for labels in s.receivers()], dtype=object)


def _sequence(s: EventSequence, data: Sequences) -> dict[str, float | str]:
    row: dict[str, float | str] = {"sequence": s.label}
    if data.timed:
        row |= {"start": s.start, "end": s.end}
    if clash := set(row) & set(s.covariates):
        raise DataError(f"A table cannot hold a covariate called {clash.pop()!r}: that is a role.")
    return row | dict(s.covariates)


def _actors(s: EventSequence) -> Columns:
    n = len(s.actors) - bool(s.broadcast and s.receives[-1])  # It needs a row only to be barred.
    unit, time, values = _aligned(s.attributes, np.maximum(s.start, s.enter[:n]))
    # An actor's rows are written out for each of their spells.
    actor, enter, exit = s.spells()
    pairs = pd.merge(*(pd.DataFrame({"actor": a}).reset_index() for a in (unit, actor)), on="actor")
    row, spell = pairs.loc[pairs["actor"] < n, ["index_x", "index_y"]].to_numpy().T
    columns = {":actor": _names(s, unit[row]), ":time": time[row]}
    columns |= {":enter": enter[spell], ":exit": exit[spell]}
    columns |= {":sends": s.sends[unit[row]], ":receives": s.receives[unit[row]]}
    return columns | {key: column[row] for key, column in values.items()}


def _dyads(s: EventSequence, data: Sequences) -> Columns:
    unit, time, values = _aligned({name: changes(c) for name, c in s.dyads.items()}, np.zeros(0))
    sender, receiver = np.divmod(unit, len(s.actors))
    keep = np.maximum(sender, receiver) < len(s.actors) - s.broadcast
    keep &= (sender != receiver) | data.self_events
    columns = {":sender": _names(s, sender), ":receiver": _names(s, receiver), ":time": time}
    return {key: column[keep] for key, column in (columns | values).items()}


def _contexts(s: EventSequence) -> Columns:
    given = {} if s.context is None else {"context": s.context}
    _, time, values = _aligned(given, np.array([s.start]))
    return {":time": time, ":context": values.get("=context", np.zeros(1))}


def _pairs(s: EventSequence, data: Sequences) -> Columns:
    n = len(s.actors)
    unit = np.arange(n * n) if s.pairs is None else s.pairs
    time, allowed = np.full(len(unit), -np.inf), np.ones(len(unit), dtype=bool)
    if s.barred is not None:
        rest = np.setdiff1d(unit, s.barred.unit[np.isneginf(s.barred.time)])
        unit, time = np.append(rest, s.barred.unit), np.append(time[: len(rest)], s.barred.time)
        allowed = np.append(allowed[: len(rest)], s.barred.value == 0)
    sender, receiver = np.divmod(unit, n)
    keep = (sender < n - s.broadcast) & ((sender != receiver) | data.self_events)
    keep &= (sender <= receiver) | data.directed | (s.barred is None)
    columns = {":sender": _names(s, sender), ":receiver": _names(s, receiver)}
    return {key: x[keep] for key, x in (columns | {":time": time, ":allowed": allowed}).items()}


def _aligned(covariates: Mapping[str, Covariate], due: Floats) -> tuple[Ints, Floats, Columns]:
    """Return a row wherever any covariate has one, with every covariate's value ("=name").

    Unit k, if it has no row by the time `due[k]`, gets one from the outset.
    """
    unit = np.concatenate([np.zeros(0, dtype=np.int64), *(c.unit for c in covariates.values())])
    time = np.concatenate([np.zeros(0), *(c.time for c in covariates.values())])
    in_time = time <= np.append(due, np.nan)[np.minimum(unit, len(due))]
    late = np.setdiff1d(np.arange(len(due)), unit[in_time])
    unit, time = np.append(unit, late), np.append(time, np.full(len(late), -np.inf))
    times, rank = np.unique(time, return_inverse=True)
    keys = np.unique(unit * len(times) + rank)
    unit, rank = np.divmod(keys, max(len(times), 1))
    time, values = times[rank], {}
    for name, covariate in covariates.items():
        step = changes(covariate)
        values[f"={name}"] = np.append(step.value, 0.0)[latest(step.unit, step.time, unit, time)]
    return unit, time, values

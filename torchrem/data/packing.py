"""Pack `EventData` into JSON and a few flat arrays, and take a fingerprint of its content."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from torchrem.data.events import EventData
from torchrem.data.sequences import Covariate, EventSequence, Floor, Mark, changes
from torchrem.errors import FitFileError

_PER_EVENT = {
    "time": np.float64,
    "sender": np.int64,
    "receiver": np.int64,
    "type": np.int64,
    "weight": np.float64,
}
_PER_ACTOR = {"enter": np.float64, "exit": np.float64, "sends": np.bool_, "receives": np.bool_}
_PER_STEP = {"unit": np.int64, "time": np.float64, "value": np.float64}
# What only some data have is written only for them: arrays, with their columns, and step functions.
_OPTIONAL = {"finish": (np.float64, ()), "copies": (np.int64, (2,)), "gaps": (np.float64, (2,))}
_OPTIONAL_STEPS = ("away", "barred")


def pack(data: EventData) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return plain JSON values and a few flat arrays, however many sequences there are."""
    meta = {
        "timed": bool(data.timed),
        "directed": bool(data.directed),
        "ties": data.ties,
        "self_events": bool(data.self_events),
        "typed": bool(data.typed),
        "types": list(data.types),
        "contexts": list(data.contexts),
        "attribute_levels": {name: list(v) for name, v in data.attribute_levels.items()},
        "dyad_levels": {name: list(v) for name, v in data.dyad_levels.items()},
        "time_unit": data.time_unit,
        "notes": list(data.notes),
        **({"observed_pairs": True} if data.observed_pairs else {}),
        **({} if data.time_zero is None else {"time_zero": data.time_zero}),
        **({"unscored": data.unscored} if data.unscored else {}),
        **({"assumed": list(data.assumed)} if data.assumed else {}),
        **({"incomplete": dict(data.incomplete)} if data.incomplete else {}),
        **({"marks": [[name, *mark] for name, mark in data.marks.items()]} if data.marks else {}),
        "sequences": [_outline(sequence) for sequence in data],
    }
    steps = [
        step
        for s in data
        for step in (*s.attributes.values(), *s.dyads.values(), s.context, s.away, s.barred)
    ]
    arrays = {
        name: _join([getattr(s, name) for s in data], dtype)
        for name, dtype in (_PER_EVENT | _PER_ACTOR | {"pairs": np.int64}).items()
    }
    for name, dtype in _PER_STEP.items():
        arrays[f"step_{name}"] = _join([getattr(c, name) for c in steps if c is not None], dtype)
    for name, (kind, _) in _OPTIONAL.items():
        if given := [getattr(s, name).ravel() for s in data if getattr(s, name) is not None]:
            arrays[name] = _join(given, kind)
    for k, name in enumerate(data.marks):
        arrays[f"mark_{k}"] = np.concatenate([s.marks[name] for s in data]).ravel()
        if last := [s.floor.marks[name] for s in data if s.floor]:
            arrays[f"last_mark_{k}"] = np.concatenate(last).ravel()
    arrays["window"] = np.array([(s.start, s.end) for s in data], dtype=np.float64).ravel()
    return meta, arrays


def unpack(meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> EventData:
    """Rebuild the data that `pack` was given. Raise `FitFileError` if the parts do not fit."""
    try:
        outlines = meta["sequences"]
        sizes = {name: [o["events"] for o in outlines] for name in _PER_EVENT}
        sizes |= {name: [len(o["actors"]) for o in outlines] for name in _PER_ACTOR}
        steps = [
            rows
            for o in outlines
            for rows in (
                *(rows for _, rows in (*o["attributes"], *o["dyads"])),
                *(o.get(name) for name in ("context", *_OPTIONAL_STEPS)),
            )
            if rows is not None
        ]
        sizes |= {f"step_{name}": list(steps) for name in _PER_STEP}
        sizes["pairs"] = [o["pairs"] for o in outlines if o["pairs"] is not None]
        sizes["window"] = [2] * len(outlines)
        for name in _OPTIONAL:
            if given := [o[name] for o in outlines if name in o]:
                sizes[name] = given
        marks = {}
        for k, (name, levels, *rest) in enumerate(meta.get("marks", ())):
            marks[name] = mark = Mark(None if levels is None else tuple(levels), *rest)
            sizes[f"mark_{k}"] = [o["events"] * (mark.width or 1) for o in outlines]
            if last := [mark.width or 1 for o in outlines if "opener" in o]:
                sizes[f"last_mark_{k}"] = last
        parts = {name: _cut(arrays[name], lengths) for name, lengths in sizes.items()}
        return EventData(
            sequences=tuple(_sequence(outline, parts, marks) for outline in outlines),
            marks=marks,
            timed=meta["timed"],
            directed=meta["directed"],
            ties=meta["ties"],
            self_events=meta["self_events"],
            typed=meta["typed"],
            types=tuple(meta["types"]),
            contexts=tuple(meta["contexts"]),
            attribute_levels={name: tuple(v) for name, v in meta["attribute_levels"].items()},
            dyad_levels={name: tuple(v) for name, v in meta["dyad_levels"].items()},
            time_unit=meta["time_unit"],
            notes=tuple(meta["notes"]),
            observed_pairs=meta.get("observed_pairs", False),
            time_zero=meta.get("time_zero"),
            assumed=tuple(meta.get("assumed", ())),
            unscored=meta.get("unscored", 0),
            incomplete=dict(meta.get("incomplete", {})),
        )
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise FitFileError(
            f"The saved events are damaged ({type(error).__name__}: {error}). Use another copy."
        ) from error


def fingerprint(data: EventData) -> str:
    """Return a SHA-256 of all that bears on a fit: not notes, nor how covariate rows are kept."""
    sequences = tuple(
        replace(
            s,
            attributes={name: changes(s.attributes[name]) for name in sorted(s.attributes)},
            dyads={name: changes(s.dyads[name]) for name in sorted(s.dyads)},
            context=None if s.context is None else changes(s.context),
            gaps=s.gaps if s.gaps is not None and len(s.gaps) else None,
        )
        for s in data
    )
    plain = replace(data, notes=(), observed_pairs=False, time_zero=None, incomplete={}, assumed=())
    meta, arrays = pack(replace(plain, sequences=sequences))
    digest = hashlib.sha256(json.dumps(meta, sort_keys=True).encode())
    for name in sorted(arrays):
        array = arrays[name] + 0.0 if arrays[name].dtype.kind == "f" else arrays[name]  # No -0.0.
        digest.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


def _outline(s: EventSequence) -> dict[str, Any]:
    # Lists of pairs, not mappings: a writer that sorts keys must not part names from their rows.
    return {
        "label": s.label,
        "actors": list(s.actors),
        "broadcast": bool(s.broadcast),
        "events": len(s),
        "history": int(s.history),
        "pairs": None if s.pairs is None else len(s.pairs),
        "attributes": [[name, len(c.unit)] for name, c in s.attributes.items()],
        "dyads": [[name, len(c.unit)] for name, c in s.dyads.items()],
        "context": None if s.context is None else len(s.context.unit),
        "covariates": {k: v if isinstance(v, str) else float(v) for k, v in s.covariates.items()},
        **{name: x.size for name in _OPTIONAL if (x := getattr(s, name)) is not None},
        **{name: len(x.unit) for name in _OPTIONAL_STEPS if (x := getattr(s, name)) is not None},
        **({"opener": s.floor.opener} if s.floor else {}),
    }


def _sequence(
    outline: Mapping[str, Any], parts: dict[str, Iterator[np.ndarray]], marks: Mapping[str, Mark]
) -> EventSequence:
    def step() -> Covariate:
        return Covariate(*(next(parts[f"step_{name}"]) for name in _PER_STEP))

    def marked(stem: str) -> dict[str, np.ndarray]:
        return {
            name: next(parts[f"{stem}_{k}"]).reshape(-1, *([mark.width] if mark.width else []))
            for k, (name, mark) in enumerate(marks.items())
        }

    optional: dict[str, Any] = {
        name: next(parts[name]).reshape(-1, *columns)
        for name, (_, columns) in _OPTIONAL.items()
        if name in outline
    }
    start, end = next(parts["window"]).tolist()
    sequence = EventSequence(
        label=outline["label"],
        actors=tuple(outline["actors"]),
        broadcast=outline["broadcast"],
        start=start,
        end=end,
        history=outline["history"],
        pairs=None if outline["pairs"] is None else next(parts["pairs"]),
        attributes={name: step() for name, _ in outline["attributes"]},
        dyads={name: step() for name, _ in outline["dyads"]},
        context=None if outline["context"] is None else step(),
        away=step() if "away" in outline else None,
        barred=step() if "barred" in outline else None,
        covariates=dict(outline["covariates"]),
        marks=marked("mark"),
        floor=Floor(outline["opener"], marked("last_mark")) if "opener" in outline else None,
        **optional,
        **{name: next(parts[name]) for name in (*_PER_EVENT, *_PER_ACTOR)},
    )
    actors = np.concatenate([sequence.sender, sequence.addressees()[1], [outline.get("opener", 0)]])
    if ((actors < 0) | (actors >= len(sequence.actors))).any():
        raise ValueError(f"an event of sequence {sequence.label!r} has no such actor")
    return sequence


def _join(parts: list[np.ndarray | None], dtype: type) -> np.ndarray:
    given = [part for part in parts if part is not None]
    return np.concatenate([np.zeros(0, dtype=dtype), *given]).astype(dtype, copy=False)


def _cut(array: np.ndarray, lengths: list[int]) -> Iterator[np.ndarray]:
    whole = np.array(array)
    if whole.shape != (sum(lengths),) or min(lengths, default=0) < 0:
        raise ValueError(f"an array has the shape {whole.shape}, not ({sum(lengths)},)")
    return (whole[a:b] for a, b in pairwise(np.cumsum([0, *lengths]).tolist()))

"""Describe what was understood of the tables, as a page of text."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchrem.data.problems import count
from torchrem.data.sequences import Covariate, EventSequence, Sequences, watched
from torchrem.data.silences import likely_gaps
from torchrem.data.write import csv_text
from torchrem.errors import listing

_ROWS = 12


def describe(data: Sequences) -> str:
    """Return a page of text on the sequences, actors, events, ties, windows, columns and notes."""
    first = data.sequences[0]
    history = data.n_events - data.n_scored
    tied = sum(_tied(s) for s in data)
    broadcasts = sum(int((s.receiver == len(s.actors) - 1).sum()) for s in data if s.broadcast)
    events = [f"{data.n_events:,}", "directed" if data.directed else "undirected"]
    events += ["each a change of turn"] * data.turns
    events += [f"{history:,} as history only"] if history else []
    events += [f"{broadcasts:,} to the broadcast actor {first.actors[-1]!r}"] * first.broadcast
    events += ["weighted"] if any((s.weight != 1).any() for s in data) else []
    if data.sets:
        several = sum(len(np.unique(s.copies[:, 0])) for s in data if s.copies is not None)
        events.append(f"{several:,} to several receivers")
    if data.durations:
        censored = sum(int((s.finish > s.end).sum()) for s in data if s.finish is not None)
        events.append(f"with durations, of which {censored:,} outlast the window")
    unit = f"in {data.time_unit}" if data.time_unit else "in the table's own unit"
    window = f"from {_span([s.start for s in data])}; until {_span([s.end for s in data])}"
    silent = [actor for s in data for actor in _silent(s)]
    facts = {
        "Sequences": f"{len(data):,}",
        "Actors": _span([len(s.actors) - s.broadcast for s in data]) + " in each" * (len(data) > 1),
        "Silent": f"{listing(dict.fromkeys(silent))} in no event of a sequence" if silent else "",
        "Events": ", ".join(events),
        "Time": unit if data.timed else "none: the order of the rows counts",
        "Window": window if data.timed else "",
        "Gaps": _gaps(data),
        "Ties": f"{tied:,} events share a time, taken as {data.ties}" if tied else "none",
        "Risk set": _risk_set(data),
        "Types": listing(data.scored_types, 10)
        + (" (predicted)" if data.typed else "")
        + f"; as history only {listing(data.types[len(data.scored_types) :])}"
        * bool(data.unscored),
        "Contexts": listing(data.contexts, 10),
    }
    lines = [f"{name:<11}{fact}" for name, fact in facts.items() if fact]
    columns = {
        "Marks of events": {name: str(mark) for name, mark in data.marks.items()},
        "Attributes of actors": _kinds([s.attributes for s in data], data.attribute_levels),
        "Covariates of pairs": _kinds([s.dyads for s in data], data.dyad_levels),
        "Covariates of sequences": {name: _own_kind(data, name) for name in first.covariates},
    }
    for title, kinds in columns.items():
        if kinds:
            lines += ["", title, *(f"  {name}: {kind}" for name, kind in kinds.items())]
    if len(data) > 1:
        lines += ["", *_listing(data)]
    if data.notes:
        lines += ["", "Notes", *(f"  {note}" for note in data.notes)]
    return "\n".join(lines)


def describe_gaps(data: Sequences, write_time: Callable[[float], str]) -> str:
    """Return the likely gaps as a table that `gaps=` reads, or "" if there are none."""
    rows = [
        (label, write_time(start), write_time(end))
        for label, gaps in likely_gaps(data).items()
        for start, end in gaps.tolist()
    ]
    if not rows:
        return ""
    table = pd.DataFrame(rows, columns=["sequence", "start", "end"])
    return (
        "Likely gaps: these silences are far too long for the pace of the other events. Save the "
        "rows in which nobody watched as gaps.csv, with the header, and add data.gaps=gaps.csv.\n\n"
        + csv_text(table if len(data) > 1 else table[["start", "end"]]).rstrip()
    )


def _gaps(data: Sequences) -> str:
    number = sum(len(s.gaps) for s in data if s.gaps is not None)
    whole = sum(s.end - s.start for s in data)
    if not number or not whole:
        return ""
    seen = sum(np.ptp(watched(np.array([s.start, s.end]), s.gaps)) for s in data)
    return f"{number:,}, which fill {1 - seen / whole:.0%} of the time"


def _silent(s: EventSequence) -> list[str]:
    idle = np.setdiff1d(np.arange(len(s.people)), np.append(s.sender, s.addressees()[1]))
    return [s.actors[k] for k in idle.tolist()]


def _tied(s: EventSequence) -> int:
    sizes = np.unique(s.time, return_counts=True)[1]
    return int(sizes[sizes > 1].sum())


def _span(values: Any) -> str:
    low, high = np.min(values), np.max(values)
    return f"{low:.10g}" if low == high else f"{low:.10g} to {high:.10g}"


def _risk_set(data: Sequences) -> str:
    listed = sum(len(s.pairs) for s in data if s.pairs is not None)
    parts = [
        count(listed, "listed pair") if any(s.pairs is not None for s in data) else "all pairs"
    ]
    if any(np.isfinite(s.enter).any() or np.isfinite(s.exit).any() for s in data):
        parts.append("actors enter or exit")
    parts += ["only the holder of the floor sends"] * data.turns
    parts += ["actors leave and return"] * any(s.away is not None for s in data)
    parts += ["changing with time"] * any(s.barred is not None for s in data)
    if any(not (s.sends & s.receives)[: len(s.actors) - s.broadcast].all() for s in data):
        parts.append("some actors only send or only receive")
    return ", ".join(parts + ["with self-events"] * data.self_events)


def _kind(values: np.ndarray) -> str:
    return "yes/no (1/0)" if np.isin(values, (0, 1)).all() else f"numbers, {_span(values)}"


def _kinds(
    groups: list[Mapping[str, Covariate]], levels: Mapping[str, tuple[str, ...]]
) -> dict[str, str]:
    kinds = {}
    for name in groups[0]:
        kind = _kind(np.concatenate([group[name].value for group in groups]))
        if name in levels:
            kind = f"text, {count(len(levels[name]), 'level')}: {listing(levels[name])}"
        timed = any(np.isfinite(group[name].time).any() for group in groups)
        kinds[name] = kind + ", changing with time" * timed
    return kinds


def _own_kind(data: Sequences, name: str) -> str:
    values = [s.covariates[name] for s in data]
    if isinstance(values[0], str):
        return f"text: {listing(sorted(set(map(str, values))))}"
    return _kind(np.array(values))


def _listing(data: Sequences) -> list[str]:
    rows = [["sequence", "actors", "events", "tied", "start", "end"]]
    for s in data.sequences[:_ROWS]:
        numbers = (len(s.actors) - s.broadcast, len(s), _tied(s), s.start, s.end)
        rows.append([s.label, *(f"{number:.8g}" for number in numbers)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    shown = range(1, 6 if data.timed else 3)
    lines = [
        "  ".join([r[0].ljust(widths[0]), *(r[k].rjust(widths[k]) for k in shown)]) for r in rows
    ]
    return lines + [f"and {len(data) - _ROWS:,} more"] * (len(data) > _ROWS)

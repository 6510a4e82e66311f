"""Reduce events, observed or simulated, to the few numbers that checks and what-ifs compare."""

from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from torchrem.core.factor import Likelihood
from torchrem.data.events import EventData, EventSequence
from torchrem.data.sequences import watched
from torchrem.data.write import events_table
from torchrem.errors import ModelError
from torchrem.evaluation.prediction.residuals import NO_SHIFT, event_shifts, shift_names

QUANTILES = (10, 25, 50, 75, 90)

Summaries = dict[tuple[str, str], float]  # by check and statistic
OwnStatistics = Mapping[str, Callable[[pd.DataFrame], float]]


def summaries(data: EventData, likelihood: Likelihood) -> Summaries:
    """Summarise what this likelihood models."""
    found: Summaries = {}
    if data.turns and "receiver" in likelihood.risk_set.roles:
        found |= _means("turns", [_turn_taking(data, sequence) for sequence in data])
    elif not data.turns:
        if "receiver" in likelihood.risk_set.roles:
            names = shift_names(data)
            counts = np.bincount(event_shifts(data), minlength=len(names))
            found |= {("shift", x): float(n) for x, n in zip(names, counts, strict=True)}
            del found["shift", NO_SHIFT]
        found |= _means("degree", [_degrees(data, sequence, likelihood) for sequence in data])
    if likelihood.timed:
        times = (watched(np.append(s.start, s.time[data.scored(s)]), s.gaps) for s in data)
        found |= _quantiles("wait", np.concatenate([np.diff(own) for own in times]))
    if data.durations:
        found |= _quantiles("duration", np.concatenate([_lengths(data, s) for s in data]))
    return found


def checked_statistics(statistics: object) -> OwnStatistics:
    """Return a user's statistics by name, and refuse anything but functions."""
    statistics = {} if statistics is None else statistics
    if not isinstance(statistics, Mapping) or not all(map(callable, statistics.values())):
        raise ModelError(
            "statistics= gives names to functions, each of which takes one sequence's table of "
            "events to a number: {'events': len}."
        )
    return statistics


def own_summaries(data: EventData, statistics: OwnStatistics) -> Summaries:
    """Average each of a user's statistics over the sequences in which it is not NaN."""

    def value(name: str, table: pd.DataFrame) -> float:
        found = statistics[name](table.copy())
        if not isinstance(found, Real | np.bool_):
            raise ModelError(
                f"The statistic {name!r} must return one number, not a {type(found).__name__}."
            )
        return float(found)

    if not statistics:
        return {}
    whole, stops = events_table(data), np.cumsum([len(one) for one in data])
    parts = (whole.iloc[stop - len(one) : stop] for one, stop in zip(data, stops, strict=True))
    tables = (part.reset_index(drop=True) for part in parts)
    return _means("own", [{name: value(name, table) for name in statistics} for table in tables])


def _means(check: str, rows: list[dict[str, float]]) -> Summaries:
    return {(check, str(name)): float(mean) for name, mean in pd.DataFrame(rows).mean().items()}


def _quantiles(check: str, values: np.ndarray) -> Summaries:
    found = np.percentile(values, QUANTILES) if len(values) else [np.nan] * len(QUANTILES)
    return {(check, f"{p}th percentile"): float(x) for p, x in zip(QUANTILES, found, strict=True)}


def _lengths(data: EventData, sequence: EventSequence) -> np.ndarray:
    """Return for how long each scored event that ended was watched."""
    assert sequence.finish is not None
    at = data.scored(sequence)
    at = at[sequence.finish[at] <= sequence.end]
    return watched(sequence.finish[at], sequence.gaps) - watched(sequence.time[at], sequence.gaps)


def _degrees(data: EventData, sequence: EventSequence, likelihood: Likelihood) -> dict[str, float]:
    scored, (event, receiver) = data.scored(sequence), sequence.addressees()
    kept = np.bincount(scored, minlength=len(sequence))[event] > 0
    sender, receiver = sequence.sender[event[kept]], receiver[kept]
    size = len(sequence.actors)
    people = np.flatnonzero(sequence.enter[: len(sequence.people)] < np.inf)
    drawn = [role for role in likelihood.risk_set.roles if role not in likelihood.risk_set.given]
    ends = {"sender": ("outdegree", sequence.sender[scored]), "receiver": ("indegree", receiver)}
    roles = dict(ends[role] for role in drawn)
    if not data.directed:
        roles = {"degree": np.concatenate([sender, receiver])}
    found: dict[str, float] = {}
    for name, actors in roles.items():
        degree = np.bincount(actors, minlength=size)[people]
        found |= {f"largest {name}": float(degree.max()), f"sd of {name}": float(degree.std())}
    if "receiver" in drawn:
        found["pairs with events"] = len(np.unique(sender * size + receiver))
    return found


def _turn_taking(data: EventData, sequence: EventSequence) -> dict[str, float]:
    """Describe the order of a sequence's speakers. Shares are in per cent of the turns."""
    if len(scored := data.scored(sequence)) < 3:
        return {}
    speaker = np.append(sequence.sender[scored[0]], sequence.receiver[scored])
    back = (speaker[2:] == speaker[:-2]) & (speaker[2:] != speaker[1:-1])
    around = (speaker[3:] == speaker[:-3]) & ~back[1:] & (speaker[3:] != speaker[2:-1])
    runs = np.diff(np.flatnonzero(np.concatenate([[True], ~back, [True]])))
    order = np.argsort(speaker, kind="stable")
    waits = np.diff(order)[np.diff(speaker[order]) == 0] - 1
    turns = np.bincount(speaker)
    return {
        "% ABA": 100 * back.mean(),
        "% ABCA": 100 * around.mean(),
        "% by the top speaker": 100 * turns.max() / len(speaker),
        "effective speakers": len(speaker) ** 2 / (turns**2).sum(),
        "longest exchange": runs.max() + 1,
        "long wait, in turns": np.percentile(waits, 90) if len(waits) else np.nan,
    }

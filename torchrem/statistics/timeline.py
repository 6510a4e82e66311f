"""Cuts each sequence's window into steps, within which every statistic is constant."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrem.data.events import EventSequence
from torchrem.statistics.roster import Roster, change_times, joined

Times = TypeVar("Times", np.ndarray, Tensor)


@dataclass(frozen=True)
class Events:
    """Events, ordered by sequence and then by time. Every field is (events,).

    Attributes:
        sender, receiver: in the roster's numbering.
        stamp: 0, 1, 2, ... through all sequences; tied events share one.
    """

    sequence: Tensor
    time: Tensor
    sender: Tensor
    receiver: Tensor
    type: Tensor
    weight: Tensor
    stamp: Tensor

    def __len__(self) -> int:
        return len(self.time)


@dataclass(frozen=True)
class Steps:
    """Intervals that end at a time stamp, a change point or the window's end. All are (steps,).

    Attributes:
        seen: the step may look at its sequence's events with an index below this.
        begin, finish: its bounds. Ages are taken, and covariates read, at `begin`.
        next_time: the time of the next event, or the window's end.
        changed: whether a covariate, the context or the risk set is new at `begin`.
    """

    sequence: Tensor
    seen: Tensor
    begin: Tensor
    finish: Tensor
    next_time: Tensor
    changed: Tensor

    def __len__(self) -> int:
        return len(self.seen)


def expiry(time: Times, window: float) -> Times:
    """The first time at which an event is outside a window.

    An event exactly `window` old is still inside, however the sum was rounded.
    """
    return time + window + 8 * 2.0**-52 * (abs(time) + window)


def window_clocks(events: Events, steps: Steps, window: float, clock: str) -> tuple[Tensor, Tensor]:
    """(events,) and (steps,): an event is in the window while its number exceeds the step's.

    `clock=event` is there to reproduce remstats, so it takes `time >= now - window` as rounded.
    """
    if clock == "event":
        return events.time.nextafter(events.time.new_tensor(torch.inf)), steps.next_time - window
    return expiry(events.time, window), steps.begin


def timeline(
    roster: Roster, windows: Iterable[float] = (), changes: Sequence[np.ndarray] = ()
) -> tuple[Events, Steps]:
    """The roster's events, and steps that also end wherever an event leaves one of `windows`.

    `changes` are each sequence's other change points, if they are not just its `change_times`.
    """
    data = roster.data
    opens = [_opens_stamp(s.time, data.ties) for s in data]
    sequence = torch.repeat_interleave(torch.tensor([len(s) for s in data]))
    first_actor = roster.first_actor[sequence]
    events = Events(
        sequence=sequence,
        time=joined([s.time for s in data]),
        sender=joined([s.sender for s in data]) + first_actor,
        receiver=joined([s.receiver for s in data]) + first_actor,
        type=joined([s.type for s in data]),
        weight=joined([s.weight for s in data]),
        stamp=joined(opens).cumsum(0) - 1,
    )
    parts, before = [], 0
    for k, (one, opened) in enumerate(zip(data, opens, strict=True)):
        exogenous = changes[k] if changes else change_times(one)
        seen, *rest = _steps(one, np.flatnonzero(opened), list(windows), exogenous)
        parts.append((np.full(len(seen), k), seen + before, *rest))
        before += len(one)
    return events, Steps(*(joined(column) for column in zip(*parts, strict=True)))


def _opens_stamp(time: np.ndarray, ties: str) -> np.ndarray:
    opens = np.ones(len(time), dtype=bool)
    if ties != "ordered":
        opens[1:] = time[1:] != time[:-1]
    return opens


def _steps(
    one: EventSequence, first: np.ndarray, windows: list[float], exogenous: np.ndarray
) -> tuple[np.ndarray, ...]:
    stamps = one.time[first]
    origin = min(one.start, stamps[0]) if len(stamps) else one.start
    opening = [one.start] if one.history and one.time[one.history - 1] < one.start else []
    cuts = np.unique(np.concatenate([exogenous, opening, *(expiry(stamps, w) for w in windows)]))
    cuts = cuts[(cuts > origin) & (cuts <= one.end)]
    # At equal times the cut comes first, so an event sees what holds from its own time on.
    marks = np.concatenate([cuts, stamps])
    order = np.argsort(marks, kind="stable")
    marks, is_stamp = marks[order], order >= len(cuts)
    stamps_seen = np.append(0, np.cumsum(is_stamp))
    return (
        np.append(first, len(one))[stamps_seen],
        np.append(origin, marks),
        np.append(marks, one.end),
        np.append(stamps, one.end)[stamps_seen],
        np.append(False, ~is_stamp & np.isin(marks, exogenous)),
    )

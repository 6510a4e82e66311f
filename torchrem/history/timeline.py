"""Cut each sequence's window into steps, within which every statistic is constant."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrem.data.events import EventData, EventSequence
from torchrem.data.sequences import Floats, Ints, in_gaps
from torchrem.history.roster import Roster, change_times, joined
from torchrem.tensors import offsets

Times = TypeVar("Times", np.ndarray, Tensor)

LAST = 1e300  # a time that is later than any other


@dataclass(frozen=True)
class Events:
    """List events, ordered by sequence and then by time. Every field is (events,).

    An event to a set is one to each receiver. One with a duration stands at the time of its end.

    Attributes:
        sender, receiver: in the roster's numbering.
        stamp: rises through all sequences, and by 1 within one; tied events share one.
        row: which of the data's events, counted through all sequences, lends it its marks.
    """

    sequence: Tensor
    time: Tensor
    sender: Tensor
    receiver: Tensor
    type: Tensor
    weight: Tensor
    stamp: Tensor
    row: Tensor

    def __len__(self) -> int:
        return len(self.time)


@dataclass(frozen=True)
class Steps:
    """List intervals that end at a time stamp, a change point or the window's end, (steps,).

    Attributes:
        seen: the step may look at its sequence's events with an index below this.
        begin, finish: its bounds. Ages are taken, and covariates read, at `begin`.
        next_time: the time of the next event, or the window's end.
        changed: whether a covariate, the context or the risk set is new at `begin`.
        follows_event: whether it begins at a time stamp, and not at a change point.
        opens, instant: where a wait is divided for quadrature, the start of each part and its
            point. The parts all have the wait's `begin`.
        current: in a simulation, the `row` of the marks that the event being drawn is to have.
    """

    sequence: Tensor
    seen: Tensor
    begin: Tensor
    finish: Tensor
    next_time: Tensor
    changed: Tensor
    follows_event: Tensor
    opens: Tensor | None = None
    instant: Tensor | None = None
    current: Tensor | None = None

    def __len__(self) -> int:
        return len(self.seen)


@dataclass(frozen=True)
class Outcomes:
    """List the events that a likelihood scores, in order. The first six fields are (outcomes,).

    Attributes:
        position: its place among its sequence's events.
        step: the one at whose end it happens, or starts.
        owner, addressee: (receivers,) the outcome and the actor of each receiver, all of a set's.
        begun: (steps,) how many of its sequence's events, scored or not, came before each step.
    """

    sequence: Tensor
    position: Tensor
    step: Tensor
    sender: Tensor
    receiver: Tensor
    type: Tensor
    owner: Tensor
    addressee: Tensor
    begun: Tensor

    def __len__(self) -> int:
        return len(self.step)


@dataclass(frozen=True)
class Spans:
    """List the events whose endings are modelled, in order of their starts. All are (spans,).

    Attributes:
        first, stop: it is in progress in the steps [first, stop).
        ends: whether it is seen to end, which is when the step `stop` − 1 does.
        outcome: its start among the outcomes, or -1 if that is history only.
    """

    sequence: Tensor
    position: Tensor
    sender: Tensor
    receiver: Tensor
    type: Tensor
    first: Tensor
    stop: Tensor
    ends: Tensor
    outcome: Tensor


class StartsAndEnds(NamedTuple):
    """List starts, with a `sign` of 1, and endings, with -1. Each step has `seen` so many."""

    events: Events
    sign: Tensor
    seen: Tensor


class Timeline(NamedTuple):
    """Hold the parts of a `History`. Only events with durations have `progress` and `spans`."""

    events: Events
    steps: Steps
    progress: StartsAndEnds | None = None
    outcomes: Outcomes | None = None
    spans: Spans | None = None


def expiry(time: Times, window: float) -> Times:
    """Return the first time at which an event is outside a window.

    An event exactly `window` old is still inside, however the sum was rounded.
    """
    return time + window + 8 * 2.0**-52 * (abs(time) + window)


def window_clocks(time: Tensor, steps: Steps, window: float, clock: str) -> tuple[Tensor, Tensor]:
    """Return (events,) and (steps,): an event is in the window while its number is the larger.

    `clock=event` is there to reproduce remstats, so it takes `time >= now - window` as rounded.
    """
    if clock == "event":
        return time.nextafter(time.new_tensor(torch.inf)), steps.next_time - window
    return expiry(time, window), steps.begin


def timeline(
    roster: Roster,
    windows: Iterable[float] = (),
    changes: Sequence[np.ndarray] = (),
    beyond: bool = False,
) -> Timeline:
    """Return the roster's events, and steps that also end where an event leaves one of `windows`.

    `changes` are each sequence's other change points, if they are not just its `change_times`.
    With `beyond` the steps go on after the window's end.
    """
    data, windows = roster.data, list(windows)
    parts = [
        _cut(one, data.ties, windows, changes[k] if changes else change_times(one))
        for k, one in enumerate(replace(s, end=LAST) if beyond else s for s in data)
    ]
    step_sequence = torch.repeat_interleave(torch.tensor([len(part.begin) for part in parts]))
    first_step = offsets(torch.bincount(step_sequence))
    sizes = torch.tensor([len(one) for one in data])
    sequence, first_event = torch.repeat_interleave(sizes), offsets(sizes)
    first_actor, every_step = roster.first_actor[sequence], torch.arange(len(step_sequence))
    time, sender, receiver, kind, weight = (
        joined([getattr(one, name) for one in data])
        for name in ("time", "sender", "receiver", "type", "weight")
    )
    sender, receiver = sender + first_actor, receiver + first_actor
    starts, ends, *bounds = (joined(column) for column in zip(*parts, strict=True))
    ended, starts, ends = ends >= 0, starts + first_step[sequence], ends + first_step[sequence]
    owner, addressee = torch.arange(len(time)), receiver
    position = owner - first_event[sequence]
    if data.sets:
        owner, addressee = _addressees(data, first_event, first_actor)

    def stream(event: Tensor, to: Tensor, step: Tensor, when: Tensor) -> tuple[Events, Tensor]:
        """Order entries by the step at whose end they come, and count what each step has seen."""
        stamp = step.unique_consecutive(return_inverse=True)[1]
        own = sequence[event], when, sender[event], to, kind[event], weight[event]
        return Events(*own, stamp, event), torch.searchsorted(step, every_step)

    firsts = zip(data, first_event.tolist(), strict=False)
    at = joined([data.scored(one) + first for one, first in firsts])
    number = torch.full_like(sender, -1).index_copy_(0, at, torch.arange(len(at)))
    kept = number[owner] >= 0
    own = [column[at] for column in (sequence, position, starts, sender, receiver, kind)]
    begun = torch.searchsorted(starts, every_step) - first_event[step_sequence]
    outcomes = Outcomes(*[*own, number[owner[kept]], addressee[kept], begun])
    if not data.durations:
        events, seen = stream(owner, addressee, starts[owner], time[owner])
        return Timeline(events, Steps(step_sequence, seen, *bounds), None, outcomes)

    finish = joined([one.finish for one in data if one.finish is not None])
    over = owner[ended][ends[ended].argsort(stable=True)]
    events, seen = stream(over, receiver[over], ends[over], finish[over])
    step, order = torch.cat([starts, ends[over]]).sort(stable=True)
    event, when = torch.cat([owner, over])[order], torch.cat([time, finish[over]])[order]
    both, passed = stream(event, receiver[event], step, when)
    progress = StartsAndEnds(both, torch.where(order < len(time), 1.0, -1.0).double(), passed)
    stop = torch.where(ended, ends + 1, first_step[sequence + 1])
    watched = joined([_ends_are_seen(one) for one in data])
    columns = (sequence, position, sender, receiver, kind, starts + 1, stop, watched, number)
    modelled = joined([data.of_scored_type(one) for one in data])
    spans = Spans(*(column[modelled] for column in columns))
    return Timeline(events, Steps(step_sequence, seen, *bounds), progress, outcomes, spans)


def outset(roster: Roster) -> Timeline:
    """Return the timeline of one sequence before any event, which is a single step."""
    zero, no = torch.zeros(1, dtype=torch.int64), torch.zeros(1, dtype=torch.bool)
    start = torch.tensor([roster.data.sequences[0].start], dtype=torch.float64)
    none, never = zero[:0], start[:0]
    events = Events(none, never, none, none, none, never, none, none)
    progress = StartsAndEnds(events, never, zero) if roster.data.durations else None
    return Timeline(events, Steps(zero, zero, start, start, start, no, no), progress)


def _addressees(data: EventData, first_event: Tensor, first_actor: Tensor) -> tuple[Tensor, Tensor]:
    events, actors = zip(*(one.addressees() for one in data), strict=True)
    owner = joined([own + first for own, first in zip(events, first_event.tolist(), strict=False)])
    return owner, joined(actors) + first_actor[owner]


def _ends_are_seen(one: EventSequence) -> np.ndarray:
    """Tell whether each event ends in the window, while someone watches."""
    assert one.finish is not None
    inside = (one.finish > one.start) | (np.arange(len(one)) >= one.history)
    return inside & (one.finish <= one.end) & ~in_gaps(one.finish, one.gaps)


class _Cut(NamedTuple):
    """Hold the steps, and the one at whose end each event `starts` and `ends` (-1 for never)."""

    starts: Ints
    ends: Ints
    begin: Floats
    finish: Floats
    next_time: Floats
    changed: np.ndarray
    follows_event: np.ndarray


def _stamps(one: EventSequence, ties: str) -> tuple[Floats, Ints, Ints]:
    """Return the times at which events start or end, and the place of each event's two.

    If ties are ordered, the endings of one time come before its starts.
    """
    if one.finish is None:
        opens = np.ones(len(one), dtype=bool)
        if ties != "ordered":
            opens[1:] = one.time[1:] != one.time[:-1]
        place = np.cumsum(opens) - 1
        return one.time[opens], place, place
    ended = np.flatnonzero(one.finish <= one.end)
    times = np.append(one.time, one.finish[ended])
    if ties == "ordered":
        turn = np.where(one.finish[ended] > one.time[ended], ended - len(one), 2 * ended + 1)
        order = np.lexsort((np.append(2 * np.arange(len(one)), turn), times))
        times, place = times[order], np.argsort(order)
    else:
        times, place = np.unique(times, return_inverse=True)
    ends = np.full(len(one), -1)
    ends[ended] = place[len(one) :]
    return times, place[: len(one)], ends


def _cut(one: EventSequence, ties: str, windows: list[float], exogenous: Floats) -> _Cut:
    stamps, starts, ends = _stamps(one, ties)
    origin = min(one.start, stamps[0]) if len(stamps) else one.start
    opening = [one.start] if one.history and one.time[one.history - 1] < one.start else []
    past = stamps[ends[ends >= 0]]
    cuts = np.unique(np.concatenate([exogenous, opening, *(expiry(past, w) for w in windows)]))
    cuts = cuts[(cuts > origin) & (cuts <= one.end)]
    # At equal times the cut comes first, so an event sees what holds from its own time on.
    marks = np.concatenate([cuts, stamps])
    order = np.argsort(marks, kind="stable")
    marks, is_stamp = marks[order], order >= len(cuts)
    step = np.append(np.flatnonzero(is_stamp), -1)
    return _Cut(
        step[starts],
        step[ends],
        np.append(origin, marks),
        np.append(marks, one.end),
        np.append(stamps, one.end)[np.append(0, np.cumsum(is_stamp))],
        np.append(False, ~is_stamp & np.isin(marks, exogenous)),
        np.append(False, is_stamp),
    )

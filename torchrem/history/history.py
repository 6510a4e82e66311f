"""Offer what a statistic may look at: the past events and the covariates at any step."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.data.sequences import watched
from torchrem.errors import ModelError, suggest
from torchrem.history.roster import DENSE_UNITS, Roster
from torchrem.history.running import Entries, Kept, Running, Totals, latest_table
from torchrem.history.timeline import (
    Events,
    Outcomes,
    StartsAndEnds,
    Steps,
    Timeline,
    timeline,
    window_clocks,
)
from torchrem.tensors import bisect, offsets, true_indices

T = TypeVar("T")
CURRENT = "current"


class EventIndex:
    """Group events by a key, and in order of time within a key.

    Attributes:
        key, event: (entries,) each entry's key and its index among the history's events.
    """

    def __init__(self, key: Tensor, event: Tensor, keys: int, events: int) -> None:
        self._stride = events + 1
        self._code = (key * self._stride + event).sort().values
        self.key, self.event = self._code // self._stride, self._code % self._stride
        self._first = None
        if keys <= DENSE_UNITS:
            self._first = offsets(torch.bincount(self.key, minlength=keys))

    def span(self, key: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """Return the entries [low, high) of each key whose event has an index below `seen`."""
        if self._first is None:
            code = key * self._stride
            return torch.searchsorted(self._code, code), torch.searchsorted(self._code, code + seen)
        low = self._first.index_select(0, key)
        # Most pairs never have an event, and need no search.
        some = true_indices(self._first[1:].index_select(0, key) > low)
        code = torch.add(seen, key, alpha=self._stride).index_select(0, some)
        return low, low.scatter(0, some, torch.searchsorted(self._code, code))

    def last(self, low: Tensor, high: Tensor) -> Tensor:
        """Return the latest event of each span, or -1."""
        return torch.where(high > low, self._before.index_select(0, high), -1)

    def latest(self, key: Tensor, seen: Tensor) -> Tensor:
        """Return each key's latest event with an index below `seen`, or -1."""
        if self._first is not None and len(self._first) > len(self.key):  # Most keys have none.
            return self.last(*self.span(key, seen))
        code = key * self._stride
        high = torch.searchsorted(self._code, code + seen)
        return self._code_before.index_select(0, high).sub_(code).clamp_(min=-1)

    @cached_property
    def _code_before(self) -> Tensor:
        return torch.cat([self._code.new_full((1,), -1), self._code])

    @cached_property
    def _before(self) -> Tensor:
        return torch.cat([self.event.new_full((1,), -1), self.event])


class History:
    """Hold the events and covariates of one or more sequences, cut into steps.

    Every method takes index tensors of one length and answers for each entry. A `step` is an
    interval between change points, and sees only the events before it. Actors, steps and events
    are numbered through all the sequences.

    Attributes:
        events: tensors `time`, `sender`, `receiver`, `type` and `weight`, later events included.

    Examples:
        >>> history = IntensityNetwork([Inertia()], "temporal", three).history(three)
        >>> step, a = torch.arange(4), torch.zeros(4, dtype=torch.long)
        >>> history.count(step, sender=a).tolist()
        [0, 1, 1, 2]
    """

    def __init__(self, roster: Roster, timeline: Timeline, running: Running | None = None) -> None:
        self.roster, self.timeline, self.running = roster, timeline, running
        self.events, self.steps = timeline.events, timeline.steps
        self.data = roster.data
        self.kind = 0
        self.risk_set: Any = None  # that of the factor which is reading this history, if any is
        self.timed = True  # the likelihood models the wait, so no rate may know when it ends
        self.forecasting = False  # its steps are asked about events that have yet to happen
        self.stretch: Any = None  # in training, the events whose updates of a memory are live
        self.first_event = offsets(self.events.sequence.bincount(minlength=len(self.data)))
        self._memo: dict[Hashable, Any] = {}
        self._of_events: dict[Hashable, Any] = {}
        self._latest: dict[Hashable, tuple[tuple[Tensor, ...], Any]] = {}

    @classmethod
    def of(
        cls,
        data: EventData,
        windows: Iterable[float] = (),
        changes: Sequence[np.ndarray] = (),
        beyond: bool = False,
    ) -> History:
        """Return the history of observed data, in the steps of `timeline`."""
        roster = Roster(data)
        return cls(roster, timeline(roster, windows, changes, beyond))

    @property
    def outcomes(self) -> Outcomes:
        """Return the events that are scored. A simulation's history has none."""
        assert self.timeline.outcomes is not None
        return self.timeline.outcomes

    def now(self, step: Tensor) -> Tensor:
        """Return the time at which each step begins."""
        return self.steps.begin.index_select(0, step)

    def instant(self, step: Tensor) -> Tensor:
        """Return the time to which each step's rates belong, if ages run on through a wait."""
        steps = self.steps
        return (steps.finish if steps.instant is None else steps.instant).index_select(0, step)

    def watched_bounds(self) -> tuple[Tensor, Tensor]:
        """Return when each step opens and closes, on a clock that stands still in gaps."""

        def find() -> tuple[Tensor, Tensor]:
            steps = self.steps
            start = torch.tensor([s.start for s in self.data], dtype=torch.float64)
            opens = steps.begin if steps.opens is None else steps.opens
            bounds = torch.stack([opens, steps.finish]).maximum(start[steps.sequence])
            first = offsets(torch.bincount(steps.sequence)).tolist()
            for one, low, high in zip(self.data, first, first[1:], strict=False):
                if one.gaps is not None:
                    bounds.numpy()[:, low:high] = watched(bounds.numpy()[:, low:high], one.gaps)
            return bounds[0], bounds[1]

        return self.memo("bounds", find)

    def count(
        self,
        step: Tensor,
        sender: Tensor | None = None,
        receiver: Tensor | None = None,
        type: str | None = None,
    ) -> Tensor:
        """Return the number of past events from `sender` to `receiver`. None stands for anyone."""
        if self.running is not None:
            by, key = self._key(step, sender, receiver)
            return self.totals(by, type, False, self.steps.seen).index_select(0, key).long()
        _, low, high = self.span(step, sender, receiver, type)
        return high - low

    def last(
        self,
        step: Tensor,
        sender: Tensor | None = None,
        receiver: Tensor | None = None,
        type: str | None = None,
    ) -> Tensor:
        """Return the index in `events` of the latest such event, or -1 if there is none."""
        return self.latest(step, *self._key(step, sender, receiver), type)

    def latest(self, step: Tensor, by: str, key: Tensor, type: str | None = None) -> Tensor:
        """Return each key's latest event, or -1. `by` is as in `index`."""
        if self.running is None:
            return self.index(by, type).latest(key, self.steps.seen.index_select(0, step))
        name = "latest", by, self.type_code(type)
        return self.table(name, lambda: latest_table(*self.keyed(by, type)))(key)

    def table(self, name: Hashable, make: Callable[[], Kept]) -> Kept:
        """Return a table that has been given all the events, or in a simulation those so far."""
        if self.running is not None:
            return self.running.table(name, self.steps.seen, make)

        def fill() -> Kept:
            (table := make()).add(torch.arange(len(self.events)))
            return table

        return self.of_events(name, fill)

    def totals(
        self, by: str, type: str | None, weighted: bool, until: Tensor, *name: Any
    ) -> Tensor:
        """Return what each key's events below `until` add up to, in a simulation."""
        assert self.running is not None
        return self.running.table(
            ("totals", by, self.type_code(type), weighted, *name),
            until,
            lambda: Totals(*self.keyed(by, type), self.events.weight if weighted else None),
        ).total

    def time_of(self, event: Tensor) -> Tensor:
        """Return each event's time; -inf for the event -1."""
        if not len(self.events):
            return torch.full(event.shape, -torch.inf, dtype=torch.float64)
        return self.events.time[event].masked_fill_(event < 0, -torch.inf)

    def age(self, step: Tensor, event: Tensor) -> Tensor:
        """Return the time from each event to the step's beginning; infinite for the event -1."""
        return self.now(step) - self.time_of(event)

    def mark(self, name: str, event: Tensor) -> Tensor:
        """Return each event's mark: a number, its level's index or a vector. The event -1 has 0."""
        row = self.events.row[event].masked_fill_(event < 0, -1) if len(self.events) else event
        return self.roster.marks(name)[row].double()

    def current(self, name: str, step: Tensor) -> Tensor:
        """Return the mark of the event that ends each step, under a likelihood that is given it."""
        marks = self.roster.marks(name)
        known = self.data.turns  # Its marks are those of the turn that it ends.
        leaks = self.timed and self.risk_set is not None and not known
        if self.data.marks[name].past_only or leaks:
            cause = "depends on its receiver"
            if not self.data.marks[name].past_only:
                cause = "is not known before it happens, and this likelihood models when it does"
            other = "" if self.data.marks[name].past_only else ", or choice, ordinal or sender"
            raise ModelError(
                f"An event's own mark {name!r} {cause}. It would leak the event into its own rate. "
                f"Use the marks of past events, as in previous({name}){other}."
            )
        if self.forecasting and not known:
            raise ModelError(
                f"The model reads each event's own mark {name!r}, which the next event does not "
                "have yet. Add the event to the data and score it, as with log_score, or fit a "
                "model that reads only the marks of past events."
            )
        return marks[self.memo(CURRENT, self._current_rows).index_select(0, step)].double()

    def _current_rows(self) -> Tensor:
        if self.steps.current is not None:
            return self.steps.current
        if self.data.turns:
            seen, sequence = self.steps.seen, self.steps.sequence
            return seen.where(seen < self.first_event[sequence + 1], len(self.events) + sequence)
        rows = torch.full_like(self.steps.seen, -1)
        if (outcomes := self.timeline.outcomes) is not None:
            first = offsets(torch.tensor([len(one) for one in self.data]))
            rows[outcomes.step] = first[outcomes.sequence] + outcomes.position
        return rows

    def gave_current(self) -> bool:
        """Tell whether an event's own mark has been read since this was last asked."""
        return self._memo.pop(CURRENT, None) is not None

    def attribute(self, name: str, step: Tensor, actor: Tensor) -> Tensor:
        """Return an actor's attribute, or the index of its level. The broadcast actor has 0."""
        return self.roster.covariate("actors", name)(actor, lambda: self.now(step))

    def dyad(self, name: str, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        """Return a pair's covariate."""
        pair = self.roster.pair(sender, receiver)
        return self.roster.covariate("dyads", name)(pair, lambda: self.now(step))

    def context(self, step: Tensor) -> Tensor:
        """Return the index of the context in force."""
        return self.roster.covariate("contexts")(self.steps.sequence[step], lambda: self.now(step))

    def is_broadcast(self, actor: Tensor) -> Tensor:
        """Tell whether each actor is the broadcast actor."""
        return self.roster.is_broadcast.index_select(0, actor)

    def present(self, step: Tensor, actor: Tensor) -> Tensor:
        """Tell whether each actor is there."""
        return self.roster.present(actor, self.now(step))

    def speaker(self, step: Tensor) -> Tensor:
        """Return who holds the floor in each step, if the events are changes of turn."""
        sequence, seen = self.steps.sequence[step], self.steps.seen[step]
        opener = self.roster.opener[sequence]
        if not len(self.events):
            return opener
        return self.events.receiver[seen - 1].where(seen > self.first_event[sequence], opener)

    @property
    def steady(self) -> bool:
        """Tell whether every possible pair is at risk at every step."""
        return self.roster.steady and self.timeline.progress is None and not self.data.turns

    def at_risk(
        self, step: Tensor, sender: Tensor, receiver: Tensor | None, kind: Tensor | None = None
    ) -> Tensor:
        """Tell whether each possible pair, or each sender, can start an event of its `kind`."""
        there = self.roster.at_risk(sender, receiver, self.now(step))
        if self.data.turns:
            return there & (sender == self.speaker(step))
        if self.timeline.progress is None or receiver is None:
            return there
        return there & ~self.busy(step, sender, receiver, kind)

    def busy(self, step: Tensor, sender: Tensor, receiver: Tensor, kind: Tensor | None) -> Tensor:
        """Tell whether each pair has a scored event in progress, of its own type if typed."""
        assert self.timeline.progress is not None
        (events, sign, seen), roster, kinds = self.timeline.progress, self.roster, self.data.kinds

        def make() -> tuple[EventIndex, Tensor]:
            event = true_indices(events.type < max(1, len(self.data.scored_types)))
            key = roster.pair(events.sender, events.receiver) * kinds + events.type * (kinds > 1)
            index = EventIndex(key[event], event, int(roster.first_pair[-1]) * kinds, len(events))
            return index, offsets(sign[index.event])

        index, total = self.memo("busy", make)
        key = roster.pair(sender, receiver) * kinds + (self.kind if kind is None else kind)
        low, high = index.span(key, seen.index_select(0, step))
        return total.index_select(0, high) > total.index_select(0, low)

    def ongoing(self, weighted: bool = True) -> History:
        """Return a history whose weights add up to the events in progress."""

        def make() -> History:
            assert self.timeline.progress is not None
            events, sign, seen = self.timeline.progress
            signed = replace(events, weight=sign * events.weight if weighted else sign)
            return History(self.roster, Timeline(signed, replace(self.steps, seen=seen)))

        return self.memo(("ongoing", weighted), make).asking(self.kind)

    def span(
        self, step: Tensor, sender: Tensor | None, receiver: Tensor | None, type: str | None = None
    ) -> tuple[EventIndex, Tensor, Tensor]:
        """Return the past events from `sender` to `receiver`, as `index.event[low:high]`."""
        by, key = self._key(step, sender, receiver)
        index = self.index(by, type)
        return index, *index.span(key, self.steps.seen.index_select(0, step))

    def _key(
        self, step: Tensor, sender: Tensor | None, receiver: Tensor | None
    ) -> tuple[str, Tensor]:
        if sender is not None and receiver is not None:
            return "pair", self.roster.pair(sender, receiver)
        if sender is not None:
            return "sender", sender
        if receiver is not None:
            return "receiver", receiver
        return "sequence", self.steps.sequence[step]

    def index(self, by: str, type: str | None = None) -> EventIndex:
        """Group the events of a type by "pair", "sender", "receiver", "actor" or "sequence".

        An undirected event counts in both directions.
        """

        def make() -> EventIndex:
            (keys, entries), events = self.keyed(by, type), len(self.events)
            return EventIndex(*entries(torch.arange(events)), keys, events)

        return self.of_events(("index", by, self.type_code(type)), make)

    def keyed(self, by: str, type: str | None) -> tuple[int, Entries]:
        """Return how many keys that grouping has, and the function that gives events theirs."""
        keys = {"sequence": len(self.data), "pair": int(self.roster.first_pair[-1])}
        entries = partial(_entries, self.roster, self.events, by, self.type_code(type))
        return keys.get(by, self.roster.n_actors), entries

    def type_code(self, type: str | None) -> int | None:
        """Return the index of a type. "same" is the type being asked for, and None is any."""
        if type is None:
            return None
        if type in self.data.types:
            return self.data.types.index(type)
        if type == "same" and self.data.typed:
            return self.kind
        raise ModelError(f"The events have no type {type!r}. {suggest(type, self.data.types)}")

    def recent(self, lag: int) -> tuple[Tensor, Tensor]:
        """Return, for every step, the events [low, high) of the time stamp `lag` back from it."""

        def find() -> tuple[Tensor, Tensor]:
            high = self.steps.seen if lag == 1 else self.recent(lag - 1)[0]
            if not len(stamp := self.events.stamp):
                return high, high
            opens = (high - 1).clamp_(min=0)
            last = stamp.index_select(0, opens)
            tied = true_indices(stamp.index_select(0, (opens - 1).clamp_(min=0)) == last)
            opens[tied] = torch.searchsorted(stamp, last[tied])
            return opens.maximum(self.first_event[self.steps.sequence]), high

        return self.memo(("recent", lag), find)

    def oldest(self, window: float, clock: str) -> Tensor:
        """Return the first event that is still in the window, (steps,)."""
        steps, time = self.steps, self.events.time

        def left(step: Tensor, event: Tensor) -> Tensor:
            leaves, now = window_clocks(time[event], steps, window, clock)
            return leaves <= now[step]

        def find() -> Tensor:
            if self.running is not None:
                return self.running.front((window, clock), steps.seen, left)
            leaves, now = window_clocks(time, steps, window, clock)
            return bisect(leaves, self.first_event[steps.sequence], steps.seen, now, right=True)

        return self.memo(("oldest", window, clock), find)

    def epoch(self, step: Tensor) -> Tensor:
        """Return the step since which the covariates and the risk set have stood."""
        steps = self.steps
        if self.data.turns:
            return step

        def find() -> Tensor:
            new = steps.changed | (steps.sequence != steps.sequence.roll(1))
            return (torch.arange(len(steps)) * new).cummax(0).values

        return self.memo("epoch", find)[step]

    def asking(self, kind: int) -> History:
        """Return this history, asked about events of another type."""
        other = copy(self)
        other.kind = kind
        return other

    def for_a_thread(self) -> History:
        """Return this history, with its own record of the latest query."""
        other = copy(self)
        other._latest = {}
        return other

    def memo(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return `make()`, which is computed once for this history."""
        if key not in self._memo:
            self._memo[key] = make()
        return self._memo[key]

    def of_events(self, key: Hashable, make: Callable[[], T]) -> T:
        """Do as `memo` does, for what depends on the events and not on the steps."""
        if key not in self._of_events:
            self._of_events[key] = make()
        return self._of_events[key]

    def at(self, sequence: Tensor, time: Tensor) -> History:
        """Return a history whose steps end at these times, which are in order within a sequence.

        It sees the events strictly before its time, and the covariates that hold from then on.
        """
        steps = self.steps
        first = offsets(torch.bincount(steps.sequence))
        low, last = first[sequence], first[sequence + 1] - 1
        step = bisect(steps.finish, low, last, time)
        at_cut = (steps.finish[step] == time) & (step < last)
        step += at_cut & ~steps.follows_event[(step + 1).minimum(last)]
        every = torch.ones_like(at_cut)
        begin = steps.begin[step].minimum(time)
        own = Steps(sequence, steps.seen[step], begin, time, time, every, ~every)
        progress = self.timeline.progress
        return self._with(own, progress and progress._replace(seen=progress.seen[step]))

    def advanced(self, steps: Steps) -> History:
        """Return a simulation's next history, once more of its events have been filled in."""
        other = self._with(steps, None)
        other._of_events = {}
        return other

    def _with(self, steps: Steps, progress: StartsAndEnds | None) -> History:
        other = copy(self)
        other.steps, other._memo, other._latest = steps, {}, {}
        other.timeline = Timeline(self.events, steps, progress)
        return other

    def shared(self, key: Hashable, query: tuple[Tensor, ...], make: Callable[[], T]) -> T:
        """Return `make()`, computed once for all the statistics that get these very tensors."""
        held = self._latest.get(key)
        if held is None or any(a is not b for a, b in zip(held[0], query, strict=True)):
            held = self._latest[key] = (query, make())
        return held[1]


def _entries(
    roster: Roster, events: Events, by: str, code: int | None, event: Tensor
) -> tuple[Tensor, Tensor]:
    if code is not None:
        event = event[events.type[event] == code]
    if by == "sequence":
        return events.sequence[event], event
    sender, receiver = events.sender[event], events.receiver[event]
    if by == "actor" or not roster.data.directed:
        two = sender != receiver
        event = torch.cat([event, event[two]])
        sender, receiver = torch.cat([sender, receiver[two]]), torch.cat([receiver, sender[two]])
    if by == "pair":
        return roster.pair(sender, receiver), event
    return receiver if by == "receiver" else sender, event

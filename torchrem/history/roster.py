"""Hold what does not depend on the events: actors, covariates and the risk set."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrem.data.events import Covariate, EventData, EventSequence
from torchrem.data.sequences import Mark, changes, refuse_incomplete
from torchrem.errors import ModelError, option, suggest
from torchrem.tensors import bisect, offsets, ranges, true_indices

T = TypeVar("T")

DENSE_UNITS = 1 << 22  # up to this many units are looked up in a table, more by bisection


def joined(arrays: Sequence[np.ndarray]) -> Tensor:
    """Join the sequences' arrays end to end."""
    return torch.from_numpy(np.concatenate(arrays))


class StepFunctions:
    """Hold one covariate of all sequences, to be read at any unit and time."""

    def __init__(self, parts: Sequence[Covariate], first_unit: Tensor) -> None:
        starts = first_unit.tolist()
        unit = np.concatenate([p.unit + start for p, start in zip(parts, starts, strict=False)])
        time = np.concatenate([part.time for part in parts])
        value = np.concatenate([part.value for part in parts])
        self.table: Tensor | None = None
        if starts[-1] <= DENSE_UNITS and np.isneginf(time).all():
            self.table = torch.zeros(starts[-1], dtype=torch.float64)
            self.table.numpy()[unit] = value
            return
        order = np.lexsort((time, unit))
        self.unit, self.time = torch.from_numpy(unit[order]), torch.from_numpy(time[order])
        self.value = torch.from_numpy(np.append(0.0, value[order]))

    def used(self) -> Tensor:
        """Return the units whose value is ever other than 0."""
        return self.unit[self.value[1:] != 0] if self.table is None else self.table.nonzero()[:, 0]

    def __call__(self, unit: Tensor, time: Callable[[], Tensor]) -> Tensor:
        if self.table is not None:
            return self.table.index_select(0, unit)
        low = torch.searchsorted(self.unit, unit)
        high = torch.searchsorted(self.unit, unit, right=True)
        after = bisect(self.time, low, high, time(), right=True)
        return self.value[torch.where(after > low, after, 0)]


def _step_functions(parts: Sequence[Covariate | None], first: Tensor) -> StepFunctions | None:
    if all(part is None for part in parts):
        return None
    return StepFunctions([part or Covariate.constant([]) for part in parts], first)


class Roster:
    """Number the actors of several sequences through, from the first sequence to the last.

    Attributes:
        first_actor: (sequences + 1,) where each sequence's actors start.
        sequence, is_broadcast, enter, exit, sends, receives: (actors,).
        members: (sequences,) how many actors each has, but for those that only a query names.
        opener: (sequences,) who has the first turn, if the events are changes of turn.
        broadcasts: whether any sequence has a broadcast actor.
        steady: whether the same pairs are at risk at all times.
    """

    def __init__(self, data: EventData) -> None:
        self.data = data
        self.size = torch.tensor([len(s.actors) for s in data])
        self.first_actor = offsets(self.size)
        self.first_pair = offsets(self.size**2)
        self.sequence = ranges(self.first_actor[:-1], self.first_actor[1:])[0]
        self.n_actors = len(self.sequence)
        first = self.first_actor[self.sequence]
        self.local = torch.arange(self.n_actors) - first
        self._row = self.first_pair[self.sequence] + self.local * self.size[self.sequence] - first
        self.is_broadcast = torch.zeros(self.n_actors, dtype=torch.bool)
        self.broadcasts = any(has := [s.broadcast for s in data])
        self.is_broadcast.numpy()[self.first_actor.numpy()[1:][has] - 1] = True
        self.enter = joined([s.enter for s in data])
        self.exit = joined([s.exit for s in data])
        self.members = torch.bincount(self.sequence[self.enter <= self.exit], minlength=len(data))
        self.sends = joined([s.sends for s in data]) & ~self.is_broadcast
        self.receives = joined([s.receives for s in data])
        self._away = _step_functions([s.away for s in data], self.first_actor)
        self._barred = _step_functions([s.barred for s in data], self.first_pair)
        moves = (self.enter.numpy() > -np.inf).any() or (self.exit.numpy() < np.inf).any()
        self.always_present = not moves and self._away is None
        self.steady = self.always_present and self._barred is None
        openers = [s.floor.opener if s.floor else 0 for s in data]
        self.opener = self.first_actor[:-1] + torch.tensor(openers)
        self._limited = torch.tensor([s.pairs is not None for s in data])
        listed = zip(data, self.first_pair.tolist(), strict=False)
        allowed = [s.pairs + start for s, start in listed if s.pairs is not None]
        self._allowed = joined(allowed) if allowed else None
        self._memo: dict[Hashable, Any] = {}

    def memo(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return `make()`, computed once. A roster outlasts a simulation's histories."""
        if key not in self._memo:
            self._memo[key] = make()
        return self._memo[key]

    def admit(self, actor: int, sends: bool, receives: bool) -> None:
        """Put an actor at risk who has had a place and no role, as in a live stream."""
        self.sends[actor], self.receives[actor] = sends, receives
        self._memo.pop("senders", None)

    def marks(self, name: str) -> Tensor:
        """Return a mark of all events, then of any last turns, and then zeros for the event -1."""
        require_mark(self.data, name)

        def join() -> Tensor:
            parts = [one.marks[name] for one in self.data]
            parts += [one.floor.marks[name] for one in self.data if one.floor]
            zeros = np.zeros((1, *parts[0].shape[1:]), dtype=parts[0].dtype)
            return torch.from_numpy(np.concatenate([*parts, zeros]))

        return self.memo(("marks", name), join)

    @property
    def labels(self) -> list[str]:
        """Return every actor's label."""
        return [label for sequence in self.data for label in sequence.actors]

    def pair(self, sender: Tensor, receiver: Tensor) -> Tensor:
        """Number each ordered pair of one sequence's actors, rising with the sender."""
        return self._row.index_select(0, sender) + receiver

    def ends(self, pair: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sender and the receiver of each numbered pair."""
        sequence = torch.searchsorted(self.first_pair, pair, right=True) - 1
        unit, size = pair - self.first_pair[sequence], self.size[sequence]
        return self.first_actor[sequence] + unit // size, self.first_actor[sequence] + unit % size

    def peers(self, actor: Tensor) -> tuple[Tensor, Tensor]:
        """List all actors of each given actor's sequence, as (which given actor, the peer)."""
        return self.actors_of(self.sequence[actor])

    def actors_of(self, sequence: Tensor) -> tuple[Tensor, Tensor]:
        """List all actors of these sequences, as (which sequence, the actor)."""
        return ranges(self.first_actor[sequence], self.first_actor[sequence + 1])

    def present(self, actor: Tensor, time: Tensor) -> Tensor:
        """Tell whether each actor is there at that time."""
        present = (self.enter[actor] <= time) & (time <= self.exit[actor])
        return present if self._away is None else present & (self._away(actor, lambda: time) == 0)

    def at_risk(self, sender: Tensor, receiver: Tensor | None, time: Tensor) -> Tensor:
        """Tell whether each `possible` pair is present and allowed, or each sender has one."""
        if self.steady:
            return torch.ones(len(sender), dtype=torch.bool)
        # A speaker who has left must still pass the floor on.
        there = self.present(sender, time) | self.data.turns
        if receiver is not None:
            there &= self.present(receiver, time)
        if self._barred is None:
            return there
        if receiver is not None:
            return there & (self._barred(self.pair(sender, receiver), lambda: time) == 0)
        pairs, barred = self.memo("barred senders", self._barred_by_sender)
        return there & (barred(sender, lambda: time) < pairs[sender])

    def _barred_by_sender(self) -> tuple[Tensor, StepFunctions]:
        """Count how many pairs each sender has, and how many of them are barred."""
        parts = []
        for sequence in self.data:
            own = changes(sequence.barred or Covariate.constant([]))
            sender = own.unit // len(sequence.actors)
            order = np.lexsort((own.time, sender))
            sender, total = sender[order], np.append(0, np.cumsum(2 * own.value[order] - 1))
            count = total[1:] - total[np.searchsorted(sender, sender)]
            parts.append(changes(Covariate(sender, own.time[order], count)))
        pairs = torch.bincount(self.pairs()[0], minlength=self.n_actors)
        return pairs, StepFunctions(parts, self.first_actor)

    def possible(self, sender: Tensor, receiver: Tensor) -> Tensor:
        """Tell whether each pair can ever be at risk."""
        possible = self.sends[sender] & self.receives[receiver]
        if not self.data.directed:
            possible |= self.sends[receiver] & self.receives[sender]
            possible &= sender <= receiver
        if not self.data.self_events:
            possible &= sender != receiver
        if self._allowed is not None:
            pair = self.pair(sender, receiver)
            low, high = (torch.searchsorted(self._allowed, pair, right=r) for r in (False, True))
            possible &= (high > low) | ~self._limited[self.sequence[sender]]
        return possible

    def pairs(self) -> tuple[Tensor, Tensor]:
        """Return the sender and receiver of every pair that is ever at risk, in order."""
        senders = (~self._limited[self.sequence]).nonzero()[:, 0]
        which, receiver = self.peers(senders)
        sender = senders[which]
        if self._allowed is not None:
            more = self.ends(self._allowed)
            sender, receiver = torch.cat([sender, more[0]]), torch.cat([receiver, more[1]])
            order = self.pair(sender, receiver).argsort()
            sender, receiver = sender[order], receiver[order]
        keep = self.possible(sender, receiver)
        return sender[keep], receiver[keep]

    def receivers(self, sender: Tensor) -> tuple[Tensor, Tensor]:
        """List each sender's `possible` receivers in order, as (which sender, the receiver)."""
        if self._allowed is not None and bool(self._limited.all()):
            first = self.pair(sender, self.first_actor[self.sequence[sender]])
            stop = first + self.size[self.sequence[sender]]
            which, at = ranges(*(torch.searchsorted(self._allowed, x) for x in (first, stop)))
            receiver = self._allowed[at] - self._row[sender[which]]
        else:
            which, receiver = self.peers(sender)
        keep = true_indices(self.possible(sender[which], receiver))
        return which[keep], receiver[keep]

    def receiver_counts(self) -> Tensor:
        """Return an upper bound on each actor's number of receivers, (actors,)."""
        if bool(self._limited.all()):
            return self.memo("counts", lambda: self.pairs()[0].bincount(minlength=self.n_actors))
        return self.size[self.sequence]

    def senders(self) -> Tensor:
        """Return every actor who may ever send, in order."""
        if self._allowed is not None:
            return self.pairs()[0].unique()
        receivers = torch.zeros_like(self.size).index_add_(0, self.sequence, self.receives.long())
        own = self.receives.long() * (not self.data.self_events)
        return (self.sends & (receivers[self.sequence] > own)).nonzero()[:, 0]

    def covariate(self, table: str, name: str = "") -> StepFunctions:
        """Return a column of the "actors", "dyads" or "contexts" table."""
        return self.memo(("covariate", table, name), lambda: self._covariate(table, name))

    def _covariate(self, table: str, name: str) -> StepFunctions:
        if f"{table}.{name}" in self.data.incomplete:
            refuse_incomplete(self.data, table, name, "A statistic")
        if table == "actors":
            return StepFunctions([s.attributes[name] for s in self.data], self.first_actor)
        if table == "dyads":
            return StepFunctions([s.dyads[name] for s in self.data], self.first_pair)
        parts = [s.context or Covariate.constant([0.0]) for s in self.data]
        return StepFunctions(parts, torch.arange(len(parts) + 1))


def pair_count(sequence: EventSequence) -> int:
    """Return an upper bound on a sequence's risk set, found without listing it."""
    if sequence.pairs is not None:
        return len(sequence.pairs)
    return int(sequence.sends.sum()) * int(sequence.receives.sum())


def risk_set_changes(sequence: EventSequence) -> np.ndarray:
    """Return the times, sorted, from which other actors or pairs are at risk."""
    listed = (one.time for one in (sequence.away, sequence.barred) if one)
    times = np.concatenate([sequence.enter, np.nextafter(sequence.exit, np.inf), *listed])
    return np.unique(times[np.isfinite(times)])


def change_times(sequence: EventSequence) -> np.ndarray:
    """Return the times, sorted, from which a covariate, the context or the risk set is new."""
    covariates = [*sequence.attributes.values(), *sequence.dyads.values()]
    covariates += filter(None, [sequence.context])
    resumed = np.zeros(0) if sequence.gaps is None else sequence.gaps[:, 1]
    times = np.concatenate([risk_set_changes(sequence), resumed, *(c.time for c in covariates)])
    return np.unique(times[np.isfinite(times)])


def require_mark(data: EventData, name: str) -> Mark:
    """Return a mark's description, or refuse a mark that the events lack."""
    if name not in data.marks:
        advice = f"Read them with {option('marks', [name])}."
        advice = suggest(name, data.marks) if data.marks else advice
        raise ModelError(f"The events have no mark {name!r}. {advice}")
    return data.marks[name]

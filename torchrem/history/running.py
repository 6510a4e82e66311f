"""Keep tables of a past that only grows, as a simulation's or a live stream's does.

Each event enters once. They answer for one step of each sequence, its latest, at the cost of a
look-up. `EventIndex` answers for any step, but would have to be sorted anew after every event.
"""

from collections.abc import Callable, Hashable
from itertools import repeat
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrem.tensors import ranges, scaled, true_indices

# Some events, as the key and the event of each entry that they make in a table.
Entries = Callable[[Tensor], tuple[Tensor, Tensor]]
MOST_KEYS = 1 << 25  # pairs of actors, at risk or not, in a table that has a place for each


class RunningTable(Protocol):
    def add(self, event: Tensor) -> None:
        """Take in these events, which come after all that it has of their sequences."""


Kept = TypeVar("Kept", bound=RunningTable)


class Running:
    """Keep the tables from one step to the next. `first` is each sequence's first event.

    Attributes:
        weighted: whether any event can have a weight other than 1.
    """

    def __init__(self, first: Tensor, weighted: bool) -> None:
        self.first, self.weighted = first, weighted
        self._tables: dict[Hashable, tuple[Any, Tensor]] = {}
        self._fronts: dict[Hashable, Tensor] = {}

    def table(self, name: Hashable, until: Tensor, make: Callable[[], Kept]) -> Kept:
        """Return the table of each sequence's events below `until`, which never falls."""
        table, done = self._tables.get(name) or (make(), self.first)
        if done is not until and len(event := ranges(done, until)[1]):
            table.add(event)
        self._tables[name] = table, until
        return table

    def front(
        self, name: Hashable, until: Tensor, passed: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        """Find the first event below `until` that has not `passed(sequence, event)`, in turn."""
        front = self._fronts.get(name, self.first)
        sequence, event = ranges(front, until)
        front = self._fronts[name] = front.index_add(0, sequence, passed(sequence, event).long())
        return front


class Latest:
    """Keep each key's latest `event`, or -1."""

    def __init__(self, keys: int, entries: Entries) -> None:
        self.event, self._entries = torch.full((keys,), -1), entries

    def add(self, event: Tensor) -> None:
        self.event.scatter_reduce_(0, *self._entries(event), "amax")

    def __call__(self, key: Tensor) -> Tensor:
        return self.event.index_select(0, key)


class SparseLatest:
    """Do as `Latest` does, for more keys than a table can hold, such as a large network's pairs."""

    def __init__(self, entries: Entries) -> None:
        self._event, self._entries = dict[int, int](), entries

    def add(self, event: Tensor) -> None:
        key, event = self._entries(event)
        event, order = event.sort()
        self._event.update(zip(key[order].tolist(), event.tolist(), strict=True))

    def __call__(self, key: Tensor) -> Tensor:
        found = map(self._event.get, key.tolist(), repeat(-1))
        return torch.from_numpy(np.fromiter(found, np.int64, len(key)))


def latest_table(keys: int, entries: Entries) -> Latest | SparseLatest:
    """Make the table of each key's latest event."""
    return Latest(keys, entries) if keys <= MOST_KEYS else SparseLatest(entries)


class Totals:
    """Keep each key's sum of `weight`, or its number of events if there is none."""

    def __init__(self, keys: int, entries: Entries, weight: Tensor | None) -> None:
        self.total = torch.zeros(keys, dtype=torch.float64)
        self._entries, self._weight = entries, weight

    def add(self, event: Tensor) -> None:
        key, event = self._entries(event)
        weight = self.total.new_ones(len(key)) if self._weight is None else self._weight[event]
        self.total.index_add_(0, key, weight)


class DecayedTotals:
    """Keep each key's sum of weight · 0.5^(age / half_life), as it was `at_latest` event.

    `weight` gives some events theirs, which may be vectors, and `time` is every event's.
    """

    def __init__(
        self,
        keys: int,
        entries: Entries,
        time: Tensor,
        weight: Callable[[Tensor], Tensor],
        half_life: float,
    ) -> None:
        shape = weight(torch.zeros(0, dtype=torch.int64)).shape[1:]
        self.at_latest = torch.zeros(keys, *shape, dtype=torch.float64)
        self._latest = torch.full((keys,), -torch.inf, dtype=torch.float64)
        self._entries, self._time, self._weight, self._half_life = entries, time, weight, half_life

    def add(self, event: Tensor) -> None:
        key, event = self._entries(event)
        time, before = self._time[event].double(), self._latest[key]
        latest = self._latest.scatter_reduce_(0, key, time, "amax")[key]
        self.at_latest[key] = scaled(self.at_latest[key], self._decay(latest - before))
        self.at_latest.index_add_(0, key, scaled(self._weight(event), self._decay(latest - time)))

    def __call__(self, key: Tensor, now: Tensor) -> Tensor:
        """Return the keys' sums of numbers, aged to `now`."""
        total = self.at_latest.index_select(0, key)
        rows = true_indices(total != 0)
        total[rows] *= self._decay(now[rows] - self._latest[key[rows]])
        return total

    def _decay(self, age: Tensor) -> Tensor:
        return torch.exp2(-age / self._half_life)

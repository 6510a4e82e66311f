"""Record what each event leaves behind, so that the past is read from an actor's latest event.

Each table has a row for every event, and never changes one. So the same table serves any step of
observed data, a simulation and a live stream. Its last row is that of the event -1.
"""

from bisect import bisect_left
from collections.abc import Sequence
from operator import neg

import numpy as np
import torch
from torch import Tensor

from torchrem.history.history import History
from torchrem.history.running import latest_table


def decay(age: Tensor, half_lives: Sequence[float]) -> Tensor:
    """Turn finite ages (rows,) into weights (rows, half-lives), short of slow underflow."""
    return (age[:, None] * age.new_tensor([-1 / h for h in half_lives])).clamp_(-200, 0).exp2_()


class FadedCounts:
    """Count the events of each event's key up to it, at several half-lives.

    Attributes:
        counts: (events + 1, half-lives), aged to the event's own time.
    """

    def __init__(self, history: History, by: str, half_lives: Sequence[float]) -> None:
        keys, self._entries = history.keyed(by, None)
        self._time, self._half_lives = history.events.time, half_lives
        self._latest = None if history.running is None else latest_table(keys, self._entries)
        self.counts = torch.zeros(len(self._time) + 1, len(half_lives), dtype=torch.float64)

    def add(self, event: Tensor) -> None:
        key, entry = self._entries(event)
        order = (key * len(self._time) + entry).argsort()
        key, entry = key[order], entry[order]
        time, counts = self._time[entry], self.counts.new_ones(len(key), len(self._half_lives))
        reach = 1  # Each round doubles how many entries a count covers.
        while bool((together := key[reach:] == key[:-reach]).any()):
            earlier = decay(time[reach:] - time[:-reach], self._half_lives).mul_(counts[:-reach])
            counts[reach:] += earlier.mul_(together[:, None])
            reach *= 2
        if self._latest is not None:
            before = self._latest(key)
            counts += self.counts[before] * decay(time - self._time[before], self._half_lives)
            self._latest.add(event)
        self.counts[entry] = counts


class LatestPartners:
    """List the `size` latest partners of each event's two actors, in either direction.

    Simultaneous partners stand in falling order of their numbers, whatever the order of the rows.
    """

    def __init__(self, history: History, size: int) -> None:
        self._events, self._size = history.events, size
        self._ordered = history.data.ties == "ordered"
        self._lists = torch.full((2 * len(self._events) + 2, size), -1, dtype=torch.int32)
        # For each actor: the list, the latest time stamp, and how many partners that has.
        self._state: dict[int, tuple[list[int], int, int]] = {}

    def __call__(self, history: History, step: Tensor, actor: Tensor) -> Tensor:
        """Return each actor's partners before the step, latest first, padded with -1."""
        event = history.latest(step, "actor", actor)
        side = self._events.sender[event] != actor if len(self._events) else 0
        return self._lists.index_select(0, (2 * event + side) % len(self._lists))

    def add(self, event: Tensor) -> None:
        events, lists, nobody = self._events, self._lists.numpy(), [-1] * self._size
        stamps = event if self._ordered else events.stamp[event]
        columns = np.stack([event, stamps, events.sender[event], events.receiver[event]], 1)
        for number, stamp, sender, receiver in columns.tolist():
            for side, (actor, other) in enumerate(((sender, receiver), (receiver, sender))):
                own, latest, tied = self._state.get(actor) or (nobody.copy(), -1, 0)
                tied *= latest == stamp
                place = bisect_left(own, -other, 0, tied, key=neg) if tied else 0
                if other != actor and place < len(own) and other not in own[:tied]:
                    own.remove(other if other in own else own[-1])
                    own.insert(place, other)
                    tied = min(tied + 1, len(own))
                self._state[actor], lists[2 * number + side] = (own, stamp, tied), own


def latest_partners(history: History, size: int) -> LatestPartners:
    """Return the history's table of so many latest partners."""
    return history.table(("partners", size), lambda: LatestPartners(history, size))

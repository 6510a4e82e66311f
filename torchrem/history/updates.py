"""Put the updates of the actors' states in order, so that many can be made at once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.errors import ModelError, suggest
from torchrem.history.history import History
from torchrem.tensors import offsets


class MissingMarkError(ModelError, KeyError):
    """Say that an event has no such mark. It is a KeyError too, as a mapping's must be."""

    __str__ = ModelError.__str__


class EventMarks(Mapping[str, Tensor]):
    """Give some `rows` of each mark's table by name, on the device and in the dtype of `like`."""

    def __init__(self, tables: Mapping[str, Tensor], rows: Tensor, like: Tensor) -> None:
        self._tables, self._rows, self._like = tables, rows, like

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._tables:
            advice = suggest(name, self._tables) if self._tables else "Read them with marks=."
            raise MissingMarkError(f"The events have no mark {name!r}. {advice}")
        return self._tables[name][self._rows].to(self._like)

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)


class SeenEvent(NamedTuple):
    """Describe events as one of their two actors sees them. Each tensor starts with (rows,).

    Attributes:
        sent: 1 for the sender and 0 for the receiver. Both actors of an undirected event have 1.
        elapsed: the time since this actor's previous event, or 0 if there was none.
        type: the index of the event's type.
        marks: by name, as `History.mark` gives them.
    """

    sent: Tensor
    elapsed: Tensor
    type: Tensor
    weight: Tensor
    marks: Mapping[str, Tensor]


class Wave(NamedTuple):
    """Hold updates that need none of each other's results.

    Attributes:
        own, other, update: (rows,) the two actors, and the row's update within the wave.
        target, rows: (updates,) each one's actor, and its number of rows.
    """

    own: Tensor
    other: Tensor
    event: SeenEvent
    update: Tensor
    target: Tensor
    rows: Tensor


@dataclass(frozen=True)
class Updates:
    """List the updates that some events make, in waves. Actors are numbered as in `actors`.

    A *row* is one actor's part in one event. An actor's rows at one time stamp make one *update*,
    whose new state is their mean, so the order of tied events does not matter.

    Attributes:
        actors: (any,) in the roster's numbering, sorted.
        every: all the waves end to end. Its event's marks are whole tables.
        mark_row: (rows,) where each row's marks are in those tables.
        bounds: the first row and the first update of each wave, and then their totals.
        keys, keyed: (rows,) event × actors + actor, sorted, and the update of each.
    """

    actors: Tensor
    every: Wave
    mark_row: Tensor
    bounds: list[tuple[int, int]]
    keys: Tensor
    keyed: Tensor

    @classmethod
    def of(cls, history: History, event: Tensor, actors: Tensor, latest: Tensor) -> Updates:
        """Order these events. Their `actors` had their `latest` ones at those times, or at -inf."""
        events, count = history.events, len(actors)
        sender, receiver = (
            torch.searchsorted(actors, x[event]) for x in (events.sender, events.receiver)
        )
        stamp = events.stamp[event].unique_consecutive(return_inverse=True)[1]
        wave = _waves(stamp.tolist(), sender.tolist(), receiver.tolist(), count)[stamp].repeat(2)
        own, other = torch.cat([sender, receiver]), torch.cat([receiver, sender])
        sent = (torch.arange(len(own)) < len(event)) | (not history.data.directed)
        distinct, update = (wave * count + own).unique(return_inverse=True)
        update, order = update.sort(stable=True)
        event, own, target = event.repeat(2)[order], own[order], distinct % count

        time = events.time.new_empty(len(target)).index_put_((update,), events.time[event])
        by_actor = target.argsort(stable=True)
        again = target[by_actor].diff(prepend=target.new_full((1,), -1)) == 0
        before = time[by_actor].roll(1).where(again, latest[target[by_actor]])
        elapsed = (time - time.index_copy(0, by_actor, before)).nan_to_num(posinf=0.0)

        tables = {name: history.roster.marks(name) for name in history.data.marks}
        facts = events.type[event], events.weight[event], tables
        seen = SeenEvent(sent[order], elapsed[update], *facts)
        rows, first = torch.bincount(update), offsets(torch.bincount(distinct // count))
        bounds = list(zip(offsets(rows)[first].tolist(), first.tolist(), strict=True))
        keys, by_key = (event * count + own).sort()
        every = Wave(own, other[order], seen, update, target, rows)
        return cls(actors, every, events.row[event], bounds, keys, update[by_key])

    def seeing(self, **changes: object) -> Updates:
        """Return the same updates, with some fields of their events replaced."""
        event = self.every.event._replace(**changes)  # type: ignore[arg-type]
        return replace(self, every=self.every._replace(event=event))

    def alone(self) -> Updates:
        """Return a copy that holds only its own events' marks, and so is small enough to send."""
        used, row = self.mark_row.unique(return_inverse=True)
        tables = {name: table[used] for name, table in self.every.event.marks.items()}
        return replace(self.seeing(marks=tables), mark_row=row)

    def waves(self, like: Tensor) -> Iterator[Wave]:
        """Yield the waves in order, on the device of `like`, and with numbers in its dtype."""
        every, event = self.every, self.every.event
        indices = every.own, every.other, every.update, every.target, event.type
        own, other, update, target, kind = (x.to(like.device) for x in indices)
        sent, elapsed, weight, rows = (
            x.to(like) for x in (event.sent, event.elapsed, event.weight, every.rows)
        )
        for (low, first), (high, stop) in pairwise(self.bounds):
            at, its = slice(low, high), slice(first, stop)
            marks = EventMarks(event.marks, self.mark_row[at], like)
            seen = SeenEvent(sent[at], elapsed[at], kind[at], weight[at], marks)
            yield Wave(own[at], other[at], seen, update[at] - first, target[its], rows[its])

    def place(self, history: History, step: Tensor, actor: Tensor) -> Tensor:
        """Return where each actor's state is: among the actors' first ones, or then the updates."""
        local, event = torch.searchsorted(self.actors, actor), history.latest(step, "actor", actor)
        if not len(self.keys):
            return local
        wanted = event * len(self.actors) + local
        at = torch.searchsorted(self.keys, wanted).clamp_(max=len(self.keys) - 1)
        return (len(self.actors) + self.keyed[at]).where(self.keys[at] == wanted, local)


def _waves(stamp: list[int], sender: list[int], receiver: list[int], actors: int) -> Tensor:
    """Give each time stamp the first wave that follows all earlier updates of its actors."""
    free, waves, members = [0] * actors, [], list[int]()
    for k, (i, j) in enumerate(zip(sender, receiver, strict=True)):
        members += i, j
        if k + 1 == len(stamp) or stamp[k + 1] != stamp[k]:
            waves.append(max(map(free.__getitem__, members)))
            while members:
                free[members.pop()] = waves[-1] + 1
    return torch.tensor(waves, dtype=torch.int64)

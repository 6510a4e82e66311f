"""Hold the events of a running simulation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrem.data.events import EventData, EventSequence
from torchrem.history.roster import Roster
from torchrem.tensors import offsets

# An entry is one receiver of an event, and the first LEADS. One that does not last has its FINISH
# at its TIME. It has the marks of the template's event ROW, counted through all sequences. TURN is
# the number of scored events before an entry that is replayed.
TIME, SENDER, RECEIVER, TYPE, WEIGHT, FINISH, LEADS, ROW, TURN = FIELDS = range(9)
MOST_EXPECTED = 1 << 14  # entries of a sequence that get their room ahead


class Record:
    """Record events after the template's leading history. Its other unscored ones are replayed.

    Attributes:
        table: (fields, sequences, room) the entries so far, `count` (sequences,) of them.
        given: each sequence's leading history and what it replays, (entries, fields) each.
        leading: (sequences,) how many of them are the template's leading history.
        expected: (sequences,) how many there will be, once `events` have been drawn.
        first_row: (sequences + 1,) the ROW of each sequence's first event.
        current: (sequences,) the ROW of the event that is being drawn, once that is settled.
    """

    def __init__(self, template: EventData, events: Sequence[int]) -> None:
        self.template, self.roster = template, Roster(template)
        self.start = torch.tensor([one.start for one in template], dtype=torch.float64)
        self.first_row = offsets(torch.tensor([len(one) for one in template]))
        self.current = torch.full((len(template),), -1)
        firsts = self.roster.first_actor.tolist(), self.first_row.tolist()
        parts = (_given(template, *one) for one in zip(template, *firsts, strict=False))
        known, later = zip(*parts, strict=True)
        self.given = [(one.T, other.T) for one, other in zip(known, later, strict=True)]
        self.count = torch.tensor([part.shape[1] for part in known])
        self.leading = self.count.clone()
        replayed = torch.tensor([part.shape[1] for part in later])
        self.expected = (self.count + torch.tensor(events) + replayed).clamp(max=MOST_EXPECTED)
        self.table = torch.stack([padded([part[f] for part in known]) for f in FIELDS])
        self._grow(max(self.table.shape[2], int(self.expected.max())) + 2)
        self._queue = torch.stack([padded([part[f] for part in later]) for f in FIELDS])
        self._next = torch.zeros_like(self.count)

    def add(self, sequence: Tensor, columns: Sequence[Tensor]) -> None:
        """Append entries, given in order of sequence and by their fields up to ROW."""
        place = self.count[sequence] + torch.arange(len(sequence))
        place -= torch.searchsorted(sequence, sequence)
        if (room := int(place.max()) + 2) > self.table.shape[2]:
            self._grow(2 * room)
        self.table[:TURN, sequence, place] = torch.stack([c.double() for c in columns])
        self.count.index_add_(0, sequence, torch.ones_like(sequence))

    def take(self, entries: Sequence[np.ndarray], replayed: Sequence[int]) -> None:
        """Take over all entries so far, (entries, fields) for each sequence, from another loop."""
        self.count, self._next = torch.tensor(list(map(len, entries))), torch.tensor(replayed)
        if (room := int(self.count.max()) + 2) > self.table.shape[2]:
            self._grow(room)
        for out, own in zip(self.table.permute(1, 2, 0).numpy(), entries, strict=True):
            out[: len(own)] = own

    def _grow(self, room: int) -> None:
        """Make room. An entry's fields lie together in memory, as they are used together."""
        old = self.table
        self.table = old.new_full((old.shape[1], room, len(old)), torch.inf).permute(2, 0, 1)
        self.table[..., : old.shape[2]] = old

    def upcoming(self, active: Tensor, field: int = TIME) -> Tensor:
        """Return a field of the next entry to replay, or infinity if there is none."""
        return self._queue[field, active, self._next[active]]

    def replay(self, active: Tensor, field: int, until: Tensor) -> None:
        """Add the template's entries whose TIME, or whose TURN, is at most `until`."""
        replays = self._queue.shape[2] > 1
        while replays and len(due := active[self.upcoming(active, field) <= until]):
            self.add(due, self._queue[:TURN, due, self._next[due]].unbind())
            self._next[due] += 1

    def times(self, active: Tensor, field: int = FINISH) -> Tensor:
        """Return when the entries join the history, or start, padded with infinity."""
        return self.table[field, active, : int(self.count.max()) + 1]

    def in_progress(self, active: Tensor, now: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sequence and the place of each entry that has yet to end."""
        going = (self.times(active) > now[:, None]) & self.times(active, TIME).isfinite()
        which, position = going.nonzero().unbind(1)
        return active[which], position

    def data(self, ends: list[float]) -> EventData:
        """Return the events so far, in windows that close at `ends`."""
        sequences, template = [], self.template
        for k, sequence in enumerate(template):
            entries = self.table[:, k, : self.count[k]].numpy()
            leads, first = entries[LEADS] == 1, int(self.roster.first_actor[k])
            sender, receiver = entries[SENDER:TYPE].astype(np.int64) - first
            copies = np.stack([np.cumsum(leads) - 1, receiver], 1)[~leads]
            row = entries[ROW, leads].astype(np.int64)
            sequences.append(
                replace(
                    sequence,
                    time=entries[TIME, leads],
                    sender=sender[leads],
                    receiver=receiver[leads],
                    type=entries[TYPE, leads].astype(np.int64),
                    weight=entries[WEIGHT, leads],
                    finish=entries[FINISH, leads] if template.durations else None,
                    copies=copies if template.sets else None,
                    marks={name: self.roster.marks(name).numpy()[row] for name in template.marks},
                    end=ends[k],
                )
            )
        return replace(template, sequences=tuple(sequences), observed_pairs=False, assumed=())


def _given(
    data: EventData, one: EventSequence, first: int, first_row: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading history and what is to be replayed, (fields, entries) each."""
    scored, modelled = data.scored(one), data.of_scored_type(one)
    replayed, finish = np.arange(len(one)) >= one.history, one.time
    replayed[scored] = False
    replayed &= not data.turns  # Another speaker may hold the floor by then.
    if one.finish is not None:
        # Endings in the window are drawn anew. An event from a gap could meet its pair's drawn one.
        finish = np.where(modelled & (one.finish > one.start), np.inf, one.finish)
        replayed &= ~modelled
    event, receiver = one.addressees()
    own = one.time[event], one.sender[event] + first, receiver + first, one.type[event]
    leads, turn = np.diff(event, prepend=-1) != 0, np.searchsorted(scored, event)
    entries = np.stack([*own, one.weight[event], finish[event], leads, first_row + event, turn])
    return entries[:, event < one.history], entries[:, replayed[event]]


def padded(rows: Sequence[np.ndarray]) -> Tensor:
    """Stack rows of unequal length, each followed by at least one infinity."""
    table = np.full((len(rows), 1 + max(map(len, rows))), np.inf)
    for out, row in zip(table, rows, strict=True):
        out[: len(row)] = row
    return torch.from_numpy(table)

"""The events of a running simulation, and the history that they make."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrem.data.events import EventData, EventSequence
from torchrem.statistics.history import History
from torchrem.statistics.roster import Roster
from torchrem.statistics.timeline import Events, Progress, Steps, Timeline
from torchrem.tensors import offsets, ranges

# An entry is one receiver of an event, and the first LEADS. One that does not last has its FINISH
# at its TIME. TURN is the number of scored events before an entry that is replayed.
TIME, SENDER, RECEIVER, TYPE, WEIGHT, FINISH, LEADS, TURN = FIELDS = range(8)


class Record:
    """Starts from the template's leading history. Its other unscored events are replayed.

    Attributes:
        table: (fields, sequences, room) the entries so far, `count` (sequences,) of them.
    """

    def __init__(self, template: EventData) -> None:
        self.template, self.roster = template, Roster(template)
        self.start = torch.tensor([one.start for one in template], dtype=torch.float64)
        firsts = self.roster.first_actor.tolist()
        parts = (_given(template, *one) for one in zip(template, firsts, strict=False))
        known, later = zip(*parts, strict=True)
        self.count = torch.tensor([part.shape[1] for part in known])
        self.table = torch.stack([padded([part[f] for part in known]) for f in FIELDS])
        self._queue = torch.stack([padded([part[f] for part in later]) for f in FIELDS])
        self._next = torch.zeros_like(self.count)

    def add(self, active: Tensor, columns: Sequence[Tensor]) -> None:
        """One entry to each of these sequences, from its fields up to LEADS."""
        if int(self.count.max()) + 2 > self.table.shape[2]:
            self.table = torch.cat([self.table, torch.full_like(self.table, torch.inf)], 2)
        self.table[:TURN, active, self.count[active]] = torch.stack([c.double() for c in columns])
        self.count[active] += 1

    def upcoming(self, active: Tensor, field: int = TIME) -> Tensor:
        """A field of the next entry to replay; infinite if there is none."""
        return self._queue[field, active, self._next[active]]

    def replay(self, active: Tensor, field: int, until: Tensor) -> None:
        """Add the template's entries whose TIME, or whose TURN, is at most `until`."""
        while self._queue.shape[2] > 1 and len(
            due := active[self.upcoming(active, field) <= until]
        ):
            self.add(due, self._queue[:TURN, due, self._next[due]].unbind())
            self._next[due] += 1

    def times(self, active: Tensor, field: int = FINISH) -> Tensor:
        """When the entries join the history, or start; padded with infinity: (active, any)."""
        return self.table[field, active, : int(self.count.max()) + 1]

    def history(self, active: Tensor, now: Tensor, marks: Tensor, hides_ties: bool) -> History:
        """With one step for each sequence. An active one's began at its latest event or mark.

        Without a clock `now` is the next event's time, and that event may have simultaneous ones,
        which it `hides`.
        """
        blank, times = torch.zeros_like(self.start), self.times(active)
        past = times < now[:, None] if hides_ties else times <= now[:, None]
        if self.template.durations:
            marks = torch.cat([marks, self.times(active, TIME)], 1)
        begin = torch.maximum(
            times.where(past, -torch.inf).amax(1),
            marks.where(marks <= now[:, None], -torch.inf).amax(1),
        ).maximum(self.start[active])
        begin, until = blank.index_copy(0, active, begin), blank.index_copy(0, active, now)
        count, progress = self.count, None
        if self.template.durations:
            going = self.in_progress(active, now)
            seen = torch.bincount(going[0], minlength=len(blank)).cumsum(0)
            progress = Progress(self._events(*going, TIME), blank.new_ones(len(going[0])), seen)
            count = torch.zeros_like(count).index_copy(0, active, past.sum(1))
        sequence, position = ranges(torch.zeros_like(count), count)
        if progress is not None:
            position = times.argsort(dim=1, stable=True)[
                torch.searchsorted(active, sequence), position
            ]
        seen = offsets(count)[:-1].index_add(0, active, past.sum(1))
        steps = Steps(
            torch.arange(len(blank)), seen, begin, until, until, blank.bool(), blank.bool()
        )
        return History(
            self.roster, Timeline(self._events(sequence, position, FINISH), steps, progress)
        )

    def in_progress(self, active: Tensor, now: Tensor) -> tuple[Tensor, Tensor]:
        """The sequence and the place of each entry that has yet to end."""
        going = (self.times(active) > now[:, None]) & self.times(active, TIME).isfinite()
        which, position = going.nonzero().unbind(1)
        return active[which], position

    def _events(self, sequence: Tensor, position: Tensor, clock: int) -> Events:
        entries = self.table[:, sequence, position]
        time, opens = entries[clock], entries[LEADS].bool()
        if self.template.ties != "ordered":
            opens = (time != time.roll(1)) | (sequence != sequence.roll(1))
        sender, receiver, kind = entries[SENDER:WEIGHT].long()
        return Events(sequence, time, sender, receiver, kind, entries[WEIGHT], opens.cumsum(0))

    def data(self, ends: list[float]) -> EventData:
        """The events so far, in windows that close at `ends`."""
        sequences, template = [], self.template
        for k, sequence in enumerate(template):
            entries = self.table[:, k, : self.count[k]].numpy()
            leads, first = entries[LEADS] == 1, int(self.roster.first_actor[k])
            sender, receiver = entries[SENDER:TYPE].astype(np.int64) - first
            copies = np.stack([np.cumsum(leads) - 1, receiver], 1)[~leads]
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
                    end=ends[k],
                )
            )
        return replace(template, sequences=tuple(sequences), observed_pairs=False)


def _given(data: EventData, one: EventSequence, first: int) -> tuple[np.ndarray, np.ndarray]:
    """(fields, entries) the leading history, and what is to be replayed."""
    scored, modelled = data.scored(one), data.of_scored_type(one)
    replayed, finish = np.arange(len(one)) >= one.history, one.time
    replayed[scored] = False
    if one.finish is not None:
        # Endings in the window are drawn anew. An event from a gap could meet its pair's drawn one.
        finish = np.where(modelled & (one.finish > one.start), np.inf, one.finish)
        replayed &= ~modelled
    event, receiver = one.addressees()
    own = one.time[event], one.sender[event] + first, receiver + first, one.type[event]
    leads, turn = np.diff(event, prepend=-1) != 0, np.searchsorted(scored, event)
    entries = np.stack([*own, one.weight[event], finish[event], leads, turn])
    return entries[:, event < one.history], entries[:, replayed[event]]


def padded(rows: Sequence[np.ndarray]) -> Tensor:
    """Rows of unequal length, each followed by at least one infinity."""
    table = np.full((len(rows), 1 + max(map(len, rows))), np.inf)
    for out, row in zip(table, rows, strict=True):
        out[: len(row)] = row
    return torch.from_numpy(table)

"""Show one network a running simulation, as a history with one step for each sequence."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrem.history.history import History
from torchrem.history.running import MOST_KEYS, Running
from torchrem.history.timeline import LAST, Events, StartsAndEnds, Steps, Timeline, expiry
from torchrem.simulation.record import FINISH, LEADS, ROW, SENDER, TIME, WEIGHT, Record
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import offsets, ranges, true_indices

SPARE_ROOM = 32


class Past:
    """Build each history from the whole record. `Growing` is the fast way to the same.

    A step begins at its sequence's latest event or change point. Without a clock `now` is the next
    event's time, and that event may have simultaneous ones, which it does not see.
    """

    def __init__(self, network: IntensityNetwork, record: Record) -> None:
        self.record, self.windows = record, network.windows
        self.hides_ties = record.template.ties != "ordered" and not network.factor.timed

    def look(self, active: Tensor, now: Tensor, since: Tensor) -> History:
        """Return the history at `now`. `since` is the latest change that no event has caused."""
        record, durations = self.record, self.record.template.durations
        blank, times = torch.zeros_like(record.start), record.times(active)
        past = times < now[:, None] if self.hides_ties else times <= now[:, None]
        marks = torch.cat([self._marks(active), times.where(past, torch.inf)], 1)
        if durations:
            marks = torch.cat([marks, record.times(active, TIME)], 1)
        begin = marks.where(marks <= now[:, None], -torch.inf).amax(1).maximum(since)
        begin, until = blank.index_copy(0, active, begin), blank.index_copy(0, active, now)
        count, progress = record.count, None
        if durations:
            going = record.in_progress(active, now)
            seen = torch.bincount(going[0], minlength=len(blank)).cumsum(0)
            starts = self._events(*going, TIME)
            progress = StartsAndEnds(starts, blank.new_ones(len(starts)), seen)
            count = torch.zeros_like(count).index_copy(0, active, past.sum(1))
        sequence, position = ranges(torch.zeros_like(count), count)
        if durations:
            order = times.argsort(dim=1, stable=True)
            position = order[torch.searchsorted(active, sequence), position]
        seen = offsets(count)[:-1].index_add(0, active, past.sum(1))
        events = self._events(sequence, position, FINISH)
        steps = replace(_steps(seen, begin, until), current=record.current)
        return History(record.roster, Timeline(events, steps, progress))

    def next_expiry(self, active: Tensor, now: Tensor) -> Tensor:
        """Return when the next event leaves a window, after the latest `look`, or infinity."""
        marks = self._marks(active)
        return marks.where(marks > now[:, None], torch.inf).amin(1)

    def _marks(self, active: Tensor) -> Tensor:
        never = self.record.start.new_full((len(active), 1), torch.inf)
        return torch.cat([never, *(expiry(self.record.times(active), w) for w in self.windows)], 1)

    def _events(self, sequence: Tensor, position: Tensor, clock: int) -> Events:
        entries = self.record.table[:, sequence, position]
        time, opens = entries[clock], entries[LEADS].bool()
        if self.record.template.ties != "ordered":
            opens = (time != time.roll(1)) | (sequence != sequence.roll(1))
        sender, receiver, kind = entries[SENDER:WEIGHT].long()
        own = sequence, time, sender, receiver, kind, entries[WEIGHT]
        return Events(*own, opens.cumsum(0), entries[ROW].long())


class Growing(Past):
    """Copy only what is new, and keep the statistics' `Running` tables.

    Each sequence's events are followed by room for more. That holds stand-ins at the end of time,
    which are later events like any other, so no statistic sees them.
    """

    def __init__(self, network: IntensityNetwork, record: Record) -> None:
        super().__init__(network, record)
        self._begin, self._until = record.start.clone(), record.start.clone()
        self._seen = torch.zeros_like(record.count)  # within each sequence
        self._make_room()

    @staticmethod
    def suits(record: Record) -> bool:
        """Tell whether tables can be kept. Events that last join the history out of order."""
        return not record.template.durations and int(record.roster.first_pair[-1]) <= MOST_KEYS

    def look(self, active: Tensor, now: Tensor, since: Tensor) -> History:
        self._copy_new()
        events, first = self._history.events, self._first[active]
        seen = first + self._copied[active]
        if self.hides_ties:
            tied = true_indices((seen > first) & (events.time[seen - 1] == now))
            seen[tied] = torch.searchsorted(events.stamp, events.stamp[seen[tied] - 1])
        self._seen[active] = seen - first
        self._until = self._until.index_copy(0, active, now)
        steps = _steps(self._first + self._seen, self._until, self._until)
        begin = events.time[seen - 1].where(seen > first, since).maximum(since)
        self._expiry = torch.full_like(now, torch.inf)
        for window in self.windows:
            oldest = self._history.advanced(steps).oldest(window, "interval")[active]
            left = expiry(events.time[oldest - 1], window)
            begin = begin.maximum(left).where(oldest > first, begin)
            leaves = expiry(events.time[oldest], window)
            self._expiry = self._expiry.minimum(leaves.where(oldest < seen, torch.inf))
        self._begin = self._begin.index_copy(0, active, begin)
        return self._history.advanced(
            replace(steps, begin=self._begin, current=self.record.current)
        )

    def next_expiry(self, active: Tensor, now: Tensor) -> Tensor:
        return self._expiry

    def _make_room(self) -> None:
        record = self.record
        self._room = (record.count * 5 // 4).maximum(record.expected) + SPARE_ROOM
        self._first, self._copied = offsets(self._room)[:-1], torch.zeros_like(self._room)
        sequence = torch.repeat_interleave(self._room)
        actor, ones = record.roster.first_actor[sequence], record.start.new_ones(len(sequence))
        who = actor, actor.clone(), torch.zeros_like(actor)
        events = Events(
            sequence, LAST * ones, *who, ones, torch.arange(len(ones)), torch.full_like(actor, -1)
        )
        running = Running(self._first, any((one.weight != 1).any() for one in record.template))
        timeline = Timeline(events, _steps(self._first, record.start, record.start))
        self._history = History(record.roster, timeline, running)

    def _copy_new(self) -> None:
        record = self.record
        if bool((record.count >= self._room).any()):
            self._make_room()
        sequence, position = ranges(self._copied, record.count)
        events, entries = self._history.events, record.table[:, sequence, position]
        event, time = self._first[sequence] + position, entries[TIME]
        events.time[event], events.weight[event] = time, entries[WEIGHT]
        events.row[event], who = entries[ROW].long(), entries[SENDER:WEIGHT].long()
        events.sender[event], events.receiver[event], events.type[event] = who
        ordered = record.template.ties == "ordered"
        opens = entries[LEADS] == 1 if ordered else time != events.time[event - 1]
        # Each sequence's stamps go on from its last, or start at the number of its first event.
        copied, stamps = self._copied[sequence], offsets((opens | (position == 0)).long())
        start = event - position + copied
        last = events.stamp[start - 1].where(copied > 0, start - 1)
        opening = torch.arange(len(event)) - position + copied
        events.stamp[event] = last + stamps[1:] - stamps[opening]
        self._copied = record.count.clone()


def past_of(network: IntensityNetwork, record: Record) -> Past:
    """Return the fastest `Past` that suits the data."""
    return (Growing if Growing.suits(record) else Past)(network, record)


def _steps(seen: Tensor, begin: Tensor, until: Tensor) -> Steps:
    never = torch.zeros(len(seen), dtype=torch.bool)
    return Steps(torch.arange(len(seen)), seen, begin, until, until, never, never)

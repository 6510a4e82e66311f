"""Define the checked, immutable event sequences that `EventData` holds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from torchrem.errors import DataError, suggest, whole_number

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
ABSENT = "none"  # the level of a pair that a table of text omits


def _freeze(record: Covariate | EventSequence | Floor) -> None:
    for item in fields(record):
        value = getattr(record, item.name)
        for array in value.values() if isinstance(value, dict) else (value,):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False


class Mark(NamedTuple):
    """Describe a mark of the events. One that has neither `levels` nor a `width` is a number.

    Attributes:
        levels: the texts that its values are indices into.
        width: the length of its vectors.
        model: what embedded its text, if anything did.
        past_only: whether it is known to depend on its own event's receiver.
    """

    levels: tuple[str, ...] | None = None
    width: int | None = None
    model: str | None = None
    past_only: bool = False

    def is_like(self, other: Mark) -> bool:
        """Tell whether the two are of one kind and width, and were not embedded differently."""
        models = {self.model, other.model} - {None}
        alike = self.width == other.width and (self.levels is None) == (other.levels is None)
        return alike and len(models) < 2

    def __str__(self) -> str:
        if self.width is None:
            return "numbers" if self.levels is None else f"text with {len(self.levels):,} levels"
        return f"vectors of {self.width} numbers" + (f" from {self.model}" if self.model else "")


@dataclass(frozen=True, eq=False)
class Covariate:
    """Hold a step function of time for each unit, as three (rows,) arrays in any order.

    A unit is an actor's index, `sender * len(actors) + receiver` for a pair, or 0 for the context.
    A value holds from its time on, that time included; -inf means from the outset. A unit is 0
    before its first row. A text column stores the index of its level.
    """

    unit: Ints
    time: Floats
    value: Floats

    def __post_init__(self) -> None:
        _freeze(self)

    @classmethod
    def constant(cls, values: Iterable[float] | NDArray[np.generic]) -> Covariate:
        """Make a covariate that never changes, from each unit's value in order: (n,) or (n, n)."""
        value = np.array(values, dtype=np.float64).ravel()
        return cls(np.arange(len(value)), np.full(len(value), -np.inf), value)


@dataclass(frozen=True, eq=False)
class Floor:
    """Hold what a sequence of turns has beside its events, which each pass the floor on.

    Attributes:
        opener: the actor who has the first turn.
        marks: (1,) or (1, width) those of the last turn, which no event has ended yet.
    """

    opener: int
    marks: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _freeze(self)


def changes(covariate: Covariate) -> Covariate:
    """Return the same step function, sorted by unit and time, with only the rows that change it."""
    order = np.lexsort((covariate.time, covariate.unit))
    unit, time, value = covariate.unit[order], covariate.time[order], covariate.value[order]
    last = np.ones(len(unit), dtype=bool)
    last[:-1] = (unit[1:] != unit[:-1]) | (time[1:] != time[:-1])
    unit, time, value = unit[last], time[last], value[last]
    keep = value != np.where(np.diff(unit, prepend=-1) != 0, 0.0, np.roll(value, 1))
    return Covariate(unit[keep], time[keep], value[keep])


def first_alike(*keys: np.ndarray) -> Ints:
    """Return (entries,) the index of the first entry that has the same keys as each."""
    order = np.lexsort(keys)
    new = np.zeros(len(order), dtype=bool)
    for key in keys:
        new[1:] |= key[order][1:] != key[order][:-1]
    new[:1] = True
    first = np.empty(len(order), dtype=np.int64)
    first[order] = order[new][np.cumsum(new) - 1]
    return first


def latest(unit: Ints, time: Floats, wanted: Ints, when: Floats) -> Ints:
    """Return the index of each `wanted` unit's last entry up to `when`, or -1 if it has none.

    The entries' `unit` and `time` must be sorted by unit, and then by time.
    """
    rank = np.unique(np.append(time, when), return_inverse=True)[1]
    keys = np.append(unit, wanted) * (len(rank) + 1) + rank
    found = np.searchsorted(keys[: len(unit)], keys[len(unit) :], side="right") - 1
    return np.where(np.append(unit, -1)[found] == wanted, found, -1)


def in_gaps(time: Floats, gaps: Floats | None) -> Flags:
    """Tell whether each time lies inside a gap."""
    if gaps is None or not len(gaps):
        return np.zeros(len(time), dtype=bool)
    return np.searchsorted(gaps[:, 0], time) > np.searchsorted(gaps[:, 1], time, side="right")


def watched(time: Floats, gaps: Floats | None) -> Floats:
    """Return the times on a clock that stands still in the gaps."""
    if gaps is None or not len(gaps):
        return time
    begin, end = gaps.T
    stopped = np.cumsum(np.append(begin[0], begin[1:] - end[:-1]))
    last = np.searchsorted(begin, time, side="right") - 1
    return np.where(last < 0, time, stopped[last] + np.maximum(time - end[last], 0))


@dataclass(frozen=True, eq=False, repr=False)
class EventSequence:
    """Hold one group's events in order of time, with its actors and covariates.

    Attributes:
        actors: n labels. If `broadcast`, the last is the broadcast actor, who has no attributes.
        time: (events,). Data without times count 1, 2, 3, ... from a `start` of 0.
        sender, receiver: (events,) indices into `actors`; `sender <= receiver` if undirected.
        type: (events,) indices into the data's `types`; zeros if there are none.
        weight: (events,) what each event adds to a count.
        finish: (events,) when each ends, if they have durations. Beyond `end` it is censored.
        copies: (any, 2) an event and one more of its receivers, sorted, if they come in sets.
        history: how many leading events serve as history only. Their times are at most `start`.
        gaps: (any, 2) sorted, disjoint stretches in which nobody watched, without their edges.
            None if nothing was said of them.
        enter, exit: (n,) an actor is present from `enter` to `exit`, both included.
        away: 1 while an actor has left and is yet to return, if any does.
        sends, receives: (n,) who may take each role.
        pairs: sorted units of the only pairs that are ever at risk, or None for all.
        barred: 1 while one of those pairs is not, if that changes.
        covariates: the sequence's own, numbers or text.
        marks: (events,) or (events, width) for each of the data's marks.
        floor: the first speaker and the last turn's marks, if the events are changes of turn.
    """

    label: str
    actors: tuple[str, ...]
    broadcast: bool
    time: Floats
    sender: Ints
    receiver: Ints
    type: Ints
    weight: Floats
    start: float
    end: float
    enter: Floats
    exit: Floats
    sends: Flags
    receives: Flags
    history: int = 0
    pairs: Ints | None = None
    attributes: Mapping[str, Covariate] = field(default_factory=dict)
    dyads: Mapping[str, Covariate] = field(default_factory=dict)
    context: Covariate | None = None
    covariates: Mapping[str, float | str] = field(default_factory=dict)
    finish: Floats | None = None
    copies: Ints | None = None
    gaps: Floats | None = None
    away: Covariate | None = None
    barred: Covariate | None = None
    marks: Mapping[str, np.ndarray] = field(default_factory=dict)
    floor: Floor | None = None

    def __post_init__(self) -> None:
        _freeze(self)

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return f"EventSequence({self.label!r}, {len(self.actors)} actors, {len(self)} events)"

    @property
    def people(self) -> tuple[str, ...]:
        """Return the actors' labels, without the broadcast actor's."""
        return self.actors[: len(self.actors) - self.broadcast]

    def addressees(self) -> tuple[Ints, Ints]:
        """Return the event and the actor of every receiver, in order of event."""
        if self.copies is None:
            return np.arange(len(self)), self.receiver
        event = np.append(np.arange(len(self)), self.copies[:, 0])
        order = np.argsort(event, kind="stable")
        return event[order], np.append(self.receiver, self.copies[:, 1])[order]

    def receivers(self) -> list[list[str]]:
        """Return the labels of each event's receivers."""
        labels: list[list[str]] = [[] for _ in range(len(self))]
        for event, actor in zip(*(part.tolist() for part in self.addressees()), strict=True):
            labels[event].append(self.actors[actor])
        return labels

    def spells(self) -> tuple[Ints, Floats, Floats]:
        """Return the actor, the entry and the exit of each stay, in order of actor and time."""
        actor = np.arange(len(self.actors))
        if self.away is None:
            return actor, self.enter, self.exit
        away = changes(self.away)
        back = away.value == 0
        actor, enter = np.append(actor, away.unit[back]), np.append(self.enter, away.time[back])
        left = np.append(np.nextafter(away.time[~back], -np.inf), self.exit)
        who = np.append(away.unit[~back], np.arange(len(self.actors)))
        order = np.argsort(actor, kind="stable")
        return actor[order], enter[order], left[np.argsort(who, kind="stable")]

    @classmethod
    def empty(cls, label: str, actors: Iterable[str], broadcast: bool = False) -> EventSequence:
        """Make a sequence with no events yet, whose actors are always present."""
        names = tuple(actors)
        n, none = len(names), np.zeros(0, dtype=np.int64)
        return cls(
            label=label,
            actors=names,
            broadcast=broadcast,
            time=np.zeros(0),
            sender=none,
            receiver=none,
            type=none,
            weight=np.zeros(0),
            start=0.0,
            end=0.0,
            enter=np.full(n, -np.inf),
            exit=np.full(n, np.inf),
            sends=np.arange(n) < n - broadcast,
            receives=np.ones(n, dtype=bool),
        )

    def marks_at(self, events: Ints | slice) -> dict[str, np.ndarray]:
        """Return the marks of these events."""
        return {name: values[events] for name, values in self.marks.items()}

    def take(self, events: Ints) -> EventSequence:
        """Return just these events, which must be in order, in the same window."""
        copies = self.copies
        if copies is not None:
            copies = copies[np.isin(copies[:, 0], events)]
            copies = np.stack([events.searchsorted(copies[:, 0]), copies[:, 1]], 1)
        return replace(
            self,
            time=self.time[events],
            sender=self.sender[events],
            receiver=self.receiver[events],
            type=self.type[events],
            weight=self.weight[events],
            marks=self.marks_at(events),
            finish=None if self.finish is None else self.finish[events],
            copies=copies,
            history=int(events.searchsorted(self.history)),
        )

    def head(self, events: int) -> EventSequence:
        """Return the first `events` events, in a window that closes at the last of them."""
        if events >= len(self):
            return self
        return replace(
            self.take(np.arange(events)),
            end=max(self.start, float(self.time[events - 1])) if events else self.start,
            floor=self.floor and Floor(self.floor.opener, self.marks_at(slice(events, events + 1))),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Sequences:
    """Hold event sequences, with all that they have in common.

    Attributes:
        sequences: one for each group.
        timed: whether the events have times, or only an order.
        ties: "simultaneous" if events with one time all see the history before it, or "ordered".
        self_events: whether an actor may address themself.
        typed: whether an event's type is predicted along with its pair.
        types, contexts: the levels of the events' types and of the contexts.
        attribute_levels, dyad_levels: the levels of each text column, the reference first.
        time_unit: the name of the unit of time, if it is known.
        time_zero: if the times were dates, that of time 0, in microseconds since 1970.
        notes: what was done to the tables, on request, to read them.
        observed_pairs: whether the risk set was narrowed to the pairs that have events.
        unscored: how many of the last `types` serve as history only.
        incomplete: by "actors.age" and the like, where a covariate that was left out lacks a value.
        marks: what the events carry, by name.
        assumed: what no table or option gave, of "actors", "end", "weights" and a column's levels,
            such as "levels.type". The weights are then 1, and the rest as all the events show.
    """

    sequences: tuple[EventSequence, ...]
    timed: bool = True
    directed: bool = True
    ties: str = "simultaneous"
    self_events: bool = False
    typed: bool = False
    types: tuple[str, ...] = ()
    contexts: tuple[str, ...] = ()
    attribute_levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    dyad_levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    time_unit: str | None = None
    notes: tuple[str, ...] = ()
    observed_pairs: bool = False
    time_zero: float | None = None
    unscored: int = 0
    incomplete: Mapping[str, str] = field(default_factory=dict)
    marks: Mapping[str, Mark] = field(default_factory=dict)
    assumed: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.sequences)

    def __iter__(self) -> Iterator[EventSequence]:
        return iter(self.sequences)

    def __repr__(self) -> str:
        return f"EventData({len(self)} sequences, {self.n_events} events)"

    @property
    def labels(self) -> tuple[str, ...]:
        """Return the sequences' labels, in order."""
        return tuple(sequence.label for sequence in self)

    @property
    def n_events(self) -> int:
        """Return the number of events in all sequences."""
        return sum(len(sequence) for sequence in self)

    @property
    def durations(self) -> bool:
        """Tell whether the events last, so that their endings are modelled too."""
        return self.sequences[0].finish is not None

    @property
    def sets(self) -> bool:
        """Tell whether an event goes to a set of receivers."""
        return self.sequences[0].copies is not None

    @property
    def turns(self) -> bool:
        """Tell whether each event passes the floor from one speaker to the next."""
        return self.sequences[0].floor is not None

    @property
    def scored_types(self) -> tuple[str, ...]:
        """Return the types whose events are modelled."""
        return self.types[: len(self.types) - self.unscored]

    @property
    def kinds(self) -> int:
        """Return how many types of event compete for each pair."""
        return len(self.scored_types) if self.typed else 1

    def of_scored_type(self, sequence: EventSequence) -> Flags:
        """Return (events,) whether each of a sequence's events is of a type that is modelled."""
        return sequence.type < max(1, len(self.scored_types))

    def scored(self, sequence: EventSequence) -> Ints:
        """Return the indices of a sequence's events that do not serve as history only."""
        counts = self.of_scored_type(sequence) & ~in_gaps(sequence.time, sequence.gaps)
        return np.flatnonzero(counts[sequence.history :]) + sequence.history

    @property
    def n_scored(self) -> int:
        """Return the number of events, in all sequences, that do not serve as history only."""
        return sum(len(self.scored(sequence)) for sequence in self)

    def head(self, events: int | Mapping[str, int]) -> Self:
        """Keep each sequence's first `events` events. A mapping cuts only those that it names.

        The actors stay, and a window that is cut closes at its last event. A fit warns of actors,
        pairs and types that are known only from the events that were cut off.

        Args:
            events: a count for all sequences, or counts by label.

        Examples:
            >>> data.head(10).n_events
            40
        """
        counts = self.per_sequence(events, "events")
        kept = (s.head(counts.get(s.label, len(s))) for s in self)
        return replace(self, sequences=tuple(kept))

    def select(self, labels: str | Iterable[str]) -> Self:
        """Return the sequences with these labels, in this order.

        Args:
            labels: one sequence's, or several.

        Examples:
            >>> data.select(data.labels[:2])
            EventData(2 sequences, 200 events)
        """
        names = [labels] if isinstance(labels, str) else [str(label) for label in labels]
        self._require(names)
        if not names or len(set(names)) < len(names):
            raise DataError("Select at least one sequence, and each only once.")
        by_label = dict(zip(self.labels, self, strict=True))
        return replace(self, sequences=tuple(by_label[name] for name in names))

    def per_sequence(self, count: int | Mapping[str, int], name: str) -> dict[str, int]:
        """Check a count for all sequences, or counts for some, and return them by label."""
        counts = count if isinstance(count, Mapping) else dict.fromkeys(self.labels, count)
        self._require(map(str, counts))
        return {str(label): whole_number(name, value, 0) for label, value in counts.items()}

    def _require(self, labels: Iterable[str]) -> None:
        known = set(self.labels)
        for label in labels:
            if label not in known:
                raise DataError(f"There is no sequence {label!r}. {suggest(label, self.labels)}")


def _bare(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def refuse_incomplete(data: Sequences, table: str, name: str, user: str) -> None:
    """Raise the error that reading put off, if `user` needs a covariate with a missing value."""
    for column, message in data.incomplete.items():
        if _bare(column) == _bare(f"{table}.{name}"):
            raise DataError(f"{user} needs a value that is missing. {message}")

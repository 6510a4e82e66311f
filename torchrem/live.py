"""Follow one sequence as its events arrive, and predict the next at any moment."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrem.core.batch import Candidates
from torchrem.data.arrivals import labels_of, marks_of, time_of, type_of
from torchrem.data.cells.labels import clean
from torchrem.data.events import EventData, EventSequence
from torchrem.data.recasting import with_actors
from torchrem.errors import DataError, ModelError, is_number, whole_number
from torchrem.evaluation.prediction.forecast import forecast, moments, require_sender
from torchrem.evaluation.prediction.log_rates import NextEvent
from torchrem.simulation.past import Growing, Past
from torchrem.simulation.record import Record
from torchrem.statistics.fixed.settings import Intercept
from torchrem.statistics.learned.memory import Memory
from torchrem.statistics.learned.next_event import HalfOfNextEvent
from torchrem.statistics.network import IntensityNetwork, split_effects
from torchrem.tensors import on_host

LEAST_SPARE = 64  # places for events, and for actors, that have yet to come
_ONLY = torch.zeros(1, dtype=torch.int64, device="cpu")


class LiveStream:
    """Keep a sequence's history up to date, with a fit's effects. `Fit.follow` makes one.

    An event enters the history's tables once, so neither call slows as the history grows. The
    effects and the weights do not learn from it. See docs/prediction.md.
    """

    _record: Record
    _actors: list[str]  # a label for each of the roster's places, spare ones included
    _place: dict[str, int]  # of the actors who have come
    _events: int
    _now: float
    _weighted: bool

    def __init__(
        self, networks: Sequence[IntensityNetwork], data: EventData, draws: Tensor
    ) -> None:
        if len(data) > 1:
            raise ModelError(
                "A stream follows one sequence. Choose it, as in "
                f"follow(data.select({data.labels[0]!r}))."
            )
        if data.durations or data.turns:
            raise ModelError(
                "A stream cannot follow turns, or events that last. Read the events so far, and "
                "use predict."
            )
        self._networks, self._effects = networks, split_effects(networks, draws)
        terms = [term for network in networks for term in network.statistics]
        # These terms keep nothing for each pair, and ask nothing of an actor but their events.
        self._sparse = all(
            isinstance(x, Intercept) or (isinstance(x, HalfOfNextEvent) and not x.extended)
            for x in terms
        )
        self._remembers = any(isinstance(part, Memory) for x in terms for part in x.modules())
        with on_host():
            self._index(data)
            one = Candidates(_ONLY, _ONLY, _ONLY + 1 % len(self._actors))
            with torch.no_grad():  # The tables are built now, and not at the first question.
                for network, history in zip(networks, self._at(self._now).histories, strict=True):
                    network.evaluate(history, one)

    def __repr__(self) -> str:
        return f"LiveStream({self._first.label!r}, {self._events} events)"

    @property
    def data(self) -> EventData:
        """Return all the events so far, to be scored, fitted or written."""
        with on_host():
            (one,) = self._record.data([self._now]).sequences
        roster = self._record.roster
        roles: dict[str, Any] = {
            "sends": roster.sends.numpy().copy(),
            "receives": roster.receives.numpy().copy(),
        }
        one = replace(one, actors=tuple(self._actors), history=self._first.history, **roles)
        cast = sorted(self._place, key=self._place.__getitem__)
        return replace(self._data, sequences=(with_actors(one, cast, one.broadcast),))

    def add(
        self,
        sender: object,
        receiver: object,
        time: object = None,
        *,
        type: str | None = None,
        weight: float = 1.0,
        marks: Mapping[str, Any] | None = None,
    ) -> None:
        """Add an event to the history. If it is refused, nothing changes.

        Args:
            sender: an actor's label. A new one joins, unless the data have attributes.
            receiver: likewise, or a list of them if the events go to sets.
            time: a date, or a number on the data's scale. Leave it out for events without times.
            type: if the events have types.
            weight: what it adds to a count.
            marks: a value for each of the data's marks.

        Examples:
            >>> live = Model("inertia()").fit(three, "map").follow()
            >>> live.add("a", "b", time=6)
            >>> live.data.n_events
            4
        """
        data, time = self._data, self._time(time, needed=True)
        kind, values = type_of(type, data), marks_of(marks, data)
        if not is_number(weight):
            raise DataError(f"weight must be a finite number, not {weight!r}.")
        labels = labels_of(sender, receiver, data)
        with on_host():
            self._require_possible(labels, time)
            self._make_room(labels)
            places = torch.tensor([self._place[label] for label in labels])
            receivers = places[1:].sort().values
            ends = torch.stack([places[:1].expand_as(receivers), receivers])
            ends = ends if data.directed else ends.sort(0).values
            ones = torch.ones(len(receivers), dtype=torch.float64)
            leads, row = torch.arange(len(ones)) == 0, self._events
            columns = time * ones, *ends, kind * ones, weight * ones, time * ones, leads, row * ones
            self._record.add(_ONLY.repeat(len(ones)), columns)
            for name, value in values.items():
                self._record.roster.marks(name).numpy()[row] = value
            # A memory averages the updates of one time, and the tables may not expect weights.
            stale = (self._remembers and time == self._now) or (weight != 1 and not self._weighted)
            self._events, self._now = row + 1, time
            if stale:
                self._index(self.data)

    def predict(
        self,
        top: int = 10,
        *,
        sender: object = None,
        horizon: float | str | None = None,
        time: object = None,
    ) -> pd.DataFrame:
        """List the likeliest next events, as `Fit.predict` does.

        Args:
            top: how many to list.
            sender: list only this actor's receivers.
            horizon: a length of time, for the chance `within` it.
            time: the present, if nothing has happened since the last event. By default its time.

        Examples:
            >>> live = Model("inertia()").fit(three, "map").follow()
            >>> len(live.predict(top=2, sender="a"))
            2
        """
        top, now = whole_number("top", top), self._time(time, needed=False)
        sender = None if sender is None else clean(sender)
        require_sender(self._networks, self._data, sender, self._place)
        with on_host(), torch.no_grad():
            windows = horizon is not None and any(one.windows for one in self._networks)
            data = self.data if windows else self._data
            later = moments(self._networks, data, now, horizon, lambda at: self._at(float(at[0])))
            place = None if sender is None else self._place[sender]
            return forecast(self._at(now), later, self._effects, self._actors, top, place)

    def _time(self, time: object, needed: bool) -> float:
        if not self._data.timed:
            if time is not None:
                raise DataError("These events have only an order. Leave time= out.")
            return self._now + 1
        if time is None and needed:
            raise DataError("These events have times. Give this one its time=.")
        return self._now if time is None else time_of(time, self._data, self._now)

    def _index(self, data: EventData, actors: Sequence[str] = ()) -> None:
        """Start the tables anew, with room for more events and for at least these `actors`."""
        (one,) = data.sequences
        self._data, self._first, self._events = data, one, len(one)
        self._now = one.end if data.timed else float(one.time.max(initial=0))
        self._weighted = bool((one.weight != 1).any())
        spare = [f"\0{k}" for k in range(max(LEAST_SPARE, len(one.actors) // 4) * self._sparse)]
        self._actors = [*one.people, *actors, *spare, *one.actors[len(one.people) :]]
        known = set(one.actors)
        self._place = {label: k for k, label in enumerate(self._actors) if label in known}
        self._free = list(range(len(one.people), len(self._actors) - one.broadcast))[::-1]
        self._room = max(LEAST_SPARE, 2 * len(one))
        wider = _awaiting(with_actors(one, self._actors, one.broadcast), self._free, self._room)
        self._record = Record(replace(data, sequences=(wider,)), [0])
        fast = self._sparse or Growing.suits(self._record)
        self._pasts = [(Growing if fast else Past)(one, self._record) for one in self._networks]
        self._changes: tuple[float, list[np.ndarray]] = -np.inf, []

    def _roles(self, labels: Sequence[str]) -> dict[str, tuple[bool, bool]]:
        """Say whether each new actor sends, and receives. In two-mode data they do just one."""
        new, one = [label for label in labels if label not in self._place], self._first
        both = bool(new) and bool((one.sends & one.receives).any())
        return {x: (both or x == labels[0], both or x in labels[1:]) for x in new}

    def _require_possible(self, labels: Sequence[str], time: float) -> None:
        """Refuse an event that is outside the risk set."""
        one, roster, data = self._first, self._record.roster, self._data
        if (new := self._roles(labels)) and (one.attributes or one.pairs is not None):
            raise DataError(
                f"Sequence {one.label!r} has no actor {next(iter(new))!r}, and so no attributes or "
                "pairs for them. Add them to the data's tables, or correct the label."
            )
        for receiver in labels[1:]:
            ends = [torch.tensor([self._place[x]]) for x in (labels[0], receiver) if x not in new]
            now = torch.tensor([time], dtype=torch.float64)
            if len(ends) == 2:
                i, j = ends if data.directed else sorted(ends)
                possible = bool(roster.possible(i, j) & roster.at_risk(i, j, now))
            else:
                able = roster.sends if receiver in new else roster.receives
                possible = all(
                    (able[x] | (not data.directed)) & roster.present(x, now) for x in ends
                )
                possible &= data.self_events or receiver != labels[0]
            if not possible:
                raise DataError(
                    f"An event from {labels[0]!r} to {receiver!r} is outside the risk set at "
                    f"{time:.15g}. Correct it, or read the data with these actors present "
                    "and allowed."
                )

    def _make_room(self, labels: Sequence[str]) -> None:
        """Give any new actors their places."""
        new = self._roles(labels)
        if len(new) > len(self._free) or (self._data.marks and self._events >= self._room):
            self._index(self.data, list(new))
        roster = self._record.roster
        for label, roles in new.items():
            self._place[label] = place = self._free.pop()
            self._actors[place] = label
            roster.admit(place, *roles)

    def _at(self, time: float) -> NextEvent:
        """Return the rates at a time that is no earlier than the last event's."""
        if time > self._changes[0]:
            until = 2 * time - self._first.start
            self._changes = (
                until,
                [one.change_times(self._data, [until])[0] for one in self._networks],
            )
        histories = []
        for network, past, cuts in zip(self._networks, self._pasts, self._changes[1], strict=True):
            if network.windows and time > self._now:  # The tables could not take events back in.
                past = Past(network, self._record)
            past.hides_ties = False
            since = cuts[cuts <= time].max(initial=self._first.start)
            now, since = torch.tensor([[time], [since]], dtype=torch.float64)
            histories.append(network.viewing(past.look(_ONLY, now, since)))
        return NextEvent(self._networks, histories).forecasting()


def _awaiting(one: EventSequence, free: list[int], events: int) -> EventSequence:
    """Make all its events history, let the `free` actors be present, and pad the marks."""
    enter, exit = one.enter.copy(), one.exit.copy()
    enter[free], exit[free] = -np.inf, np.inf
    marks = {
        name: np.concatenate([x, np.zeros((events - len(x), *x.shape[1:]), x.dtype)])
        for name, x in one.marks.items()
    }
    return replace(one, history=len(one), enter=enter, exit=exit, marks=marks)

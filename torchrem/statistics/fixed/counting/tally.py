"""Count past events by their weight, type, window and half-life."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.errors import ModelError, choose, flag
from torchrem.history.history import EventIndex, History
from torchrem.history.running import DecayedTotals
from torchrem.statistics.base import Change
from torchrem.statistics.fixed.counting.sums import DecayedSums, ExactSums
from torchrem.statistics.fixed.counting.ties import Ties, ties_of
from torchrem.statistics.fixed.lengths import checked_length, in_units
from torchrem.tensors import batches, factorize, ranges


@dataclass(frozen=True)
class Tally:
    """Hold how a term counts past events, and add them up when called.

    Attributes:
        clock: ages are taken at the "interval"'s start or at the next "event", or are "continuous".
        type: the one type of event that counts, "same" for the type asked about, or None for all.
        weighted: whether an event counts by its weight, or once.
        on: a pair covariate that takes the place of the events.
        ongoing: whether just the events in progress count, and not those that have ended.
        in_words: the half-life and the window, where they were given with a unit.
    """

    half_life: float | None = None
    window: float | None = None
    clock: str = "interval"
    type: str | None = None
    weighted: bool = True
    on: str | None = None
    ongoing: bool = False
    in_words: tuple[str | None, str | None] = (None, None)

    @classmethod
    def of(
        cls,
        half_life: object = None,
        window: object = None,
        clock: object = "interval",
        type: object = None,
        weighted: object = True,
        on: object = None,
        ongoing: object = False,
    ) -> "Tally":
        """Check a term's arguments, and make its tally from them."""
        if on is not None and (half_life, window, type, weighted) != (None, None, None, True):
            raise ModelError(
                "on= reads a pair covariate and no events, so it takes no half_life, window, type "
                "or weighted."
            )
        if flag("ongoing", ongoing) and (half_life, window, on) != (None, None, None):
            raise ModelError(
                "ongoing=true counts the events in progress, with no half_life, window or on."
            )
        if isinstance(type, tuple | list):
            raise ModelError("Only a triad takes two types. Give one, and a term for each.")
        given = {"half_life": half_life, "window": window}
        lengths = [None if x is None else checked_length(name, x) for name, x in given.items()]
        # A length in words stands as 1 until the data's unit is known.
        first, second = (1.0 if isinstance(x, str) else x for x in lengths)
        one, other = (x if isinstance(x, str) else None for x in lengths)
        return cls(
            first,
            second,
            choose("clock", clock, ["interval", "event", "continuous"]),
            None if type is None else str(type),
            flag("weighted", weighted),
            None if on is None else str(on),
            bool(ongoing),
            (one, other),
        )

    def for_data(self, data: EventData, term: str) -> "Tally":
        """Return a copy whose half-life and window are in these data's unit of time."""
        if self.ongoing and not data.durations:
            raise ModelError(f"{term} needs events that were read with durations=True.")
        half_life, window = (x and in_units(x, data, term) for x in self.in_words)
        return replace(
            self,
            half_life=float(half_life) if half_life else self.half_life,
            window=float(window) if window else self.window,
        )

    def source(self, history: History) -> History:
        """Return the history whose events count: with `ongoing`, that of those in progress."""
        return history.ongoing(self.weighted) if self.ongoing else history

    def now(self, history: History, step: Tensor) -> Tensor:
        """Return the time at which each step takes the ages of past events."""
        if self.clock == "continuous":
            return history.instant(step)
        clock = history.steps.next_time if self.clock == "event" else history.steps.begin
        return clock.index_select(0, step)

    def latest(self, history: History, step: Tensor, by: str, key: Tensor) -> Tensor:
        """Return the time of each key's latest past event, or -inf if there is none."""
        return history.time_of(history.latest(step, by, key, self.type))

    def __call__(
        self, history: History, step: Tensor, by: str, key: Tensor, now: Tensor | None = None
    ) -> Tensor:
        """Add up the past events of each key, in float64. `by` is as in `History.index`.

        A ratio of decayed sums does not depend on when both are aged to, and `now` can be chosen
        so that they do not underflow. It must not precede the key's latest event.
        """
        if self.on is not None and by != "pair":
            return self.over_partners(history, step, by, key, unique=False)
        if self.on is not None:
            value = history.roster.covariate("dyads", self.on)(key, lambda: history.now(step))
            return (
                value if history.data.self_events else value * torch.ne(*history.roster.ends(key))
            )
        history = self.source(history)
        if (running := self._running(history, step, by, key, now)) is not None:
            return running
        index = history.index(by, self.type)
        low, high = index.span(key, history.steps.seen.index_select(0, step))
        if self.window is not None:
            oldest = history.oldest(self.window, self.clock)
            _, low = index.span(key, oldest.index_select(0, step))
        events, half_life = history.events, self.half_life
        weighted = (self.weighted or self.ongoing) and history.memo(
            "weighted", lambda: bool((events.weight != 1).any())
        )
        name = ("sums", by, history.type_code(self.type), weighted, half_life, self.window is None)
        if half_life is None:
            if not weighted:
                return (high - low).double()
            return history.of_events(name, lambda: ExactSums(events.weight[index.event]))(low, high)

        def decayed() -> DecayedSums:
            time = events.time[index.event]
            weight = events.weight[index.event] if weighted else torch.ones_like(time)
            return DecayedSums(index.key, time, weight, half_life, self.window is None)

        sums = history.of_events(name, decayed)
        return sums(low, high, self.now(history, step) if now is None else now)

    def _running(
        self, history: History, step: Tensor, by: str, key: Tensor, now: Tensor | None
    ) -> Tensor | None:
        """Read the tally from a simulation's tables, or return None if they cannot serve.

        They cannot where a window would have to subtract fractions.
        """
        if history.running is None:
            return None
        weighted, seen = self.weighted and history.running.weighted, history.steps.seen
        if self.window is not None and (weighted or self.half_life is not None):
            return None
        if (half_life := self.half_life) is not None:
            events = history.events
            weight = events.weight.__getitem__ if weighted else torch.ones_like
            return history.running.table(
                ("decayed", by, history.type_code(self.type), weighted, half_life),
                seen,
                lambda: DecayedTotals(
                    *history.keyed(by, self.type), events.time, weight, half_life
                ),
            )(key, self.now(history, step) if now is None else now)
        total = history.totals(by, self.type, weighted, seen).index_select(0, key)
        if self.window is None:
            return total
        oldest = history.oldest(self.window, self.clock)
        gone = history.totals(by, self.type, False, oldest, self.window, self.clock)
        return total.sub_(gone.index_select(0, key))

    def ties(self, history: History, by: str) -> Ties:
        """Return each actor's partners. `by` is the actor's role, as in `History.index`."""
        return ties_of(self.source(history), by, self.on)

    def signed(self, history: History) -> bool:
        """Tell whether a pair's tally can be negative."""

        def look() -> bool:
            if self.on is None:
                events = (history.timeline.progress or history).events
                return bool((events.weight < 0).any())
            return any((sequence.dyads[self.on].value < 0).any() for sequence in history.data)

        return self.weighted and history.memo(("signed", self.on), look)

    def _only_grows(self, history: History) -> bool:
        """Tell whether a pair's tally is above 0 from its first event on."""
        if self.ongoing or (self.half_life, self.window, self.type, self.on) != (None,) * 4:
            return False
        if history.running is not None:
            return not (self.weighted and history.running.weighted)
        weight = history.events.weight
        return not self.weighted or history.of_events("positive", lambda: bool((weight > 0).all()))

    def over_partners(
        self, history: History, step: Tensor, by: str, actor: Tensor, unique: bool
    ) -> Tensor:
        """Add up each actor's tallies with their partners, or with `unique` count those above 0."""
        if unique and self._only_grows(history):
            ties, n = self.ties(history, by), history.roster.n_actors
            if history.running is not None:  # Its ties are just those so far.
                return ties.first.diff().index_select(0, actor).double()
            firsts = history.of_events(
                ("first events", by),
                lambda: EventIndex(ties.code // n, ties.since, n, len(history.events)),
            )
            low, high = firsts.span(actor, history.steps.seen.index_select(0, step))
            return (high - low).double()
        # An actor's sum stands until their tallies change, so take each such state once.
        if history.running is not None:
            state = actor
        elif self.on is None:
            past = self.source(history)
            index = past.index(by, self.type)
            state = actor + index.span(actor, past.steps.seen.index_select(0, step))[1]
            if self.window is not None:
                oldest = history.oldest(self.window, self.clock).index_select(0, step)
                state = state * (len(index.key) + 1) + index.span(actor, oldest)[1]
        else:
            state = history.epoch(step) * history.roster.n_actors + actor
        state, example = factorize(state)
        step, actor, ties = step[example], actor[example], self.ties(history, by)
        low, high = ties.first[actor], ties.first[actor + 1]
        total = torch.zeros(len(actor), dtype=torch.float64)
        for start, stop in batches(high - low, 1 << 20):
            row, tie = ranges(low[start:stop], high[start:stop])
            row += start
            ends = actor[row], ties.code[tie] % history.roster.n_actors
            ways = {"sender": [ends], "receiver": [ends[::-1]], "actor": [ends, ends[::-1]]}
            pairs = (history.roster.pair(*way) for way in ways[by][: 1 + history.data.directed])
            each = torch.stack([self(history, step[row], "pair", pair) for pair in pairs])
            if by == "actor" and history.data.directed and not unique:
                each[1] *= ends[0] != ends[1]  # as in `History.index`, a self-event counts once
            total.index_add_(0, row, (each > 0).any(0).double() if unique else each.sum(0))
        return total[state]

    def changes(self, patterns: str) -> frozenset[Change]:
        """Return when these pairs change: as an event happens, and as it leaves any window."""
        changes = {Change(p, ongoing=self.ongoing) for p in patterns.split() if self.on is None}
        if self.window is not None:
            changes |= {c._replace(window=self.window, clock=self.clock) for c in changes}
        return frozenset(changes)

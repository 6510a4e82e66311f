"""Describe the past at several time scales. They come from the data, so no unit is needed."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrem.core.risk_sets import risk_set_of
from torchrem.data.events import EventData
from torchrem.errors import choose, whole_number
from torchrem.history.history import EventIndex, History
from torchrem.history.timeline import LAST
from torchrem.history.traces import FadedCounts, decay
from torchrem.statistics.base import Statistic
from torchrem.statistics.cases import actor_steps, met_pairs
from torchrem.statistics.fixed.counting.ties import shared_partners, ties_of
from torchrem.statistics.fixed.lengths import size_within
from torchrem.statistics.registry import SHORTHANDS, register
from torchrem.tensors import batches, true_indices

# Which of the pair's actors was the past event's sender, and which its receiver.
EVENTS = {
    "sender_sent": ("sender", None),
    "sender_received": (None, "sender"),
    "receiver_sent": ("receiver", None),
    "receiver_received": (None, "receiver"),
    "dyad": ("sender", "receiver"),
    "reverse": ("receiver", "sender"),
}
GROUPED_BY = {
    "sent": "sender",
    "received": "receiver",
    "dyad": "pair",
    "reverse": "pair",
    "any": "sequence",
}
UNIT = 0.01  # of a count, below which its logarithm flattens out
MOST_SCALES = 16
BATCH = 1 << 20


def time_scales(data: EventData) -> tuple[float, float]:
    """Return the median wait between time stamps, and the longest span of a sequence's events."""
    waits = np.concatenate([np.diff(np.unique(sequence.time)) for sequence in data])
    wait = float(np.median(waits)) if len(waits) else 1.0
    return wait, max(wait, *(float(np.ptp(s.time)) if len(s) else 0.0 for s in data))


class Aging(Statistic):
    """Take ages at each step's start, or at the event if the likelihood does not model the wait.

    With `clock=continuous` they run on through the wait.
    """

    def __init__(self, clock: str) -> None:
        super().__init__()
        self.clock = choose("clock", clock, ["interval", "continuous"])

    def now(self, history: History, step: Tensor) -> Tensor:
        """Return the time at which each step takes the ages of past events."""
        if history.timed and self.clock == "continuous":
            return history.instant(step)
        steps = history.steps
        return (steps.begin if history.timed else steps.next_time).index_select(0, step)


class SeveralHalfLives(Aging):
    """Give a column for each of several half-lives, and one that never fades.

    The half-lives run from the median wait to a third of the span.

    Attributes:
        half_lives: set from the fitted data, evenly in their logarithm.
    """

    def __init__(self, scales: int, clock: str) -> None:
        super().__init__(clock)
        self.scales = size_within("scales", scales, MOST_SCALES)

    def setup(self, data: EventData) -> None:
        wait, span = time_scales(data)
        longest = max(span / 3, wait * 2.0 ** (self.scales - 1))
        self.half_lives = np.geomspace(longest, wait, self.scales)[::-1].tolist()
        self.levels = [*(f"{float(f'{h:.3g}'):.12g}" for h in self.half_lives), "all"]

    def decay(self, age: Tensor) -> Tensor:
        """Turn ages (rows,) into weights (rows, scales + 1), short of underflow, which is slow."""
        return decay(age, (*self.half_lives, math.inf))

    def _ages(self) -> tuple[str, float]:
        return self.clock, min(self.half_lives)


class LatestEvents(NamedTuple):
    """Hold the latest `event` of a kind, or -1, and its `age`, once for each distinct `case`.

    Without `case`, each row is a case of its own.
    """

    case: Tensor | None
    event: Tensor
    age: Tensor

    def of_rows(self, values: Tensor) -> Tensor:
        """Give each row the value of its case."""
        return values if self.case is None else values.index_select(0, self.case)


def _past(
    term: "Fading | Since", history: History, step: Tensor, sender: Tensor, receiver: Tensor
) -> LatestEvents:
    def find() -> LatestEvents:
        at, actors, case = step, {"sender": sender, "receiver": receiver}, None
        if "receiver" not in term.roles and "receiver" in risk_set_of(history).roles:
            case, example = actor_steps(history, step, sender)
            at, actors = step[example], {"sender": sender[example]}
        one, other = (actors[x] if x else None for x in EVENTS.get(term.event, (None, None)))
        event = history.last(at, one, other)
        if len(term.roles) == 2:
            case, example = met_pairs(event >= 0)
            at, event = at[example], event[example]
        age = term.now(history, at) - history.time_of(event)
        return LatestEvents(case, event, age.clamp_(max=LAST))

    return history.shared(("past", term.event, term.clock), (step, sender, receiver), find)


def set_roles(statistic: Statistic, event: str) -> str:
    """Check that `event` is one of EVENTS, set the statistic's roles from it, and return it."""
    statistic.roles = tuple(role for role in EVENTS[choose("event", event, EVENTS)] if role)
    statistic.needs_direction = event != "dyad"
    return event


@register("fading")
class Fading(SeveralHalfLives):
    """Count past events of one kind at several half-lives, on a log scale.

    Each column is log(1 + n / 0.01), for the number n at one half-life. Weights are unused.

    Examples:
        >>> values(Fading("dyad", scales=2))
        {'ab': [3.26, 3.93, 4.62], 'ac': [4.62, 4.62, 4.62], 'bc': [3.93, 4.27, 4.62]}
    """

    def __init__(self, event: str, scales: int = 4, *, clock: str = "interval") -> None:
        super().__init__(scales, clock)
        self.event = set_roles(self, event)

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        past = _past(self, history, step, sender, receiver)
        by = GROUPED_BY[self.event.split("_")[-1]]
        half_lives = (*self.half_lives, math.inf)
        table = history.table(
            ("faded", by, *half_lives), lambda: FadedCounts(history, by, half_lives)
        )
        counts = table.counts.index_select(0, past.event % len(table.counts))
        return past.of_rows(self.decay(past.age).mul_(counts).div_(UNIT).add_(1).log_())

    def unlogged(self, value: Tensor) -> Tensor:
        """Return the count n behind a column's value."""
        return UNIT * value.expm1()


@register("since")
class Since(Aging):
    """Measure how recent the latest such event is: log(1 + span / (age + wait)), or 0 if never.

    The wait is the median one between time stamps, and the span the longest of a sequence's events.

    Examples:
        >>> values(Since("dyad"))
        {'ab': 0.51, 'ac': 1.1, 'bc': 0.69}
    """

    def __init__(self, event: str, *, clock: str = "interval") -> None:
        super().__init__(clock)
        self.event = set_roles(self, event)

    def setup(self, data: EventData) -> None:
        self.time_scales = list(time_scales(data))

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        past, (wait, span) = _past(self, history, step, sender, receiver), self.time_scales
        return past.of_rows((span / (past.age + wait)).add_(1).log_())

    def unlogged(self, value: Tensor) -> Tensor:
        """Return the age behind a value, which is infinite if there was no such event."""
        wait, span = self.time_scales
        return (span / value.expm1() - wait).clamp(min=0)

    def _ages(self) -> tuple[str, float]:
        return self.clock, self.time_scales[0]


@register("partners")
class Partners(SeveralHalfLives):
    """Count the n actors with whom both have had an event, in either direction, as log(1 + n).

    At each half-life, a partner fades from the earlier of the two latest events with them.

    Examples:
        >>> values(Partners(scales=2))["ab"]
        [0.41, 0.53, 0.69]
    """

    def __init__(self, scales: int = 4, *, clock: str = "interval") -> None:
        super().__init__(scales, clock)

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        ties, events, roster = ties_of(history, "actor"), history.events, history.roster

        def pair(one: Tensor, other: Tensor) -> Tensor:
            return roster.pair(one.minimum(other), one.maximum(other))

        def either_way() -> EventIndex:
            keys, pairs = pair(events.sender, events.receiver), int(roster.first_pair[-1])
            return EventIndex(keys, torch.arange(len(events)), pairs, len(events))

        index, sizes = history.of_events("either way", either_way), ties.first.diff()
        total = torch.zeros(len(step), self.scales + 1, dtype=torch.float64)
        for start, stop in batches(sizes[sender].minimum(sizes[receiver]), BATCH):
            at, i, j = step[start:stop], sender[start:stop], receiver[start:stop]
            row, third = shared_partners(history, ties, ties, at, i, j)
            other = true_indices((third != i[row]) & (third != j[row]))
            row, third = row[other], third[other]
            seen = history.steps.seen[at[row]]
            one, two = (index.last(*index.span(pair(x[row], third), seen)) for x in (i, j))
            age = self.now(history, at[row]) - events.time[one.minimum(two)]
            total[start:stop].index_add_(0, row, self.decay(age))
        return total.add_(1).log_()

    def unlogged(self, value: Tensor) -> Tensor:
        """Return the count n behind a column's value."""
        return value.expm1()


def _six_fadings(scales: int | None = None) -> list[str]:
    given = "" if scales is None else f",scales={whole_number('scales', scales)}"
    return [f"fading({event}{given})" for event in EVENTS]


SHORTHANDS["fadings"] = _six_fadings
SHORTHANDS["sinces"] = lambda: [f"since({event})" for event in EVENTS]

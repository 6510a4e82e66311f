"""Let an effect be a curve in a term's value or in time, whose columns follow a random walk."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchrem.data.cells.durations import MICROSECONDS, unit_length
from torchrem.data.events import EventData, EventSequence
from torchrem.errors import ModelError, whole_number
from torchrem.history.history import History
from torchrem.statistics.base import (
    Statistic,
    Walk,
    is_learned,
    read_columns,
    read_features,
    windows_of,
)
from torchrem.statistics.composite import Composite
from torchrem.statistics.fixed.lengths import checked_length, in_units
from torchrem.statistics.fixed.settings import Intercept
from torchrem.statistics.fixed.transforms import Term, one_term
from torchrem.statistics.registry import register
from torchrem.tensors import constants

MOST_PIECES = 500
MOST_CUTS = 1_000_000  # of one sequence, by a period's pieces
SAMPLE = 20_000  # events, and as many other pairs, from which knots are placed
MONDAY = 4 * MICROSECONDS["days"]  # the first one of 1970


class Curve(Composite):
    """Give a curve of effects to one term that has one column."""

    _alone = True

    def __init__(self, term: Term, count: int, name: str) -> None:
        super().__init__(one_term(term, type(self), "inertia()"))
        if whole_number(name, count, 2) > MOST_PIECES:
            raise ModelError(f"{name} must be at most {MOST_PIECES}, not {count}.")
        self.count = int(count)

    def setup(self, data: EventData) -> None:
        super().setup(data)
        if len(self.names[0]) != 1 or self.parts[0].random:
            raise ModelError(
                f"{self.label} takes a term with one column and no random effects, and "
                f"{self.parts[0].label} has {len(self.names[0])}. Name a level with level=."
            )


@register("smooth")
class Smooth(Curve):
    """Give a term t a piecewise linear effect, with a column for each segment between knots.

    A column is how much of its segment lies below t, so the effects are the segments' slopes. The
    outer segments go on beyond the outer knots.

    Examples:
        >>> values(Smooth(Difference("age"), knots=3))["ac"]
        [1.0, 2.0]
    """

    def __init__(self, term: Term, knots: int = 8) -> None:
        super().__init__(term, knots, "knots")
        whole_number("knots", knots, 3)

    def setup(self, data: EventData) -> None:
        super().setup(data)
        (part,) = self.parts
        if is_learned(part):
            raise ModelError(
                f"{self.label}: the knots need a term that stays as it is. Train {part.label} "
                "first, or use mlp(), which learns a shape of its own."
            )
        values = _sample_values(part, data)
        above = values[values > values.min(initial=np.inf)]
        if len(np.unique(above)) < 2:
            raise ModelError(
                f"{self.label}: {part.label} has fewer than three values in these data, so it has "
                "no shape to find. Use the term as it is."
            )
        shares = np.arange(1, self.count) / (self.count - 1)
        knots = np.unique(np.quantile(above, shares, method="inverted_cdf"))
        if len(knots) < self.count - 1:  # one value has most of the sample
            knots = np.unique(np.quantile(np.unique(above), shares, method="inverted_cdf"))
        self.knots = [float(values.min()), *knots.tolist()]
        digits = next(
            n for n in range(3, 18) if len({f"{x:.{n}g}" for x in self.knots}) > len(knots)
        )
        names = [f"{float(f'{x:.{digits}g}'):.{max(digits, 9)}g}" for x in self.knots]
        self.levels = [f"{low}..{high}" for low, high in pairwise(names)]

    def segments(self, value: Tensor) -> Tensor:
        """Return how much of each segment lies below each t: (rows, 1) -> (rows, columns)."""
        knots = constants(tuple(self.knots), value.dtype, value.device)
        low, high = torch.zeros_like(knots[1:]), knots.diff()
        low[0], high[-1] = -torch.inf, torch.inf
        return (value - knots[:-1]).clamp(low, high)

    def forward(self, features: Tensor) -> Tensor:
        return self.segments(self.columns(features)[0].to(features.dtype))

    def _walk(self) -> Walk:
        """Make a step a change of slope, times the geometric mean of the two segments' lengths.

        Knots at a count's quantiles lie ever further apart. Steps of one size would be too small
        for the first, or would swing the last without bound.
        """
        width = np.diff(self.knots)
        steps = np.tri(len(width), len(width) - 1, -1) / np.sqrt(width[1:] * width[:-1])
        steps -= width @ steps / width.sum()  # so the mean is the slope from end to end
        return _walk(steps, np.cumsum(width[:, None] * steps, 0), unitless=True)


def _walk(steps: np.ndarray, curves: np.ndarray, unitless: bool = False) -> Walk:
    """Return the walk, turned to make the steps' curves orthogonal. Their prior stays as it is."""
    turn = np.linalg.svd(curves, full_matrices=False)[2][: len(steps) - 1].T
    return Walk(torch.from_numpy(np.column_stack([np.ones(len(steps)), steps @ turn])), unitless)


def _sample_values(term: Statistic, data: EventData) -> np.ndarray:
    """Return a term's values at events and at as many pairs at risk. Saved fits rely on these."""
    history = History.of(data, windows_of(term))
    roster, events = history.roster, history.events
    event = torch.arange(0, len(events), 1 + len(events) // SAMPLE)
    step = torch.searchsorted(history.steps.seen, event, right=True) - 1
    sequence, count = events.sequence[event], torch.arange(len(event), dtype=torch.float64)
    # Multiples of irrational numbers spread evenly, and are the same with any version of torch.
    shares = (count * torch.tensor([[math.sqrt(2)], [math.sqrt(3)]], dtype=torch.float64)).frac()
    sender, receiver = roster.first_actor[sequence] + (shares * roster.size[sequence]).long()
    keep = roster.possible(sender, receiver)
    keep &= history.present(step, sender) & history.present(step, receiver)
    happened = step, events.sender[event], events.receiver[event]
    others = step[keep], sender[keep], receiver[keep]
    query = map(torch.cat, zip(happened, others, strict=True))
    with torch.no_grad():
        values = read_columns(term, read_features(term, history, *query).double())
    return values[values.isfinite()].double().numpy()


@register("varying")
class Varying(Curve):
    """Give a term t its own effect in each equal piece of a sequence's window, or of a period.

    A sequence keeps the pieces of the window that was fitted, so later events fall in the last.

    Attributes:
        width: that of a period's piece, in units of time.

    Examples:
        >>> values(Varying(Inertia(), pieces=2))["ab"]
        [0.0, 1.0]
    """

    def __init__(
        self, term: Term | int, pieces: int = 10, period: float | str | None = None
    ) -> None:
        super().__init__(Intercept() if term == 1 else term, pieces, "pieces")  # type: ignore[arg-type]
        self.period = None if period is None else checked_length("period", period)
        self.levels = [str(piece + 1) for piece in range(self.count)]

    def setup(self, data: EventData) -> None:
        super().setup(data)
        self._fitted: dict[str, tuple[frozenset[str], np.ndarray, float | None]] = {}
        self._admit(data, True)
        self.dated = data.time_zero is not None
        self.width = in_units(self.period or math.nan, data, self.label) / self.count

    def _admit(self, data: EventData, actors: bool) -> None:
        for one in data:
            self._fitted[one.label] = frozenset(one.people), self._edges(data, one), data.time_zero

    def _edges(self, data: EventData, sequence: EventSequence) -> np.ndarray:
        """Return the times at which the pieces after the first begin."""
        people, edges, zero = self._fitted.get(sequence.label, (frozenset(), np.zeros(0), None))
        if not people.isdisjoint(sequence.people):
            if zero is None or data.time_zero is None:
                return edges
            return edges + (zero - data.time_zero) / _unit(data)  # each table has its own time 0
        into = (sequence.end - sequence.start) * np.arange(1, self.count) / self.count
        return sequence.start + (into if data.timed else np.ceil(into) + 0.5)

    def _phase(self, data: EventData) -> float:
        """Return how far into a period time 0 lies. Dates count from a Monday's midnight."""
        if (data.time_zero is not None) != self.dated:
            kind = "dates" if self.dated else "no dates"
            raise ModelError(f"{self.label}: the fitted data's times were {kind}. Give the same.")
        if data.time_zero is None:
            return 0.0 if data.timed else -0.5
        unit = _unit(data)
        return (data.time_zero - MONDAY) % (self.width * self.count * unit) / unit

    def _turn(self, data: EventData, time: Tensor) -> Tensor:
        """Return the number of the latest edge at each time, counted on through all periods."""
        nearest = ((time + self._phase(data)) / self.width).round()
        return (nearest - (self._edge(data, nearest) > time).double()).long()

    def _edge(self, data: EventData, turn: Tensor) -> Tensor:
        # An event on the hour belongs to that hour, however its time was rounded.
        return (turn.double() - 1e-9) * self.width - self._phase(data)

    def _cuts(self, data: EventData, sequence: EventSequence, until: float) -> np.ndarray:
        if self.period is None:
            return self._edges(data, sequence)
        ends = torch.tensor([sequence.start, until], dtype=torch.float64, device="cpu")
        first, last = self._turn(data, ends).tolist()
        if last - first > MOST_CUTS:
            raise ModelError(
                f"{self.label} cuts sequence {sequence.label!r} into {last - first:,} pieces, over "
                f"the limit of {MOST_CUTS:,}. Check the period's unit, or take fewer pieces."
            )
        return self._edge(data, torch.arange(first, last + 2, device="cpu")).numpy()

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        piece = history.memo(self, lambda: self._pieces(history)).index_select(0, step)
        return torch.cat([super().features(history, step, sender, receiver), piece[:, None]], 1)

    def _pieces(self, history: History) -> Tensor:
        """Return the piece (steps,) in which each step lies, counted from 0."""
        data, steps = history.data, history.steps
        if self.period is not None:
            return (self._turn(data, steps.begin) % self.count).double()
        edges = history.roster.memo(
            self, lambda: torch.from_numpy(np.stack([self._edges(data, one) for one in data]))
        )
        passed = torch.zeros_like(steps.begin)
        for edge in edges.T:
            passed += edge[steps.sequence] <= steps.begin
        return passed

    def forward(self, features: Tensor) -> Tensor:
        (value,) = self.columns(features[:, :-1])
        return value * (features[:, -1:] == torch.arange(self.count, device=features.device))

    def _walk(self) -> Walk:
        changes = np.roll(np.eye(self.count), 1, 1) - np.eye(self.count)
        steps = np.linalg.pinv(changes[:-1] if self.period is None else changes, 1e-9)
        return _walk(steps, steps)


def _unit(data: EventData) -> float:
    """Return the unit of times that were dates, in microseconds."""
    return unit_length(data.time_unit or "seconds") or math.nan


def is_baseline(statistic: Statistic) -> bool:
    """Tell whether a statistic is `varying(1)`, which takes the intercept's place."""
    return isinstance(statistic, Varying) and isinstance(statistic.parts[0], Intercept)


def refuse_repeats(statistics: Sequence[Statistic]) -> None:
    """Refuse a term beside a curve of it."""
    labels = {one.label for one in statistics}
    for one in statistics:
        if isinstance(one, Curve) and one.parts[0].label in labels:
            raise ModelError(
                f"{one.label} holds all of the effect of {one.parts[0].label}, so the two cannot "
                f"be told apart. Remove {one.parts[0].label}."
            )

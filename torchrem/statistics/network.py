"""Statistics composed into the network that gives every pair's log rate."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchrem.data.events import EventData
from torchrem.errors import ModelError, listing
from torchrem.likelihoods import Likelihood, as_likelihood
from torchrem.statistics.base import (
    Change,
    Statistic,
    hint_of,
    measure,
    probe,
    read_columns,
    read_features,
    windows_of,
)
from torchrem.statistics.composite import MAX_COLUMNS, column_labels
from torchrem.statistics.fixed.settings import Intercept
from torchrem.statistics.fixed.transforms import Offset
from torchrem.statistics.history import History
from torchrem.statistics.levels import settle_levels


@dataclass(frozen=True)
class Family:
    """Statistics that change at like moments, and so share their distinct rows of features.

    Attributes:
        widths: each statistic's number of features.
        columns: where the family's columns stand among the network's.
        hint: all the statistics' hints together.
    """

    statistics: tuple[Statistic, ...]
    widths: tuple[int, ...]
    columns: list[int]
    hint: frozenset[Change] | None

    def features(
        self, history: History, step: Tensor, sender: Tensor, receiver: Tensor
    ) -> list[Tensor]:
        """Each statistic's features, (rows, its width)."""
        return [read_features(one, history, step, sender, receiver) for one in self.statistics]

    def __call__(self, features: Tensor) -> Tensor:
        """(rows, features) -> (rows, the family's columns)."""
        pieces = zip(self.statistics, features.split(list(self.widths), 1), strict=True)
        return torch.cat([read_columns(one, piece).to(features) for one, piece in pieces], 1)

    def offset(self, features: Tensor) -> Tensor | None:
        """(rows, features) -> (rows,) what the offsets add to the log rate, if there are any."""
        pieces = zip(self.statistics, features.split(list(self.widths), 1), strict=True)
        parts = [one.log_rate(piece) for one, piece in pieces if isinstance(one, Offset)]
        return torch.stack(parts).sum(0) if parts else None


class IntensityNetwork(nn.Module):
    """log λ = β · columns, for one likelihood, with its statistics set up on the fitted data.

    It has just the statistics that it is given, so add an `Intercept` where you want one. `Model`
    takes it in place of a formula.

    Attributes:
        terms: the columns' labels.
        source: for each column, its statistic.
        intercepts: the columns whose effect is a log rate by itself.
    """

    def __init__(
        self,
        statistics: Sequence[Statistic],
        likelihood: Likelihood | str,
        data: EventData,
        saved: Collection[str] | None = None,
    ) -> None:
        """`saved` are the columns' labels in a saved fit, whose coding of levels then stands."""
        super().__init__()
        self.statistics: list[Statistic] = nn.ModuleList(statistics)  # type: ignore[assignment]
        self.likelihood = likelihood = as_likelihood(likelihood)
        if len(likelihood.parts) > 1:
            raise ModelError(f"{likelihood} has a network for each of {listing(likelihood.parts)}.")
        self.terms: list[str] = []
        self.source: list[Statistic] = []
        history = probe(data)
        history.senders_only = likelihood.senders_only
        kinds: dict[int, list[tuple[Statistic, int, range]]] = {}
        for statistic in statistics:
            statistic.setup(data)
            statistic.to("cpu", torch.float64)
            if statistic.needs_direction and not data.directed:
                raise ModelError(
                    f"{statistic.label} tells senders from receivers, "
                    "but the events are undirected."
                )
            likelihood.check_term(statistic.label, statistic.roles)
        baseline = settle_levels(statistics, likelihood, data, saved)
        for statistic in statistics:
            width, labels = measure(statistic, history)[0], column_labels(statistic, history)
            columns = range(len(self.terms), len(self.terms) + len(labels))
            kinds.setdefault(_pace(hint_of(statistic)), []).append((statistic, width, columns))
            self.terms += labels
            self.source += [statistic] * len(labels)
            if len(self.terms) > MAX_COLUMNS:
                raise ModelError(f"The model has more than {MAX_COLUMNS} columns, the limit.")
        if twice := [term for term, count in Counter(self.terms).items() if count > 1]:
            raise ModelError(f"The model has {listing(twice)} twice. Remove one, or relabel it.")
        self.intercepts = [
            p for p, one in enumerate(self.source) if one is baseline or isinstance(one, Intercept)
        ]
        self.families = [_family(kinds[pace]) for pace in sorted(kinds)]
        self.windows = frozenset().union(*(windows_of(statistic) for statistic in statistics))

    def history(self, data: EventData) -> History:
        """The data's history, cut at this network's change points."""
        history = History.of(data, self.windows)
        history.senders_only = self.likelihood.senders_only
        return history

    def forward(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        """Every column at each (step, sender, receiver), with nothing merged: (rows, terms)."""
        columns = torch.zeros(len(step), len(self.terms), dtype=torch.float64)
        for family in self.families:
            features = family.features(history, step, sender, receiver)
            columns[:, family.columns] = family(torch.cat([x.double() for x in features], 1))
        return columns

    def offset(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        """What the offsets add to the log rate at each (step, sender, receiver): (rows,)."""
        total = torch.zeros(len(step), dtype=torch.float64)
        for one in self.statistics:
            if isinstance(one, Offset):
                total += one.log_rate(read_features(one, history, step, sender, receiver).double())
        return total


def _pace(hint: frozenset[Change] | None) -> int:
    """0 never changes, 1 changes for good, 2 changes and changes back, 3 changes all the time."""
    if hint is None:
        return 3
    return 0 if not hint else 1 + any(change.lag > 1 for change in hint)


def _family(members: list[tuple[Statistic, int, range]]) -> Family:
    statistics, widths, columns = zip(*members, strict=True)
    hints = [hint_of(statistic) for statistic in statistics]
    hint = None if hints[0] is None else frozenset().union(*filter(None, hints))
    return Family(statistics, widths, [c for some in columns for c in some], hint)

"""Define statistics made of other statistics."""

from collections.abc import Iterable
from functools import reduce
from itertools import product
from math import prod

import torch
from torch import Tensor, nn

from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.statistics.base import (
    Change,
    Statistic,
    admit,
    has_weights,
    hint_of,
    is_common,
    is_offset,
    measure,
    probe,
    read_columns,
    read_features,
    stands_alone,
    windows_of,
)

MAX_COLUMNS = 2000


class TooManyColumnsError(ModelError):
    """Say that a model has more than MAX_COLUMNS columns."""


class Composite(Statistic):
    """Join several statistics' features. A subclass combines their columns in `forward`."""

    def __init__(self, parts: Iterable[Statistic]) -> None:
        super().__init__()
        self.parts: list[Statistic] = nn.ModuleList(parts)  # type: ignore[assignment]

    def setup(self, data: EventData) -> None:
        for part in self.parts:
            if is_offset(part):
                raise ModelError(
                    f"{self.label}: an offset is a term by itself, and cannot be part of another. "
                    "Put the whole inside it, as in offset(inertia():sender(age))."
                )
            if stands_alone(part):
                advice = " Put the whole inside it, as in varying(inertia():sender(age))."
                raise ModelError(
                    f"{self.label}: {part.label} is a term by itself, and cannot be part of "
                    f"another.{'' if part.random else advice}"
                )
            part.setup(data)
            part.to("cpu", torch.float64)
        self.take_stock(probe(data))

    def _admit(self, data: EventData, actors: bool) -> None:
        for part in self.parts:
            admit(part, data, actors)
        if self.random:  # the number of seats may have changed
            self.take_stock(probe(data))

    def take_stock(self, history: History) -> None:
        """Note the parts' columns as they now stand."""
        shapes = [measure(part, history) for part in self.parts]
        self.widths = [width for width, _ in shapes]
        self.names = [names for _, names in shapes]
        self.roles = tuple({role: 0 for part in self.parts for role in part.roles})
        self.needs_direction = any(part.needs_direction for part in self.parts)

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        parts = [read_features(part, history, step, sender, receiver) for part in self.parts]
        return torch.cat([part.double() for part in parts], 1)

    def columns(self, features: Tensor) -> list[Tensor]:
        """Return each part's columns, (rows, its columns)."""
        pieces = features.split(self.widths, 1)
        return [read_columns(part, piece) for part, piece in zip(self.parts, pieces, strict=True)]

    def _hint(self) -> frozenset[Change] | None:
        hints = [hint for part in self.parts if (hint := hint_of(part)) is not None]
        return frozenset().union(*hints) if len(hints) == len(self.parts) else None

    def _windows(self) -> frozenset[float]:
        return frozenset().union(*(windows_of(part) for part in self.parts))


class Derived(Composite):
    """Apply a fixed function of its parts' columns, with no weights of its own."""

    def take_stock(self, history: History) -> None:
        super().take_stock(history)
        self.random = any(part.random for part in self.parts)
        self._common = all(is_common(part) for part in self.parts if part.random)
        # Without weights the result is itself the feature, and far fewer rows are distinct.
        self.direct = not has_weights(self)

    def combine(self, features: Tensor) -> Tensor:
        """Return the term's values, from the parts' features."""
        raise NotImplementedError

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        features = super().features(history, step, sender, receiver)
        return self.combine(features) if self.direct else features

    def forward(self, features: Tensor) -> Tensor:
        return features if self.direct else self.combine(features)


class Product(Derived):
    """Multiply terms, as `a:b` does, with a column for each combination of the parts' columns.

    Examples:
        >>> values(Product([Inertia(), Sender("age")]))
        {'ab': 10.0, 'ac': 10.0, 'bc': 12.0}
    """

    def __init__(self, parts: Iterable[Statistic]) -> None:
        super().__init__(parts)
        self.label = ":".join(part.label for part in self.parts)

    def take_stock(self, history: History) -> None:
        super().take_stock(history)
        if prod(map(len, self.names)) > MAX_COLUMNS:
            raise ModelError(f"{self.label} has more than {MAX_COLUMNS} columns, the limit.")
        self.keep(None)

    def keep(self, kept: list[int] | None) -> None:
        """Keep only these of the combinations, or all."""
        self.kept = kept
        self.column_labels = [":".join(names) for names in self.cells()]

    def cells(self) -> list[tuple[str, ...]]:
        """Return the labels of each column's parts."""
        cells = list(product(*self.names))
        return cells if self.kept is None else [cells[index] for index in self.kept]

    def combine(self, features: Tensor) -> Tensor:
        return combinations(self.columns(features), self.kept)


def combinations(parts: Iterable[Tensor], kept: list[int] | None) -> Tensor:
    """Multiply one column of each part (rows, its columns), in every way or in those `kept`."""
    every = reduce(lambda a, b: (a[:, :, None] * b[:, None]).flatten(1), parts)
    return every if kept is None else every[:, kept]


def shape_of(statistic: Statistic, history: History) -> tuple[int, list[str]]:
    """Return a statistic's number of features and its columns' labels, once it is set up."""
    width, labels = measure(statistic, history)
    return width, statistic.column_labels if isinstance(statistic, Product) else labels


def column_labels(statistic: Statistic, history: History) -> list[str]:
    """Return the labels of a statistic's columns, once it is set up."""
    return shape_of(statistic, history)[1]

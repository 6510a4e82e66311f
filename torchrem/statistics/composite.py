"""Statistics made of other statistics."""

from collections.abc import Iterable
from functools import reduce
from itertools import product
from math import prod

import torch
from torch import Tensor, nn

from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.statistics.base import (
    Change,
    Statistic,
    measure,
    probe,
    read_columns,
    read_features,
)
from torchrem.statistics.history import History

MAX_COLUMNS = 2000


class Composite(Statistic):
    """Sees its parts' features side by side. A subclass combines their columns in `forward`."""

    def __init__(self, parts: Iterable[Statistic]) -> None:
        super().__init__()
        self.parts: list[Statistic] = nn.ModuleList(parts)  # type: ignore[assignment]

    def setup(self, data: EventData) -> None:
        for part in self.parts:
            part.setup(data)
            part.to("cpu", torch.float64)
        history = probe(data)
        shapes = [measure(part, history) for part in self.parts]
        self.widths = [width for width, _ in shapes]
        self.names = [names for _, names in shapes]
        self.roles = tuple({role: 0 for part in self.parts for role in part.roles})
        self.needs_direction = any(part.needs_direction for part in self.parts)

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        parts = [read_features(part, history, step, sender, receiver) for part in self.parts]
        return torch.cat([part.double() for part in parts], 1)

    def columns(self, features: Tensor) -> list[Tensor]:
        """Each part's columns, (rows, its columns)."""
        pieces = features.split(self.widths, 1)
        return [read_columns(part, piece) for part, piece in zip(self.parts, pieces, strict=True)]

    def _hint(self) -> frozenset[Change] | None:
        hints = [hint for part in self.parts if (hint := part._hint()) is not None]
        return frozenset().union(*hints) if len(hints) == len(self.parts) else None

    def _windows(self) -> frozenset[float]:
        return frozenset().union(*(part._windows() for part in self.parts))


class Product(Composite):
    """`a:b`, a column for each combination of the parts' columns."""

    def __init__(self, parts: Iterable[Statistic]) -> None:
        super().__init__(parts)
        self.label = ":".join(part.label for part in self.parts)

    def setup(self, data: EventData) -> None:
        super().setup(data)
        self.random = any(part.random for part in self.parts)
        if prod(map(len, self.names)) > MAX_COLUMNS:
            raise ModelError(f"{self.label} has more than {MAX_COLUMNS} columns, the limit.")
        self.column_labels = [":".join(names) for names in product(*self.names)]
        # Without weights the product is itself the feature, and far fewer rows are distinct.
        self.direct = not any(True for _ in self.parameters())

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        features = super().features(history, step, sender, receiver)
        return self._multiply(features) if self.direct else features

    def forward(self, features: Tensor) -> Tensor:
        return features if self.direct else self._multiply(features)

    def _multiply(self, features: Tensor) -> Tensor:
        return reduce(lambda a, b: (a[:, :, None] * b[:, None]).flatten(1), self.columns(features))

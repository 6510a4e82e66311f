"""Define the minibatch, which holds some stretches of events as each factor's distinct rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrem.design.rows import Rows
from torchrem.history.updates import Updates

_ON_DEVICE = ("event", "stratum", "owner", "share")


class FactorBatch(NamedTuple):
    """Hold one factor's part of a minibatch. Events are numbered within the minibatch.

    Attributes:
        event: (the rows' events,) to which each belongs.
        stratum, owner, share: (any,) which event has what share of each stratum's log probability.
        updates: those of the actors' states that its strata see, if a memory is being trained.
        fresh: (the updates' actors,) whether each one's sequence starts here.
    """

    rows: Rows
    event: Tensor
    stratum: Tensor
    owner: Tensor
    share: Tensor
    updates: Updates | None
    fresh: Tensor | None

    def to(self, device: torch.device, dtype: torch.dtype) -> FactorBatch:
        moved: dict[str, Any] = {
            name: x.to(device) for name, x in self._asdict().items() if name in _ON_DEVICE
        }
        return self._replace(rows=self.rows.to(device, dtype), **moved)


@dataclass(frozen=True)
class Minibatch:
    """Hold some stretches of events, for `TrainableModel`.

    Attributes:
        events: (events,) each one's place among the data's scored events, as in `Fit.residuals`.
        stream, number: whose minibatch it is, and its place there.
    """

    factors: tuple[FactorBatch, ...]
    events: Tensor
    stream: str
    number: int

    def __len__(self) -> int:
        return len(self.events)

    def to(self, device: torch.device | str, dtype: torch.dtype | None = None) -> Minibatch:
        """Move to a device. The module does that too, so there is no need to."""
        features = self.factors[0].rows.patterns[0].features
        device, dtype = torch.device(device), dtype or features.dtype
        if (features.device, features.dtype) == (device, dtype):
            return self
        return replace(self, factors=tuple(one.to(device, dtype) for one in self.factors))

    def features(self) -> list[Tensor]:
        """List each factor's features, family by family. They are most of what it holds."""
        return [found.features for part in self.factors for found in part.rows.patterns]

    def with_features(self, features: Iterable[Tensor]) -> Minibatch:
        """Return a copy that has these in place of its own `features`."""
        given, factors = iter(features), []
        for part in self.factors:
            patterns = [found._replace(features=next(given)) for found in part.rows.patterns]
            factors.append(part._replace(rows=replace(part.rows, patterns=patterns)))
        return replace(self, factors=tuple(factors))

    def size(self) -> int:
        """Return roughly how many bytes it holds."""
        size = 0
        for rows, *_, updates, _ in self.factors:
            size += sum(field.nbytes for found in rows.patterns for field in found)
            size += 40 * (rows.sums.counts.matrix.values().numel() if rows.sums else 0)
            if updates is not None:
                size += sum(table.nbytes for table in updates.every.event.marks.values())
                size += 100 * len(updates.keys) + 9 * len(updates.actors)
        return size

"""One number from the two actors' values of an attribute."""

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.errors import ModelError, choose
from torchrem.statistics.fixed.counting.standard import standardised
from torchrem.statistics.fixed.covariates import PairCovariate
from torchrem.statistics.history import History
from torchrem.statistics.registry import register


class Summary(PairCovariate):
    """A symmetric function of x_i and x_j."""

    def __init__(self, column: str, *, scale: str = "none") -> None:
        super().__init__(column)
        self.scale = choose("scale", scale, ["none", "standard"])

    def setup(self, data: EventData) -> None:
        super().setup(data)
        # Each start and each ending changes the risk set, and with it the mean and the sd.
        self.changes = None if self.scale == "standard" and data.durations else ""
        if self.text:
            raise ModelError(
                f"{self.label} needs numbers, but {self.column!r} holds text. Try same() for it."
            )

    def combine(self, mine: Tensor, theirs: Tensor) -> Tensor:
        """The value, from x_i and x_j."""
        raise NotImplementedError

    def value(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        return self.combine(*(history.attribute(self.column, step, x) for x in (sender, receiver)))

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        if self.scale == "standard":
            return standardised(self, super().features, history, step, sender, receiver)
        return super().features(history, step, sender, receiver)


@register("difference")
class Difference(Summary):
    """|x_i − x_j|."""

    def combine(self, mine: Tensor, theirs: Tensor) -> Tensor:
        return (mine - theirs).abs()


@register("average")
class Average(Summary):
    """(x_i + x_j) / 2."""

    def combine(self, mine: Tensor, theirs: Tensor) -> Tensor:
        return (mine + theirs) / 2


@register("minimum")
class Minimum(Summary):
    """The smaller of x_i and x_j."""

    def combine(self, mine: Tensor, theirs: Tensor) -> Tensor:
        return torch.minimum(mine, theirs)


@register("maximum")
class Maximum(Summary):
    """The larger of x_i and x_j."""

    def combine(self, mine: Tensor, theirs: Tensor) -> Tensor:
        return torch.maximum(mine, theirs)

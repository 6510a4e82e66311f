"""Make one number from the two actors' values of an attribute."""

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.errors import ModelError, choose
from torchrem.history.history import History
from torchrem.statistics.fixed.counting.standard import standardised
from torchrem.statistics.fixed.covariates import PairCovariate
from torchrem.statistics.registry import register


class Summary(PairCovariate):
    """Compute a symmetric function of the two actors' attributes, x_i and x_j."""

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
        """Return the term's value, given x_i and x_j."""
        raise NotImplementedError

    def value(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        return self.combine(*(history.attribute(self.column, step, x) for x in (sender, receiver)))

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        if self.scale == "standard":
            return standardised(self, super().features, history, step, sender, receiver)
        return super().features(history, step, sender, receiver)


@register("difference")
class Difference(Summary):
    """Give the absolute difference of the two actors' attributes: |x_i − x_j|.

    Examples:
        >>> values(Difference("age"))
        {'ab': 2.0, 'ac': 5.0, 'ba': 2.0, 'bc': 3.0, 'ca': 5.0, 'cb': 3.0}
    """

    def combine(self, mine: Tensor, theirs: Tensor) -> Tensor:
        return (mine - theirs).abs()


@register("average")
class Average(Summary):
    """Give the mean of the two actors' attributes: (x_i + x_j) / 2.

    Examples:
        >>> values(Average("age"))
        {'ab': 11.0, 'ac': 12.5, 'ba': 11.0, 'bc': 13.5, 'ca': 12.5, 'cb': 13.5}
    """

    def combine(self, mine: Tensor, theirs: Tensor) -> Tensor:
        return (mine + theirs) / 2


@register("minimum")
class Minimum(Summary):
    """Give the smaller of the two actors' attributes, x_i and x_j.

    Examples:
        >>> values(Minimum("age"))
        {'ab': 10.0, 'ac': 10.0, 'ba': 10.0, 'bc': 12.0, 'ca': 10.0, 'cb': 12.0}
    """

    def combine(self, mine: Tensor, theirs: Tensor) -> Tensor:
        return torch.minimum(mine, theirs)


@register("maximum")
class Maximum(Summary):
    """Give the larger of the two actors' attributes, x_i and x_j.

    Examples:
        >>> values(Maximum("age"))
        {'ab': 12.0, 'ac': 15.0, 'ba': 12.0, 'bc': 15.0, 'ca': 15.0, 'cb': 15.0}
    """

    def combine(self, mine: Tensor, theirs: Tensor) -> Tensor:
        return torch.maximum(mine, theirs)

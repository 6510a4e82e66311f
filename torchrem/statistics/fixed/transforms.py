"""Define the terms that are a fixed function of another term, and offsets."""

from collections.abc import Sequence

from torch import Tensor

from torchrem.errors import ModelError, is_number, positive_number
from torchrem.history.history import History
from torchrem.statistics.base import Statistic
from torchrem.statistics.composite import Derived, Product
from torchrem.statistics.registry import register

ROUNDING = 1e-12  # how far below 0 a sum of positive numbers is let off
INTERPOLATION = 0.01  # the same for a learned term, as a share of its largest feature

Term = Statistic | Sequence[Statistic]


def one_term(term: Term, taker: type[Statistic], *examples: str) -> list[Statistic]:
    """Return the term as a list of one part, for a class that takes just one. Refuse several."""
    parts = list(term) if isinstance(term, Sequence) else [term]
    if len(parts) != 1 or not isinstance(parts[0], Statistic):
        name = taker.__dict__["_name"]
        shown = " or ".join(f"{name}({example})" for example in examples)
        raise ModelError(f"{name} takes one term, as in {shown}. For several, give each its own.")
    return parts


class Transform(Derived):
    """Apply `function` to each column of one term. The result changes when that term does."""

    def __init__(self, term: Term) -> None:
        super().__init__(one_term(term, type(self), "inertia()", "sender(age)"))

    def take_stock(self, history: History) -> None:
        super().take_stock(history)
        (part,) = self.parts
        self.levels = part.levels
        if isinstance(part, Product) and any(factor.levels for factor in part.parts):
            self.levels = part.column_labels

    def function(self, value: Tensor) -> Tensor:
        """Transform a term's values, none of which is negative."""
        raise NotImplementedError

    def combine(self, features: Tensor) -> Tensor:
        (value,) = self.columns(features)
        slack = ROUNDING if self.direct else INTERPOLATION * features.abs().amax(1, keepdim=True)
        # In training the check would make a GPU wait. The design makes it with the final weights.
        if not (self.training and value.requires_grad) and bool((value < -slack).any()):
            raise ModelError(
                f"{self.label} needs a term that is never negative, and {self.parts[0].label} "
                f"falls to {float(value.detach().min()):.3g}. Use it on a count, without "
                "scale=standard or negative weights, or on a covariate that starts at 0."
            )
        return self.function(value.to(features.dtype).clamp(min=0))


@register("log1p")
class Log1p(Transform):
    """Put a term t on a logarithmic scale: log(1 + t / unit).

    Examples:
        >>> values(Log1p(InDegree("receiver")))
        {'ab': 0.69, 'ac': 1.1, 'bc': 1.1, 'cb': 0.69}
    """

    def __init__(self, term: Term, unit: float = 1.0) -> None:
        super().__init__(term)
        self.unit = positive_number("unit", unit)

    def function(self, value: Tensor) -> Tensor:
        return (value / self.unit).log1p()


@register("sqrt")
class Sqrt(Transform):
    """Take the square root of a term t: √t.

    Examples:
        >>> values(Sqrt(InDegree("receiver")))
        {'ab': 1.0, 'ac': 1.41, 'bc': 1.41, 'cb': 1.0}
    """

    def function(self, value: Tensor) -> Tensor:
        zero = value == 0  # where the slope is infinite
        return value.masked_fill(zero, 1.0).sqrt().masked_fill(zero, 0.0)


@register("any")
class AnyOf(Transform):
    """Indicate whether a term t is positive: 1 if t > 0.

    Examples:
        >>> values(AnyOf(InDegree("receiver")))
        {'ab': 1.0, 'ac': 1.0, 'bc': 1.0, 'cb': 1.0}
    """

    def function(self, value: Tensor) -> Tensor:
        return value.sign() + 0 * value  # the second part keeps a NaN in sight


@register("offset")
class Offset(Transform):
    """Add effect × t to the log rate, for a term t whose effect is known. It has no column.

    Examples:
        >>> Model([Offset(Inertia(), effect=0.5)]).statistics(three)["offset"].max().item()
        0.5
    """

    _offset = True

    def __init__(self, term: Term, effect: float = 1.0) -> None:
        super().__init__(term)
        if not is_number(effect):
            raise ModelError(f"effect must be a number, not {effect!r}.")
        self.effect: float = float(effect)

    def take_stock(self, history: History) -> None:
        super().take_stock(history)
        if len(self.names[0]) != 1 or self.random:
            raise ModelError(
                f"{self.label}: an offset takes a term with one column, and this one has "
                f"{len(self.names[0])}. Name a level with level=."
            )
        self.levels = None

    def forward(self, features: Tensor) -> Tensor:
        return features[:, :0]

    def log_rate(self, features: Tensor) -> Tensor:
        """Return what the offset adds to the log rate: (rows, features) -> (rows,)."""
        return super().forward(features)[:, 0]

    def combine(self, features: Tensor) -> Tensor:
        return self.effect * self.columns(features)[0].to(features.dtype)

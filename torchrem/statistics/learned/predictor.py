"""Predict the events of one large network, by an `mlp` over the past at several time scales."""

from collections.abc import Sequence

from torchrem.statistics.base import Statistic
from torchrem.statistics.fixed.circles import Circles
from torchrem.statistics.fixed.counts import InDegree, OutDegree
from torchrem.statistics.fixed.memory import EVENTS, Fading, Partners, Since
from torchrem.statistics.fixed.recency import Recency
from torchrem.statistics.formula import parse
from torchrem.statistics.learned.mlp import Mlp
from torchrem.statistics.registry import register


def _inputs() -> dict[str, Statistic]:
    """Build the inputs from their classes, as a user's class may have taken a name in formulas."""
    degrees = {"outdegree": OutDegree, "indegree": InDegree}
    return {
        **{f"fading({event})": Fading(event, 5) for event in EVENTS},
        **{f"since({event})": Since(event) for event in EVENTS},
        **{
            f"{name}({actor},unique=true)": degree(actor, unique=True)
            for actor in ("sender", "receiver")
            for name, degree in degrees.items()
        },
        **{f"recency({way})": Recency(way) for way in ("send", "receive")},
        "partners()": Partners(3),
        "circles()": Circles(),
    }


class Predictor(Mlp):
    """Learn an `mlp` over its `own` inputs, by label, and over any further `terms`.

    Attributes:
        extended: whether there are such terms.
    """

    def __init__(
        self,
        own: dict[str, Statistic],
        terms: str | Statistic | Sequence[Statistic],
        hidden: int,
        layers: int,
    ) -> None:
        for label, part in own.items():
            part.label = label
        more = parse(terms).statistics if isinstance(terms, str) else terms
        more = more if isinstance(more, Sequence) else [more]
        super().__init__([*own.values(), *more], hidden, layers)
        self.extended = bool(more)


@register("network")
class Network(Predictor):
    """Learn an `mlp` over counts, times since and partners, and over any `terms` of your own.

    Under `choice` its training also keeps each sender's total rate about the same, so that the
    rates of different senders and times can be compared, as probabilities can.

    Examples:
        >>> Model([Network(hidden=8)], "choice").terms(three)
        ['network(hidden=8)']
    """

    def __init__(
        self,
        terms: str | Statistic | Sequence[Statistic] = (),
        hidden: int = 64,
        layers: int = 2,
    ) -> None:
        super().__init__(_inputs(), terms, hidden, layers)

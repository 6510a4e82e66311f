"""Learn who sends when, and to whom, by two small networks over the past at many time scales."""

from collections.abc import Sequence

from torch import Tensor

from torchrem.data.events import EventData
from torchrem.history.history import History
from torchrem.statistics.base import Statistic
from torchrem.statistics.fixed.counts import InDegree, OutDegree
from torchrem.statistics.fixed.memory import EVENTS, Fading, Since
from torchrem.statistics.fixed.neighbours import Neighbours
from torchrem.statistics.fixed.transforms import Log1p
from torchrem.statistics.learned.predictor import Predictor
from torchrem.statistics.registry import register
from torchrem.tensors import constants

SCALES, PACES = 5, 3
MOST_SDS = 6.0  # beyond which an input is cut off


class Pace(Fading):
    """Count all the sequence's events at the shortest half-lives, as of the latest change point.

    It stands still through a wait, so a forecast takes the group to stay as busy as it is.
    """

    def __init__(self) -> None:
        super().__init__("dyad", SCALES)
        self.event, self.roles = "any", ()

    def setup(self, data: EventData) -> None:
        super().setup(data)
        self.half_lives, self.levels = self.half_lives[:PACES], list(self.levels or ())[:PACES]

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        return super().features(history, step, sender, receiver)[:, :PACES]

    def _ages(self) -> None:  # type: ignore[override]
        return None


def _past(events: Sequence[str], actors: Sequence[str]) -> dict[str, Statistic]:
    """Build the inputs for these kinds of past event, and for these actors' degrees."""
    return {
        **{f"fading({event})": Fading(event, SCALES, clock="continuous") for event in events},
        **{f"since({event})": Since(event, clock="continuous") for event in events},
        **{
            f"log1p({name}({actor},unique=true))": Log1p(degree(actor, unique=True, weighted=False))
            for actor in actors
            for name, degree in (("outdegree", OutDegree), ("indegree", InDegree))
        },
    }


class HalfOfNextEvent(Predictor):
    """Scale the inputs linearly, as they are logarithms already."""

    def scaled(self, inputs: Tensor, units: list[list[float]]) -> Tensor:
        centre, sd = constants(tuple(zip(*units, strict=True)), inputs.dtype, inputs.device)
        return (inputs - centre).div_(sd).clamp_(-MOST_SDS, MOST_SDS)


@register("sender_network")
class SenderNetwork(HalfOfNextEvent):
    """Learn a sender's log rate from what they sent and received, and from `terms` of your own.

    Ages run on through a wait, so the rate rises and falls between events.

    Examples:
        >>> Model([SenderNetwork(hidden=8)], "rate").terms(three)
        ['intercept', 'sender_network(hidden=8)']
    """

    def __init__(
        self, terms: str | Statistic | Sequence[Statistic] = (), hidden: int = 64, layers: int = 2
    ) -> None:
        own = _past(["sender_sent", "sender_received"], ["sender"]) | {"pace": Pace()}
        super().__init__(own, terms, hidden, layers)


@register("receiver_network")
class ReceiverNetwork(HalfOfNextEvent):
    """Learn whom a sender chooses, from the past of both, their partners and `terms` of your own.

    Examples:
        >>> Model([ReceiverNetwork(hidden=8)], "choice").terms(three)
        ['receiver_network(hidden=8)']
    """

    def __init__(
        self, terms: str | Statistic | Sequence[Statistic] = (), hidden: int = 48, layers: int = 2
    ) -> None:
        own = _past(list(EVENTS), ["sender", "receiver"]) | {"neighbours()": Neighbours()}
        super().__init__(own, terms, hidden, layers)

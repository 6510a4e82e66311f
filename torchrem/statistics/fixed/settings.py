"""Define the terms that say what sort of event a rate is for, and in what setting."""

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.statistics.base import Statistic
from torchrem.statistics.fixed.covariates import Coding
from torchrem.statistics.registry import register


@register("intercept")
class Intercept(Statistic):
    """Give the constant 1, whose effect is the log rate of a pair with all other statistics at 0.

    Examples:
        >>> Model("1").terms(three)
        ['intercept']
    """

    changes = ""
    roles = ()
    _label = formula_text = "intercept"

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        return torch.ones(len(step), dtype=torch.bool)


@register("broadcast")
class Broadcast(Statistic):
    """Indicate events that are addressed to everyone: 1 if j is the broadcast actor.

    Examples:
        >>> to_all = events.assign(receiver=["b", "all", "b"])
        >>> values(Broadcast(), read_events(to_all, broadcast="all", end=5))
        {'aall': 1.0, 'ball': 1.0}
    """

    changes = ""
    roles = ("receiver",)

    def setup(self, data: EventData) -> None:
        require_broadcast(self.label, data)

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        return history.is_broadcast(receiver)


def require_broadcast(term: str, data: EventData) -> None:
    """Refuse a term about broadcasts for data that have no broadcast actor."""
    if not any(sequence.broadcast for sequence in data):
        raise ModelError(
            f"{term} needs a broadcast actor. Name the receiver that stands for everyone with "
            "broadcast= when you read the events."
        )


class Levels(Statistic):
    """Indicate each level but the reference, or else the one level that is named."""

    changes = ""

    def __init__(self, level: object = None, reference: object = None) -> None:
        super().__init__()
        self.level, self.reference = level, reference

    def setup(self, data: EventData) -> None:
        self.coding = Coding(self.label, self.known(data), self.level, self.reference)
        self.levels = self.coding.levels

    def known(self, data: EventData) -> tuple[str, ...]:
        """Return the levels that these data have."""
        raise NotImplementedError


@register("context")
class Context(Levels):
    """Indicate the context in force, with a column for each but the reference.

    Examples:
        >>> phases = pd.DataFrame({"time": [0, 2.5], "context": ["lecture", "quiz"]})
        >>> values(Context("quiz"), read_events(events, contexts=phases, end=5))["ab"]
        1.0
    """

    roles = ()

    def known(self, data: EventData) -> tuple[str, ...]:
        if not data.contexts:
            raise ModelError(f"{self.label} needs a contexts table, or events with a context.")
        return data.contexts

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        return self.coding(history.context(step), self.known(history.data))


@register("type")
class Type(Levels):
    """Indicate the type of the event whose rate this is, with a column for each but the reference.

    Examples:
        >>> typed = read_events(events.assign(type=["ask", "ask", "tell"]), typed=True)
        >>> Model([Type()]).terms(typed)
        ['intercept', 'type()[tell]']
    """

    roles = ("receiver",)  # a type is chosen along with the receiver

    def known(self, data: EventData) -> tuple[str, ...]:
        if not data.typed:
            raise ModelError(f"{self.label} needs events that were read with typed=True.")
        return data.scored_types

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        return self.coding(torch.full_like(step, history.kind), self.known(history.data))

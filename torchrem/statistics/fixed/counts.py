"""Count a pair's or an actor's past events: inertia, reciprocity and the degrees."""

import torch
from torch import Tensor

from torchrem.errors import choose
from torchrem.history.history import History
from torchrem.statistics.base import Change
from torchrem.statistics.fixed.counting.base import CountingTerm
from torchrem.statistics.fixed.counting.tally import Tally
from torchrem.statistics.registry import register


class Count(CountingTerm):
    """Count past events, either plainly or as a share of a larger whole.

    Attributes:
        multiple: how often each event of the whole can be counted.
    """

    scales = ("none", "share", "standard")
    multiple = 1

    def whole(self, history: History, step: Tensor, sender: Tensor) -> tuple[str, Tensor]:
        """Return the events that `scale=share` divides by, as a grouping and a key."""
        raise NotImplementedError

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        if self.scale != "share":
            return super().features(history, step, sender, receiver)
        whole, tally = self.whole(history, step, sender), self.tally
        now = None if tally.half_life is None else tally.latest(history, step, *whole)
        divisor = self.multiple * tally(history, step, *whole, now)
        others = (history.roster.members - 1).clamp(min=1).double()
        even = (1 / others)[history.steps.sequence[step]]
        count = self.value(history, step, sender, receiver, now)
        return torch.where(divisor != 0, count / divisor, even)


class PairCount(Count):
    """Count the events between i and j in one direction. A share is of i's in that direction."""

    outward: bool

    def __init__(
        self,
        *,
        scale: str = "none",
        half_life: float | str | None = None,
        window: float | str | None = None,
        clock: str = "interval",
        type: object = None,
        weighted: bool = True,
        on: str | None = None,
        ongoing: bool = False,
    ) -> None:
        tally = Tally.of(half_life, window, clock, type, weighted, on, ongoing)
        super().__init__(tally, scale)
        self.needs_direction = scale == "share" or not self.outward
        self.touched = "AB" if self.outward else "BA"

    def value(
        self, history: History, step: Tensor, sender: Tensor, receiver: Tensor, now: Tensor | None
    ) -> Tensor:
        ends = (sender, receiver) if self.outward else (receiver, sender)
        return self.tally(history, step, "pair", history.roster.pair(*ends), now)

    def whole(self, history: History, step: Tensor, sender: Tensor) -> tuple[str, Tensor]:
        return "sender" if self.outward else "receiver", sender

    def _hint(self) -> frozenset[Change] | None:
        if self.scale == "share":  # decay cancels out of a share
            return self.tally.changes(self.touched[0] + "*")
        return super()._hint()


@register("inertia")
class Inertia(PairCount):
    """Count the past events from the sender i to the receiver j: w_ij.

    Examples:
        >>> values(Inertia())
        {'ab': 1.0, 'ac': 1.0, 'bc': 1.0}
        >>> values(Inertia(half_life=1))
        {'ab': 0.25, 'ac': 1.0, 'bc': 0.5}
    """

    outward = True


@register("reciprocity")
class Reciprocity(PairCount):
    """Count the past events in the opposite direction, from the receiver j to the sender i: w_ji.

    Examples:
        >>> values(Reciprocity())
        {'ba': 1.0, 'ca': 1.0, 'cb': 1.0}
    """

    outward = False


class ActorCount(Count):
    """Count the past events of the sender, of the receiver, or of both added (`dyad`).

    Attributes:
        by: the role in which an actor's events count: "sender", "receiver", or "actor" for both.
    """

    by: str

    def __init__(
        self,
        actor: str,
        *,
        unique: bool = False,
        scale: str = "none",
        half_life: float | str | None = None,
        window: float | str | None = None,
        clock: str = "interval",
        type: object = None,
        weighted: bool = True,
        on: str | None = None,
        ongoing: bool = False,
    ) -> None:
        tally = Tally.of(half_life, window, clock, type, weighted, on, ongoing)
        super().__init__(tally, scale, unique)
        choose("actor", actor, ["sender", "receiver", "dyad"])
        self.roles = self.whose = ("sender", "receiver") if actor == "dyad" else (actor,)
        self.needs_direction = (self.by, actor) != ("actor", "dyad")
        letters = {"sender": "A", "receiver": "B", "actor": "AB"}[self.by]
        self.touched = " ".join(
            f"{letter}*" if role == "sender" else f"*{letter}"
            for role in self.whose
            for letter in letters
        )

    def value(
        self, history: History, step: Tensor, sender: Tensor, receiver: Tensor, now: Tensor | None
    ) -> Tensor:
        total = torch.zeros(len(step), dtype=torch.float64)
        for role in self.whose:
            actor = sender if role == "sender" else receiver
            if self.unique:
                total += self.tally.over_partners(history, step, self.by, actor, unique=True)
                continue
            count = self.tally(history, step, self.by, actor, now)
            if self.by == "actor" and history.data.self_events:  # such an event is both in and out
                count += self.tally(history, step, "pair", history.roster.pair(actor, actor), now)
            total += count
        return total

    def whole(self, history: History, step: Tensor, sender: Tensor) -> tuple[str, Tensor]:
        return "sequence", history.steps.sequence[step]


@register("indegree")
class InDegree(ActorCount):
    """Count the events that an actor has received.

    Examples:
        >>> values(InDegree("receiver"))
        {'ab': 1.0, 'ac': 2.0, 'bc': 2.0, 'cb': 1.0}
    """

    by = "receiver"


@register("outdegree")
class OutDegree(ActorCount):
    """Count the events that an actor has sent.

    Examples:
        >>> values(OutDegree("sender"))
        {'ab': 2.0, 'ac': 2.0, 'ba': 1.0, 'bc': 1.0}
    """

    by = "sender"


@register("degree")
class Degree(ActorCount):
    """Count the events that an actor has sent and received.

    Examples:
        >>> values(Degree("sender", half_life=1))
        {'ab': 1.25, 'ac': 1.25, 'ba': 0.75, 'bc': 0.75, 'ca': 1.5, 'cb': 1.5}
    """

    by = "actor"
    multiple = 2

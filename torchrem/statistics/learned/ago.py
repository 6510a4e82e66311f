"""Measure how many events ago something happened, in coarse bins, as an input for networks."""

import torch
from torch import Tensor

from torchrem.errors import whole_number
from torchrem.history.history import EventIndex, History
from torchrem.statistics.base import Statistic
from torchrem.statistics.cases import actor_steps, met_pairs
from torchrem.statistics.fixed.memory import EVENTS, set_roles
from torchrem.statistics.registry import SHORTHANDS, register

BINS = 8


@register("ago")
class Ago(Statistic):
    """Measure how many time stamps ago such an event last happened, in coarse bins.

    It is 1 for the last time stamp, 1/8 less for each doubling, and 0 for never. It has no weights,
    and no unit of time. `lag=2` asks about the time before the last.

    Examples:
        >>> values(Ago("dyad"))
        {'ab': 0.75, 'ac': 1.0, 'bc': 0.88}
    """

    def __init__(self, event: str, lag: int = 1) -> None:
        super().__init__()
        self.ends = EVENTS[set_roles(self, event)]
        self.lag = min(whole_number("lag", lag), 2**62)

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        number, at, index, low, high = history.shared(
            ("ago", self.ends),
            (step, sender, receiver),
            lambda: self._spans(history, step, {"sender": sender, "receiver": receiver}),
        )
        event = index.last(low, (high - self.lag + 1).clamp(min=0))
        value = (event >= 0) * (1 - age_bin(history, at, event).double() / BINS)
        return value.index_select(0, number)

    def _spans(
        self, history: History, step: Tensor, actors: dict[str, Tensor]
    ) -> tuple[Tensor, Tensor, EventIndex, Tensor, Tensor]:
        """Return each row's case, and each case's step and past events. Cases are far fewer."""
        if len(self.roles) == 1:
            number, example = actor_steps(history, step, actors[self.roles[0]])
        else:
            first, second = (actors[role] for role in self.roles)
            number, example = met_pairs(history.count(step, first, second) > 0)
        sender, receiver = (actors[role][example] if role else None for role in self.ends)
        return number, step[example], *history.span(step[example], sender, receiver)


def _six_agos(lag: int = 1) -> list[str]:
    later = "" if whole_number("lag", lag) == 1 else f",lag={lag}"
    return [f"ago({event}{later})" for event in EVENTS]


SHORTHANDS["agos"] = _six_agos
# This is the default model of who speaks next. Without the last term, the floor would seem to go
# back to someone merely because they talk a lot.
SHORTHANDS["turn_taking"] = lambda: [
    "pshift(AB-BA)",
    "ago(receiver_sent)",
    "receiver(actor,random=true)",
]


def age_bin(history: History, step: Tensor, event: Tensor) -> Tensor:
    """Return 0 for an event of the last time stamp, and 1, 2, 3, ... for 2, 3–4, 5–8, ... ago."""

    def tables() -> tuple[Tensor, Tensor, Tensor]:
        stamp = torch.cat([history.events.stamp, torch.zeros(1, dtype=torch.int64)])
        bins = torch.tensor([min(n.bit_length(), BINS - 1) for n in range(2**BINS)])
        return stamp, stamp[history.steps.seen - 1], bins

    stamp, latest, bins = history.memo("age bins", tables)
    return bins[(latest.index_select(0, step) - stamp[event]).clamp_(0, len(bins) - 1)]

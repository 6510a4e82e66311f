"""How many events ago something happened, in coarse bins: an input for networks."""

import torch
from torch import Tensor

from torchrem.errors import choose, whole_number
from torchrem.statistics.base import Statistic
from torchrem.statistics.history import History
from torchrem.statistics.registry import register

# Which of the pair's actors was the past event's sender, and which its receiver.
EVENTS = {
    "sender_sent": ("sender", None),
    "sender_received": (None, "sender"),
    "receiver_sent": ("receiver", None),
    "receiver_received": (None, "receiver"),
    "dyad": ("sender", "receiver"),
    "reverse": ("receiver", "sender"),
}
BINS = 8


@register("ago")
class Ago(Statistic):
    """1 if that happened at the last time stamp, 1/8 less for each doubling; 0 if never.

    It has no weights, and no unit of time. `lag=2` asks about the time before the last.
    """

    def __init__(self, event: str, lag: int = 1) -> None:
        super().__init__()
        self.ends = EVENTS[choose("event", event, EVENTS)]
        self.lag = min(whole_number("lag", lag), 2**62)
        self.roles = tuple(role for role in self.ends if role)
        self.needs_direction = event != "dyad"

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        actors = {"sender": sender, "receiver": receiver, None: None}
        index, low, high = history.shared(
            ("ago", self.ends),
            (step, sender, receiver),
            lambda: history.span(step, actors[self.ends[0]], actors[self.ends[1]]),
        )
        event = index.last(low, (high - self.lag + 1).clamp(min=0))
        return (event >= 0) * (1 - age_bin(history, step, event).double() / BINS)


def age_bin(history: History, step: Tensor, event: Tensor) -> Tensor:
    """0 for an event of the last time stamp, then 1, 2, 3, ... for 2, 3–4, 5–8, ... stamps ago."""

    def tables() -> tuple[Tensor, Tensor, Tensor]:
        stamp = torch.cat([history.events.stamp, torch.zeros(1, dtype=torch.int64)])
        bins = torch.tensor([min(n.bit_length(), BINS - 1) for n in range(2**BINS)])
        return stamp, stamp[history.steps.seen - 1], bins

    stamp, latest, bins = history.memo("age bins", tables)
    return bins[(latest.index_select(0, step) - stamp[event]).clamp_(0, len(bins) - 1)]

"""Measure how long ago an actor or a pair last had an event."""

from torch import Tensor

from torchrem.errors import choose
from torchrem.history.history import History
from torchrem.statistics.fixed.counting.base import CountingTerm
from torchrem.statistics.fixed.counting.tally import Tally
from torchrem.statistics.registry import register

SINCE = ("sender_sent", "sender_received", "receiver_sent", "receiver_received", "dyad")


@register("elapsed")
class Elapsed(CountingTerm):
    """Measure how recent the last such event is: 1 / (1 + the time since), or 0 if there is none.

    Examples:
        >>> values(Elapsed("dyad"))
        {'ab': 0.33, 'ac': 1.0, 'bc': 0.5}
    """

    def __init__(
        self, since: str, *, scale: str = "none", clock: str = "interval", type: object = None
    ) -> None:
        super().__init__(Tally.of(clock=clock, type=type), scale)
        self.whose, _, did = choose("event", since, SINCE).partition("_")
        self.by = {"sent": "sender", "received": "receiver", "": "pair"}[did]
        if since != "dyad":
            self.roles, self.needs_direction = (self.whose,), True

    @property
    def reads_next_time(self) -> bool:
        return self.tally.clock == "event"

    def value(
        self, history: History, step: Tensor, sender: Tensor, receiver: Tensor, now: Tensor | None
    ) -> Tensor:
        if self.whose == "dyad":
            key = history.roster.pair(sender, receiver)
        else:
            key = sender if self.whose == "sender" else receiver
        age = self.tally.now(history, step) - self.tally.latest(history, step, self.by, key)
        return 1 / (1 + age)

    def _ages(self) -> tuple[str, float]:
        return self.tally.clock, 1.0

    def _hint(self) -> None:
        return None

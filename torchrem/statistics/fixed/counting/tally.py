"""How past events are counted: by weight, type, window and half-life."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrem.errors import choose, flag, positive_number
from torchrem.statistics.base import Change
from torchrem.statistics.fixed.counting.sums import DecayedSums, ExactSums
from torchrem.statistics.history import History
from torchrem.statistics.timeline import window_clocks
from torchrem.tensors import bisect


@dataclass(frozen=True)
class Tally:
    """A term's memory of events.

    Attributes:
        clock: ages are taken at the "interval"'s start, or at the next "event".
        type: the one type of event that counts, "same" for the type asked about, or None for all.
        weighted: whether an event counts by its weight, or once.
    """

    half_life: float | None = None
    window: float | None = None
    clock: str = "interval"
    type: str | None = None
    weighted: bool = True

    @classmethod
    def of(
        cls,
        half_life: object = None,
        window: object = None,
        clock: object = "interval",
        type: object = None,
        weighted: object = True,
    ) -> "Tally":
        """From a term's arguments, checked."""
        return cls(
            None if half_life is None else positive_number("half_life", half_life),
            None if window is None else positive_number("window", window),
            choose("clock", clock, ["interval", "event"]),
            None if type is None else str(type),
            flag("weighted", weighted),
        )

    def now(self, history: History, step: Tensor) -> Tensor:
        """The time at which each step takes ages."""
        clock = history.steps.next_time if self.clock == "event" else history.steps.begin
        return clock.index_select(0, step)

    def latest(self, history: History, step: Tensor, by: str, key: Tensor) -> Tensor:
        """The time of each key's latest past event; -inf if there is none."""
        index = history.index(by, self.type)
        event = index.last(*index.span(key, history.steps.seen.index_select(0, step)))
        time = history.events.time
        padded = history.memo(
            "tally times", lambda: torch.cat([time, time.new_tensor([-torch.inf])])
        )
        return padded[event]

    def __call__(
        self, history: History, step: Tensor, by: str, key: Tensor, now: Tensor | None = None
    ) -> Tensor:
        """What the past events of each key add up to, in float64. `by` is as in `History.index`.

        A ratio of decayed sums does not depend on when both are aged to, and `now` can be chosen
        so that they do not underflow. It must not precede the key's latest event.
        """
        index = history.index(by, self.type)
        low, high = index.span(key, history.steps.seen.index_select(0, step))
        if self.window is not None:
            _, low = index.span(key, self._oldest(history, self.window).index_select(0, step))
        events, half_life = history.events, self.half_life
        weighted = self.weighted and history.memo(
            "weighted", lambda: bool((events.weight != 1).any())
        )
        name = ("sums", by, history.type_code(self.type), weighted, half_life, self.window is None)
        if half_life is None:
            if not weighted:
                return (high - low).double()
            return history.memo(name, lambda: ExactSums(events.weight[index.event]))(low, high)

        def decayed() -> DecayedSums:
            time = events.time[index.event]
            weight = events.weight[index.event] if weighted else torch.ones_like(time)
            return DecayedSums(index.key, time, weight, half_life, self.window is None)

        return history.memo(name, decayed)(
            low, high, self.now(history, step) if now is None else now
        )

    def changes(self, patterns: str) -> frozenset[Change]:
        """These pairs change when an event happens, and again when it leaves the window."""
        changes = {Change(pairs) for pairs in patterns.split()}
        if self.window is not None:
            changes |= {c._replace(window=self.window, clock=self.clock) for c in changes}
        return frozenset(changes)

    def _oldest(self, history: History, window: float) -> Tensor:
        """(steps,) the first event that is still in the window."""

        def find() -> Tensor:
            steps = history.steps
            leaves, now = window_clocks(history.events, steps, window, self.clock)
            first = history.first_event[steps.sequence]
            return bisect(leaves, first, steps.seen, now, right=True)

        return history.memo(("oldest", window, self.clock), find)

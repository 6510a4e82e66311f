"""Define the base classes of the terms that count past events."""

from dataclasses import replace

from torch import Tensor

from torchrem.data.events import EventData
from torchrem.errors import ModelError, choose, flag, suggest
from torchrem.history.history import History
from torchrem.statistics.base import Change, Statistic
from torchrem.statistics.fixed.counting.standard import standardised
from torchrem.statistics.fixed.counting.tally import Tally
from torchrem.statistics.fixed.covariates import Dyad


class CountingTerm(Statistic):
    """Compute a function of tallies of past events, on one of the `scales`.

    Attributes:
        touched: the pairs whose unscaled value an event A→B changes, written as `changes` is.
    """

    scales: tuple[str, ...] = ("none", "standard")
    touched: str

    def __init__(self, tally: Tally, scale: object, unique: object = False) -> None:
        super().__init__()
        self.tally, self.scale = tally, choose("scale", scale, self.scales)
        self.unique = flag("unique", unique)
        if self.unique and tally.half_life is not None:
            raise ModelError(
                "unique=true counts each partner once, so nothing decays. Use window=."
            )
        if scale == "share" and (self.unique or tally.on is not None):
            raise ModelError("scale=share is a share of the events, so it takes no unique or on.")

    @property
    def reads_next_time(self) -> bool:
        """Tell whether the value depends on when the next event happens."""
        aged = self.tally.window is not None or self.tally.half_life is not None
        return aged and self.tally.clock == "event"

    def setup(self, data: EventData) -> None:
        self.tally = self.tally.for_data(data, self.label)
        if self.tally.on is not None:
            self.tally = replace(self.tally, on=self._network(data))
        self.require_type(self.tally.type, data)

    def require_type(self, kind: str | None, data: EventData) -> None:
        """Refuse a type that the events lack."""
        if kind is None or kind in data.types:
            return
        if kind != "same":
            advice = suggest(kind, data.types) if data.types else "Give the events a type column."
            raise ModelError(f"{self.label}: the events have no type {kind!r}. {advice}")
        if not data.typed:
            raise ModelError(f"{self.label} needs events that were read with typed=True.")
        self.roles = ("sender", "receiver")  # a type is chosen along with the receiver

    def _network(self, data: EventData) -> str:
        """Return the numeric column of the dyads table that `on` names in these data."""
        reader = Dyad(str(self.tally.on))
        reader.label = self.label
        reader.setup(data)
        if reader.text:
            raise ModelError(f"{self.label}: on= needs numbers, but {reader.column!r} holds text.")
        return reader.column

    def value(
        self, history: History, step: Tensor, sender: Tensor, receiver: Tensor, now: Tensor | None
    ) -> Tensor:
        """Return the unscaled value, with decayed events aged to `now` if that is given."""
        raise NotImplementedError

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        if self.tally.on is not None and self._network(history.data) != self.tally.on:
            raise ModelError(f"{self.label}: name the column {self.tally.on!r}, as it was fitted.")
        if self.scale == "standard":
            return standardised(self, self._up_to_a_factor, history, step, sender, receiver)
        return self.value(history, step, sender, receiver, None)

    def _up_to_a_factor(
        self, history: History, step: Tensor, sender: Tensor, receiver: Tensor
    ) -> Tensor:
        """Return the value aged only to the latest event, so a long silence cannot decay it to 0.

        That changes all of a step's values by one factor, which a z-score ignores.
        """
        now = None
        if self.tally.half_life is not None:
            sequence = history.steps.sequence[step]
            now = self.tally.latest(history.asking(0), step, "sequence", sequence)
            if self.tally.type == "same":
                for kind in range(1, history.data.kinds):
                    latest = self.tally.latest(history.asking(kind), step, "sequence", sequence)
                    now = now.maximum(latest)
        return self.value(history, step, sender, receiver, now)

    def _hint(self) -> frozenset[Change] | None:
        if self.scale != "none" or self.tally.half_life is not None:
            return None
        return self.tally.changes(self.touched)

    def _ages(self) -> tuple[str, float] | None:
        return None if self.tally.half_life is None else (self.tally.clock, self.tally.half_life)

    def _windows(self) -> frozenset[float]:
        if self.tally.window is None or self.tally.clock == "event":
            return frozenset()
        return frozenset({self.tally.window})


class PathCount(CountingTerm):
    """Count the paths that join i and j through other actors, as triads and four-cycles do."""

    def __init__(
        self,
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
        types, type = self._split_types(type, on)
        tally = Tally.of(half_life, window, clock, type, weighted, on, ongoing)
        super().__init__(tally, scale, unique)
        self.types = types

    def _split_types(self, type: object, on: str | None) -> tuple[tuple[str, ...], object]:
        """Return each leg's type, if the legs differ, and the type that they have in common."""
        return (), type

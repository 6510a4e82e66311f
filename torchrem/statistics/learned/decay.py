"""Learn the half-life of any term that counts past events."""

import math
from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchrem.data.events import EventData
from torchrem.errors import ModelError, positive_number
from torchrem.history.history import History
from torchrem.statistics.base import Change, Statistic, hint_of, read_features, windows_of
from torchrem.statistics.fixed.counting.base import CountingTerm
from torchrem.statistics.fixed.elapsed import Elapsed
from torchrem.statistics.fixed.memory import time_scales
from torchrem.statistics.learned.base import Learned, Vocabulary, Weights
from torchrem.statistics.registry import register

NODES = 20
WIDEST = 1e4  # the longest half-life over the shortest, which NODES interpolate to 0.1% an event
PACE = 3.0  # of the log half-life to its weight, so that a few epochs can cross the range


@register("decay")
class Decay(Learned):
    """Learn the `half_life` of a term such as `inertia()`, between `shortest` and `longest`.

    Features cannot depend on weights. They are the term at Chebyshev nodes in log half-life, and
    `forward` interpolates between them.

    Examples:
        >>> Model([Decay(Inertia())]).terms(three)
        ['intercept', 'decay(inertia())']
    """

    def __init__(
        self,
        term: Statistic | list[Statistic],
        shortest: float | None = None,
        longest: float | None = None,
    ) -> None:
        super().__init__()
        inner = term[0] if isinstance(term, list) and len(term) == 1 else term
        if not isinstance(inner, CountingTerm) or isinstance(inner, Elapsed):
            raise ModelError("decay takes one term that can have a half-life: decay(inertia()).")
        if inner.unique or inner.tally.on is not None:
            raise ModelError(f"Nothing decays in {inner.label}. Leave out unique and on.")
        if inner.tally.half_life is not None:
            raise ModelError(f"decay learns the half-life, so leave it out of {inner.label}.")
        self.term = _with_half_life(inner, 1.0)
        self.shortest = None if shortest is None else positive_number("shortest", shortest)
        self.longest = None if longest is None else positive_number("longest", longest)
        if self.shortest and self.longest and not 1 < self.longest / self.shortest <= WIDEST:
            raise ModelError(f"longest must be above shortest, by at most {WIDEST:,.0f} times.")

    def setup(self, data: EventData) -> None:
        self.term.setup(data)
        self.roles, self.needs_direction = self.term.roles, self.term.needs_direction
        super().setup(data)

    def survey(self, data: EventData) -> Vocabulary:
        """Choose the bounds: by default, half the median wait and twice the longest span."""
        wait, span = time_scales(data)
        low, high = self.shortest or wait / 2, self.longest or 2 * span
        if self.shortest is None:
            low = min(max(low, high / WIDEST), high / 4)
        elif self.longest is None:
            high = max(min(high, low * WIDEST), low * 4)
        return {"levels": [], "units": [low, high]}

    def build(self) -> dict[str, nn.Module]:
        middle, reach = self._range()
        angles = (math.pi * (node + 0.5) / NODES for node in range(NODES))
        self.bank = [
            _with_half_life(self.term, math.exp(middle + reach * math.cos(a))) for a in angles
        ]
        self.term = self.bank[-1]  # Of all the nodes, this one's ages matter soonest.
        return {"position": Weights(torch.zeros(()))}

    @property
    def half_life(self) -> float:
        """Return the learned half-life, in the data's unit of time."""
        return float(self._readable("", self.layers["position"]().detach())[1])

    def _readable(self, name: str, values: Tensor) -> tuple[str, Tensor]:
        middle, reach = self._range()
        return "half_life", (middle + reach * self._position(values)).exp()

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        return torch.cat([read_features(t, history, step, sender, receiver) for t in self.bank], 1)

    def forward(self, features: Tensor) -> Tensor:
        order = torch.arange(NODES, dtype=features.dtype, device=features.device)
        at_nodes = (order[:, None] * (math.pi / NODES) * (order + 0.5)).cos()
        position = self._position(self.layers["position"]()) * (1 - 1e-6)  # acos has no slope at ±1
        here = (order * position.acos()).cos()
        return features @ ((2 * here @ at_nodes - 1) / NODES)

    def _range(self) -> tuple[float, float]:
        """Return the middle of the log half-lives, and their reach to either side."""
        low, high = map(math.log, self.vocabulary["units"])
        return (high + low) / 2, (high - low) / 2

    def _position(self, weight: Tensor) -> Tensor:
        return torch.tanh(PACE * weight / self._range()[1])

    def _hint(self) -> frozenset[Change] | None:
        return hint_of(self.term)

    def _windows(self) -> frozenset[float]:
        return windows_of(self.term)


def _with_half_life(term: CountingTerm, half_life: float) -> CountingTerm:
    other = deepcopy(term)
    other.tally = replace(term.tally, half_life=half_life)
    return other

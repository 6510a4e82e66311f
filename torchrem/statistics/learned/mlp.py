"""Learn a function of other terms with a small neural network."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.statistics.base import Statistic, has_weights, read_columns, read_features
from torchrem.statistics.composite import Composite
from torchrem.statistics.fixed.covariates import Coding
from torchrem.statistics.fixed.lengths import size_within
from torchrem.statistics.formula import parse
from torchrem.statistics.learned.base import (
    Learned,
    Vocabulary,
    centre_and_sd,
    silent,
    standardised,
)
from torchrem.statistics.registry import register

SURVEYED = 2000  # events, at which the inputs' centres and sds are taken
# What `setup` leaves on fixed terms, and the network's weights rely on.
SETTLED = ("levels", "widths", "names", "column_labels", "half_lives", "time_scales")


@register("mlp")
class Mlp(Learned, Composite):
    """Pass the terms' columns through `layers` hidden layers of `hidden` units each.

    The result is 0 where all inputs are 0.

    Examples:
        >>> Model([Mlp([Inertia(), Reciprocity()], hidden=8)]).terms(three)
        ['intercept', 'mlp(inertia()+reciprocity(),hidden=8)']
    """

    def __init__(
        self,
        terms: str | Statistic | Sequence[Statistic],
        hidden: int = 32,
        layers: int = 1,
        columns: int = 1,
    ) -> None:
        super().__init__()
        parts = parse(terms).statistics if isinstance(terms, str) else terms
        parts = parts if isinstance(parts, Sequence) else [parts]
        if not parts or not all(isinstance(part, Statistic) for part in parts):
            raise ModelError("mlp takes terms joined by +: mlp(recency(send) + pshifts()).")
        self.parts = nn.ModuleList(parts)  # type: ignore[assignment]
        self.sizes = [size_within("hidden", hidden, 1024)] * size_within("layers", layers, 8)
        self.outputs = size_within("columns", columns, 64)

    def survey(self, data: EventData) -> Vocabulary:
        Composite.setup(self, data)
        query, units = self.some_events(data), []
        for part, names in zip(self.parts, self.names, strict=True):
            columns = torch.zeros(0, len(names))
            if len(query[1]) and not has_weights(part):
                columns = read_columns(part, read_features(part, *query).double())
            units += [centre_and_sd(x[x.isfinite()]) for x in columns.unbind(1)]
        return {"levels": [_settled(module) for module in self._fixed()], "units": units}

    def some_events(self, data: EventData) -> tuple[History, Tensor, Tensor, Tensor]:
        """Pick events from all over the data, and return them as the arguments of `features`."""
        history = History.of(data, self._windows())
        event = torch.arange(0, len(history.events), 1 + len(history.events) // SURVEYED)
        step = torch.searchsorted(history.steps.seen, event, right=True) - 1
        return history, step, history.events.sender[event], history.events.receiver[event]

    def build(self) -> dict[str, nn.Module]:
        for module, saved in zip(self._fixed(), self.vocabulary["levels"], strict=True):
            _settle(module, saved)
        sizes = [len(self.vocabulary["units"]), *self.sizes]
        hidden = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.ReLU())]
        return {"hidden": nn.Sequential(*hidden), "output": silent(sizes[-1], self.outputs)}

    def forward(self, features: Tensor) -> Tensor:
        return self.of_inputs(torch.cat(self.columns(features), 1))

    def of_inputs(self, inputs: Tensor) -> Tensor:
        """Apply the network: (rows, the parts' columns) -> (rows, columns)."""

        def network(inputs: Tensor) -> Tensor:
            hidden = self.layers["hidden"](standardised(inputs, self.vocabulary["units"]))
            return self.layers["output"](hidden)

        return network(inputs) - network(inputs.new_zeros(1, inputs.shape[1]))

    def _fixed(self) -> list[Statistic]:
        """Return this statistic, and every one within it that has no vocabulary of its own."""
        inner = [module for part in self.parts for module in part.modules()]
        fixed = [m for m in inner if isinstance(m, Statistic) and not isinstance(m, Learned)]
        return [self, *fixed]


def _settled(statistic: Statistic) -> dict[str, Any]:
    found = {name: list(value) for name in SETTLED if (value := vars(statistic).get(name))}
    if isinstance(coding := getattr(statistic, "coding", None), Coding):
        found["coding"] = [list(coding.known), list(coding.columns)]
    return found


def _settle(statistic: Statistic, saved: dict[str, Any]) -> None:
    vars(statistic).update({name: saved[name] for name in SETTLED if name in saved})
    if isinstance(coding := getattr(statistic, "coding", None), Coding) and "coding" in saved:
        coding.known, coding.columns = tuple(saved["coding"][0]), saved["coding"][1]

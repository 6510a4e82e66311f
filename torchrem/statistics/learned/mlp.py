"""Learn a function of other terms with a small neural network."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torchrem.core.risk_sets import risk_set_of
from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.statistics.base import (
    Reader,
    Statistic,
    has_weights,
    is_built_in,
    read_columns,
    read_features,
)
from torchrem.statistics.cases import actor_steps, met_pairs
from torchrem.statistics.composite import Composite
from torchrem.statistics.fixed.counts import ActorCount
from torchrem.statistics.fixed.covariates import Coding
from torchrem.statistics.fixed.lengths import size_within
from torchrem.statistics.fixed.memory import Fading, Since
from torchrem.statistics.fixed.recency import Recency
from torchrem.statistics.formula import parse
from torchrem.statistics.learned.ago import Ago
from torchrem.statistics.learned.base import (
    Learned,
    Vocabulary,
    centre_and_sd,
    silent,
    standardised,
)
from torchrem.statistics.registry import register

MET = ("met",)
CACHED = 2048  # rows, whose hidden units stay in the processor's cache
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
            hidden = self.layers["hidden"](self.scaled(inputs, self.vocabulary["units"]))
            return self.layers["output"](hidden)

        return network(inputs) - network(inputs.new_zeros(1, inputs.shape[1]))

    def scaled(self, inputs: Tensor, units: list[list[float]]) -> Tensor:
        """Bring inputs (rows, n) to about ±1, given each one's centre and sd."""
        return standardised(inputs, units)

    def _shortcut(self) -> Reader | None:
        kind = type(self)
        plain = kind.features, kind.forward, kind.of_inputs
        return self._by_cases if plain == (Mlp.features, Mlp.forward, Mlp.of_inputs) else None

    def _by_cases(self, history: History, *query: Tensor) -> Tensor:
        """Return the columns, reading each group of inputs once for all rows that share it."""
        layers: list[Any] = list(self.layers["hidden"].children())
        first, *rest = layers
        ends, units = [0, *accumulate(map(len, self.names))], self.vocabulary["units"]
        groups: dict[tuple[str, ...], list[int]] = {}
        for number, part in enumerate(self.parts):
            groups.setdefault(_depends_on(part), []).append(number)
        sums, products = [], []
        for roles, numbers in groups.items():
            case, some = _cases(history, roles, *query)
            parts = (self.parts[number] for number in numbers)
            columns = [read_columns(x, read_features(x, history, *some).double()) for x in parts]
            places = [p for number in numbers for p in range(ends[number], ends[number + 1])]
            inputs = self.scaled(torch.cat(columns, 1), [units[p] for p in places])
            weight = first.weight[:, places].T
            if case is None:
                products.append((inputs, weight))
            else:
                sums.append((case, inputs @ weight))
        found = first.weight.new_empty(len(query[0]), self.outputs)
        for rows in (slice(at, at + CACHED) for at in range(0, len(found), CACHED)):
            hidden = first.bias.repeat(len(found[rows]), 1)
            for case, values in sums:
                hidden += values.index_select(0, case[rows])
            for inputs, weight in products:
                hidden.addmm_(inputs[rows], weight)
            for layer in [*rest, self.layers["output"]]:
                hidden = layer(hidden)
            found[rows] = hidden
        zero = self.scaled(found.new_zeros(1, len(units)), units)
        return found.sub_(self.layers["output"](self.layers["hidden"](zero)))

    def _fixed(self) -> list[Statistic]:
        """Return this statistic, and every one within it that has no vocabulary of its own."""
        inner = [module for part in self.parts for module in part.modules()]
        fixed = [m for m in inner if isinstance(m, Statistic) and not isinstance(m, Learned)]
        return [self, *fixed]


def _depends_on(part: Statistic) -> tuple[str, ...]:
    """Return the actors that an input depends on, or MET if it is 0 until the two have met."""
    if not is_built_in(part):
        return ("sender", "receiver")  # A user's class may have set its roles loosely.
    if "receiver" not in part.roles:
        return ("sender",)
    past = type(part) in (Fading, Since, Recency, Ago)
    # A covariate of the broadcast actor is a mean over all but the sender, so it depends on both.
    if "sender" not in part.roles and (past or isinstance(part, ActorCount)):
        return ("receiver",)
    return MET if past else ("sender", "receiver")


def _cases(
    history: History, roles: tuple[str, ...], step: Tensor, sender: Tensor, receiver: Tensor
) -> tuple[Tensor | None, tuple[Tensor, ...]]:
    """Number the rows that are alike in `roles`, and pick one of each. None says all differ."""
    risk_set, query = risk_set_of(history), (step, sender, receiver)
    if roles == MET:
        latest = history.last(step, sender, receiver).maximum(history.last(step, receiver, sender))
        case, example = met_pairs(latest >= 0)
    elif set(risk_set.roles) <= {*roles, *risk_set.given}:
        return None, query
    else:
        actor = sender if roles == ("sender",) else receiver
        case, example = actor_steps(history, step, actor)
    return case, tuple(x.index_select(0, example) for x in query)


def _settled(statistic: Statistic) -> dict[str, Any]:
    found = {name: list(value) for name in SETTLED if (value := vars(statistic).get(name))}
    if isinstance(coding := getattr(statistic, "coding", None), Coding):
        found["coding"] = [list(coding.known), list(coding.columns)]
    return found


def _settle(statistic: Statistic, saved: dict[str, Any]) -> None:
    vars(statistic).update({name: saved[name] for name in SETTLED if name in saved})
    if isinstance(coding := getattr(statistic, "coding", None), Coding) and "coding" in saved:
        coding.known, coding.columns = tuple(saved["coding"][0]), saved["coding"][1]

"""Offer a model as a torch module, with its weights and its effects, for any training loop."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchrem.data.events import EventData
from torchrem.data.reading import Reading
from torchrem.design.plan import DesignOptions
from torchrem.errors import ModelError, whole_number
from torchrem.evaluation.posterior.effects import effects_for
from torchrem.evaluation.posterior.matching import fitted_positions
from torchrem.inference.run import Estimate
from torchrem.inference.runtime.distributed import world
from torchrem.specification import BoundModel, require_data
from torchrem.statistics.base import has_weights, is_learned
from torchrem.statistics.dependence import depends_on
from torchrem.statistics.learned.memory import advanced, reading_from, trained_memories
from torchrem.statistics.network import IntensityNetwork, split_effects
from torchrem.tensors import on_host
from torchrem.training.guide import Guide
from torchrem.training.minibatch import Minibatch
from torchrem.training.scores import BatchScores
from torchrem.training.stream import EventStream


class _Carried(NamedTuple):
    """Hold each memory's states `after` a stream's latest minibatch, and its own `before`."""

    number: int
    before: list[Tensor]
    after: list[Tensor]


class TrainableModel(nn.Module):
    """Score minibatches of events. `Model.module` makes one, and torchrem's own training uses it.

    Its parameters are the learned statistics' weights, and `effects`. It starts on the CPU in
    float64, with the effects at their posterior mode, and moves as any module does.

    Attributes:
        networks: the intensity networks, whose `statistics` hold the weights.
        effects: the effects and their population, as moves from the start. A move of 1 changes the
            log rates by about 1. `beta()` gives the effects themselves.
    """

    def __init__(
        self,
        bound: BoundModel,
        data: EventData,
        guide: Guide,
        options: DesignOptions,
        weight_sd: float,
        finish: Callable[..., Any] | None = None,
    ) -> None:
        """Take over the bound model's networks. A copy on the host reads the features."""
        super().__init__()
        self._bound = copied(bound)
        self._data, self._guide, self._options = data, guide, options
        self._weight_sd, self._finish = weight_sd, finish
        self.networks: list[IntensityNetwork] = nn.ModuleList(bound.networks)  # type: ignore[assignment]
        self.effects = nn.Parameter(guide.origin.new_zeros(guide.shape))
        self.first_weights = [weight.detach().clone() for weight in self.weights()]
        self._like = guide.origin.new_zeros(0)
        self._noise: Tensor | None = None
        self._streams: dict[str, tuple[EventData, list[int]]] = {}
        self._carried: dict[str, _Carried] = {}
        self._reading = Reading(data, partial(depends_on, self._bound.networks, data))
        self.train()

    def dataset(
        self, data: EventData, events: int = 200, stretches: int | None = None
    ) -> EventStream:
        """Return an `IterableDataset` of minibatches, for `DataLoader(..., batch_size=None)`.

        Once `torch.distributed` is initialised, each process gets its own share of the events.

        Args:
            data: the module's own, or others. A new sequence has the population's effects.
            events: how many a minibatch scores, on average.
            stretches: how many runs of consecutive events it has. By default 4, or with a memory 8.
                A memory's gradient reaches back through one stretch.
        """
        require_data(data)
        data = self._reading.conform(data)
        self._bound.likelihood.check(data)
        lanes = None if stretches is None else whole_number("stretches", stretches)
        process = (
            world()
            if torch.distributed.is_available() and torch.distributed.is_initialized()
            else (0, 1)
        )
        return self.stream(data, whole_number("events", events), lanes, process)

    def stream(
        self,
        data: EventData,
        events: int,
        lanes: int | None,
        process: tuple[int, int],
        controls: int | None = None,
    ) -> EventStream:
        """Return the share of this `process` (its rank, of so many) in the data's minibatches."""
        networks, like = self._bound.networks, self._like
        options = (
            replace(self._options, controls=controls, recent=True) if controls else self._options
        )
        stream = EventStream(networks, data, options, events, lanes, process, like)
        self._streams[stream.name] = data, fitted_positions(self._data, data)
        return stream

    def forward(self, batch: Minibatch) -> BatchScores:
        """Score a minibatch. With a memory they must come in order, though one may be repeated.

        Args:
            batch: from one of this module's datasets.
        """
        if not isinstance(batch, Minibatch) or batch.stream not in self._streams:
            raise ModelError(
                "The module takes the minibatches of its own dataset, one at a time: "
                "DataLoader(module.dataset(data), batch_size=None)."
            )
        batch = batch.to(self._like.device, self._like.dtype)
        beta = self._beta_of(*self._streams[batch.stream]).to(self._like.device)
        parts = zip(
            self.networks, batch.factors, split_effects(self.networks, beta[None]), strict=True
        )
        with reading_from(self._states(batch)):
            rates = [part.rows.log_rates(network, own) for network, part, own in parts]
        return BatchScores([network.factor for network in self.networks], batch, rates)

    def beta(self) -> Tensor:
        """Return the effects of the module's own sequences, (sequences, terms)."""
        return self._guide.beta(self._moves(), self._noise).to(self._like.device)

    def penalty(self) -> Tensor:
        """Return the negative log density of the prior, up to a constant.

        It is the model's prior for the effects, and a normal around its start for each weight.
        """
        pairs = zip(self.weights(), self.first_weights, strict=True)
        squares = sum((weight - first.to(weight)).square().sum() for weight, first in pairs)
        effects = self._guide.penalty(self._moves(), self._noise).to(self._like.device)
        return effects + squares / (2 * self._weight_sd**2)

    def to_fit(self, method: str | None = None, **settings: Any) -> Any:
        """Return a `Fit` with a copy of the present weights.

        Args:
            method: estimate the effects anew by this method, given the weights. By default the
                module's own effects are kept, with the standard errors of `map`.
            **settings: as for `Model.fit`.
        """
        assert self._finish is not None
        return self._finish(copied(self.published()), self._data, self.sites(), method, **settings)

    def train(self, mode: bool = True) -> Self:
        """Set the mode. A frozen part stays in eval mode, so that it does not drop out."""
        super().train(mode)
        for module in self.modules():
            if has_weights(module) and not is_learned(module):
                module.eval()
        return self

    @contextmanager
    def at_a_draw(self) -> Iterator[None]:
        """Use one draw of the effects in this block, if their guide is a normal."""
        self._noise = torch.randn_like(self._guide.origin) if self._guide.variational else None
        try:
            yield
        finally:
            self._noise = None

    def weights(self) -> list[nn.Parameter]:
        """Return the weights that were trainable when the module was made."""
        both = (nn.ModuleList(x).parameters() for x in (self.networks, self._bound.networks))
        pairs = zip(*both, strict=True)
        return [weight for weight, original in pairs if original.requires_grad]

    def _moves(self) -> Tensor:
        return self.effects.to(self._guide.origin)

    @torch.no_grad()
    def sites(self) -> dict[str, Tensor]:
        """Return the population's sites and "beta", on the host."""
        return {name: value.cpu() for name, value in self._guide.values(self._moves()).items()}

    def published(self) -> BoundModel:
        """Write the present weights into the copy on the host, and return that."""
        theirs = nn.ModuleList(self._bound.networks).state_dict()
        for name, ours in self.networks.state_dict().items():  # type: ignore[attr-defined]
            # What has not changed keeps the digits that a narrower dtype has cut off.
            if isinstance(ours, Tensor) and not torch.equal(ours, theirs[name].to(ours)):
                theirs[name].copy_(ours)
        return self._bound

    def _beta_of(self, data: EventData, place: list[int]) -> Tensor:
        """Return the effects of some data's sequences, given their places among the module's."""
        if min(place) >= 0:
            return self.beta()[place]
        if self._bound.layout.pooling == "complete" and not self._bound.layout.random:
            return self.beta()[:1].expand(len(place), -1)
        point = Estimate({name: value[None, None] for name, value in self.sites().items()}, {})
        with on_host():
            return effects_for(point, self._bound.layout, self._data, data)[0]

    def _states(self, batch: Minibatch) -> dict[Any, Tensor]:
        """Advance the memories through a minibatch's updates, from where the last one left them."""
        parts = zip(self.networks, self._bound.networks, batch.factors, strict=True)
        memories = [x for ours, first, part in parts for x in _live(ours, first, part)]
        if not memories:
            return {}
        data, like, old = (
            self._streams[batch.stream][0],
            self._like,
            self._carried.get(batch.stream),
        )
        if batch.number == 0:
            actors = sum(len(one.actors) for one in data)
            old = _Carried(-1, [], [like.new_zeros(actors, one.size) for one, _ in memories])
        if old is None or batch.number - old.number not in (0, 1):
            raise ModelError(
                "A memory needs each dataset's minibatches in their order, from the first on. Do "
                "not shuffle or skip them."
            )
        tables, before = {}, []
        for k, (memory, part) in enumerate(memories):
            actors, state = part.updates.actors.to(like.device), old.after[k].to(like)
            first = old.before[k].to(like) if batch.number == old.number else state[actors]
            first = first.masked_fill(part.fresh.to(like.device)[:, None], 0.0)
            tables[memory], last = advanced(memory, part.updates, first, data)
            old.after[k] = state.index_copy_(0, actors, last.detach())
            before.append(first)
        self._carried[batch.stream] = _Carried(batch.number, before, old.after)
        return tables

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._like = fn(self._like)
        return super()._apply(fn, recurse)


def copied(bound: BoundModel) -> BoundModel:
    """Return a copy whose networks are in eval mode. It has the very same prior function."""
    function = bound.specification.function
    other = deepcopy(bound, {id(function): function})
    for network in other.networks:
        network.eval()
    return other


def _live(ours: IntensityNetwork, first: IntensityNetwork, part: Any) -> Sequence[tuple[Any, Any]]:
    """Pair a factor's part with each memory that was trainable when the module was made."""
    trainable = set(trained_memories(first))
    pairs = zip(ours.modules(), first.modules(), strict=True)
    return [(one, part) for one, original in pairs if original in trainable]

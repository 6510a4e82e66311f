"""Define what every method is given, a `Target` and a `Run`, and the `Estimate` it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchrem.design.design import Design
from torchrem.inference.runtime.shard import Shard
from torchrem.inference.weights.likelihood import WeightLikelihood
from torchrem.priors.analytic import Coordinates
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.population import PriorDensity
from torchrem.priors.scales import Scales
from torchrem.priors.sites import Site
from torchrem.priors.tracing.density import TracedPrior
from torchrem.tensors import HOST


@dataclass(frozen=True)
class Target:
    """Hold a posterior to be fitted. With several processes, it has only this one's sequences.

    Attributes:
        design: in float64, for Newton's method and curvatures.
        fast: the same in the dtype that was asked for, for the samplers' loops.
        coordinates: the hierarchy's prior, written out.
        traced: the prior, if it has no such shortcut. The hierarchy then only finds a start.
        weights: the likelihood with some weights free, if those are sampled. The design then has
            their trained values, and only finds a start.
    """

    design: Design
    fast: Design
    coordinates: Coordinates
    shard: Shard = field(default_factory=Shard)
    traced: TracedPrior | None = None
    weights: WeightLikelihood | None = None

    @classmethod
    def of(
        cls,
        design: Design,
        hierarchy: Hierarchy,
        dtype: torch.dtype = torch.float64,
        shard: Shard | None = None,
    ) -> Target:
        """Make the target of a design and a hierarchy, moving the design to the latter's device."""
        design = design.to(hierarchy.device)
        fast = design if dtype == torch.float64 else design.to(hierarchy.device, dtype)
        return cls(design, fast, Coordinates(hierarchy), shard or Shard())

    @property
    def hierarchy(self) -> Hierarchy:
        return self.coordinates.hierarchy

    @property
    def prior(self) -> PriorDensity:
        return self.traced or self.coordinates


@dataclass(frozen=True)
class Snapshot:
    """Hold the current values of a running fit, for callbacks. Its tensors are on the host.

    Attributes:
        deviance: at the current draws, averaged over the chains.
        beta: (sequences, terms), averaged over the chains.
        population: each population parameter's latest values, (values, ...).
        health: the method's own figures, such as acceptance rates or the ELBO.
        looked_up: any random effects without columns, averaged over the chains. It is not public.
    """

    deviance: float
    beta: Tensor
    population: dict[str, Tensor]
    health: dict[str, float]
    looked_up: Tensor | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Progress:
    """Tell a callback that `done` of `total` iterations are over.

    `look()` copies a snapshot from the device, so call it sparingly.
    """

    phase: str
    done: int
    total: int
    look: Callable[[], Snapshot] = field(repr=False)


class Checkpoint(Protocol):
    """Keep a run's state, a flat mapping of tensors, so that the run can be resumed."""

    def load(self) -> dict[str, Tensor] | None:
        """Return the state to go on from, or None if none has been saved."""

    def due(self) -> bool:
        """Tell whether it is time to save. The run asks after every iteration."""

    def save(self, state: dict[str, Tensor]) -> None:
        """Replace the saved state with this one."""

    def stage(self, name: str) -> Checkpoint:
        """Return a separate state in the same checkpoint, for training before the sampling."""


@dataclass(frozen=True)
class Run:
    """Hold the settings that all methods share. `dtype` is that of the rates in a loop."""

    chains: int = 4
    warmup: int = 200
    draws: int = 1000
    seed: int = 0
    callbacks: Sequence[Callable[[Progress], object]] = ()
    checkpoint: Checkpoint | None = None
    target_ess: int | None = None
    device: torch.device = HOST
    dtype: torch.dtype = torch.float64

    def report(self, progress: Progress) -> None:
        """Pass the run's progress to every callback."""
        for callback in self.callbacks:
            callback(progress)


class LookedUp(NamedTuple):
    """Hold the effects that are looked up, on the host, end to end in the order of the lookups.

    Attributes:
        mean, sd: (effects,) over all the draws.
        draws: (kept, effects) in float32. A point estimate's come from its errors.
        places: (kept,) the place of each among the other parameters' draws, chain after chain.
    """

    mean: Tensor
    sd: Tensor
    draws: Tensor
    places: Tensor

    def split(self, sizes: Mapping[str, int]) -> dict[str, LookedUp]:
        """Split the effects into kinds, given each kind's label and size."""
        fields = (field.split(list(sizes.values()), -1) for field in self[:3])
        parts = zip(sizes, *fields, strict=True)
        return {label: LookedUp(mean, sd, draws, self.places) for label, mean, sd, draws in parts}


class WeightSummary(NamedTuple):
    """Describe the weights that have an uncertainty. The draws of sampled ones are the site WEIGHT.

    Attributes:
        figures: (weights, 6) the summary's numbers, if they have a normal guide.
        moves: (chain, draw, weights) how far the draws are from the networks' own, if sampled.
    """

    labels: list[str]
    figures: Tensor | None
    moves: Tensor | None


@dataclass(frozen=True)
class Estimate:
    """Hold a method's result, on the host. A point estimate is one chain of one draw.

    Attributes:
        parameters: (chain, draw, ...) for "beta" (sequences, terms) and the population's sites.
        stats: (chain, draw) the "log_likelihood" and, from some samplers, "diverging".
        sd: a point estimate's standard errors, without the first two axes. NaN marks an effect
            that has no finite estimate.
        covariance: with those, that of each sequence's "beta" (1 or sequences, terms, terms), and
            that of "mu" or of a prior function's mean. A fit of format 1 has none.
        info: figures about the run, fit for JSON.
        scales: what the prior took from the data.
        sites: the parameters that a prior function has named.
        described: (sequences, terms, 6) beta's `describe`, if the processes have shared that out.
        looked_up: the random effects that take no columns. Their sds are the site RANDOM_SD.
        weights: those of learned statistics, if they have an uncertainty.
    """

    parameters: dict[str, Tensor]
    stats: dict[str, Tensor]
    sd: dict[str, Tensor] | None = None
    info: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    scales: Scales = field(default_factory=Scales)
    sites: tuple[Site, ...] = ()
    covariance: dict[str, Tensor] | None = None
    described: Tensor | None = None
    looked_up: LookedUp | None = None
    weights: WeightSummary | None = None

    def noting(self, **info: Any) -> Estimate:
        """Return a copy whose `info` also has these figures about the run."""
        return replace(self, info=self.info | info)

    @classmethod
    def point(
        cls,
        values: dict[str, Tensor],
        sd: dict[str, Tensor],
        covariance: dict[str, Tensor],
        log_likelihood: Tensor,
        **rest: Any,
    ) -> Estimate:
        """Make a point estimate from one value of each parameter, which may be on any device."""
        parameters = {name: value.cpu()[None, None] for name, value in values.items()}
        stats = {"log_likelihood": log_likelihood.cpu().reshape(1, 1)}
        sd, covariance = ({n: x.cpu() for n, x in some.items()} for some in (sd, covariance))
        return cls(parameters, stats, sd, covariance=covariance, **rest)

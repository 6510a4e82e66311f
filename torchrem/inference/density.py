"""Compute the Pyro model's log density and its gradient in the whitened coordinates (x, z)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchrem.inference.geometry.warp import Warped
from torchrem.inference.geometry.whitening import Frame, Whitening, frame, transport_gradient
from torchrem.inference.moves.rotation import Point
from torchrem.inference.run import Target
from torchrem.inference.runtime.loop import Draw, Randomness, select


class Effects(NamedTuple):
    """Hold every sequence's effects at some z, given θ. Each tensor starts (c, sequences).

    Attributes:
        beta, gradient: of all terms. The gradient is the likelihood's.
        log_density, by_z: log p(events, z_k | θ), and its gradient.
        kept: what the density that made this needs for `by_population`.
    """

    z: Tensor
    beta: Tensor
    log_likelihood: Tensor
    gradient: Tensor
    log_density: Tensor
    by_z: Tensor
    kept: Tensor

    @property
    def point(self) -> Point:
        """Return each sequence's z, with its log density given θ and the gradient of that."""
        return Point(self.z, self.log_density, self.by_z)


class _Known(torch.autograd.Function):
    """Hand Pyro a value and its written-out gradient, which is cheaper than autograd's."""

    @staticmethod
    def forward(ctx: Any, position: Tensor, found: tuple[Tensor, Tensor]) -> Tensor:
        value, ctx.gradient = found
        return value

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor, None]:
        return weight[:, None] * ctx.gradient, None


def with_gradient(point: Callable[[Tensor], Point], position: Tensor) -> Tensor:
    """Return the log density (c,) that `point` finds, in a form that autograd can follow."""
    with torch.inference_mode():
        _, value, gradient = point(position.detach())
    return _Known.apply(position, (value.clone(), gradient.nan_to_num(0.0)))


W = TypeVar("W")
V = TypeVar("V")


class JointCoordinates(ABC, Generic[W, V]):
    """Evaluate a posterior that has more than x and z, given a whitening W. V is what it finds."""

    @abstractmethod
    def whitening(self) -> W:
        """Find the first whitening."""

    @abstractmethod
    def evaluate(self, whitening: W, position: Tensor) -> tuple[Point, V]:
        """Return the log density and its gradient at a position (c, all), and the values there."""

    @abstractmethod
    def draw_of(self, whitening: W, values: V) -> Draw:
        """Return these values as a draw."""

    def point(self, whitening: W, position: Tensor) -> Point:
        """Return a position with its log density and gradient."""
        return self.evaluate(whitening, position)[0]

    def log_prob(self, whitening: W, position: Tensor) -> Tensor:
        """Return the log density (c,) at a position, in a form that autograd can follow."""
        return with_gradient(lambda at: self.point(whitening, at), position)

    def draw(self, whitening: W, position: Tensor) -> Draw:
        """Return the parameters at a position."""
        return self.draw_of(whitening, self.evaluate(whitening, position)[1])


class _HasTheta(Protocol):
    @property
    def theta(self) -> Tensor: ...

    @property
    def place(self) -> Warped: ...


At = TypeVar("At", bound=_HasTheta)


class Density(ABC, Generic[At]):
    """Compute the population's part of the density. A subclass adds the sequences' parts."""

    compiled = False

    def __init__(self, target: Target) -> None:
        self.target, self.prior, self.hierarchy = target, target.prior, target.hierarchy
        self.shape = (target.design.shape[0], len(self.hierarchy.varying))
        self.sizes = [self.prior.size, self.shape[0] * self.shape[1]]  # of x and of z

    @abstractmethod
    def frame(self, whitening: Whitening, x: Tensor) -> At:
        """Return θ and the population at x (c, size), with all else that depends on x alone."""

    @abstractmethod
    def effects(self, whitening: Whitening, at: At, z: Tensor) -> Effects:
        """Evaluate every sequence at z (c, sequences, varying)."""

    @abstractmethod
    def effects_of(self, whitening: Whitening, at: At, varying: Tensor) -> Effects:
        """Evaluate every sequence at the z that stands for these varying effects."""

    @abstractmethod
    def by_population(self, whitening: Whitening, at: At, effects: Effects) -> Tensor:
        """Return the gradient of `effects.log_density` at fixed z, for the prior's `joint`."""

    def population_point(self, whitening: Whitening, x: Tensor, at: At, effects: Effects) -> Point:
        """Return x with the joint log density of (x, z) over all processes, and its gradient."""
        shard, by_population = self.target.shard, self.by_population(whitening, at, effects)
        value, slope = self.prior.joint(at.theta, by_population, effects.beta, 1 / shard.size)
        value = value + effects.log_density.sum(-1)
        if shard.size > 1:
            total = shard.sum(torch.cat([value[:, None], slope], 1))
            value, slope = total[:, 0], total[:, 1:]
        if whitening.warp.bends:
            value, slope = value + at.place.log_jacobian, whitening.warp.pull(at.place, slope)
        return Point(x, value, slope @ whitening.root)

    def at(self, whitening: Whitening, position: Tensor) -> tuple[At, Effects]:
        """Evaluate the population and the sequences at a position (c, x and z end to end)."""
        x, z = position.split_with_sizes(self.sizes, 1)
        at = self.frame(whitening, x)
        return at, self.effects(whitening, at, z.view(len(z), *self.shape))

    def point(self, whitening: Whitening, position: Tensor) -> Point:
        """Return a position (c, x and z end to end) with the joint log density and gradient."""
        at, effects = self.at(whitening, position)
        _, value, by_x = self.population_point(whitening, position[:, : self.sizes[0]], at, effects)
        return Point(position, value, torch.cat([by_x, effects.by_z.flatten(1)], 1))

    def log_prob(self, whitening: Whitening, position: Tensor) -> Tensor:
        """Return the joint log density (c,) at a position, in a form that autograd can follow."""
        return with_gradient(lambda at: self.point(whitening, at), position)

    def draw(self, whitening: Whitening, position: Tensor) -> Draw:
        """Return the parameters at a position."""
        at, effects = self.at(whitening, position)
        return Draw.of(at.theta, effects.beta, effects.log_likelihood.sum(-1), {})

    def start(
        self, whitening: Whitening, chains: int, random: Randomness
    ) -> tuple[Tensor, At, Effects]:
        """Draw scattered first values of x, and return them with their frame and effects."""
        x = random.normal((chains, self.prior.size), shared=True)
        z = random.uniform((chains, *whitening.natural.shape)) * 2 - 1
        at = self.frame(whitening, x)
        effects, mode = (self.effects(whitening, at, one) for one in (z, torch.zeros_like(z)))
        # Far up an exponential wall no step is small enough, so such sequences start at the mode.
        near = mode.log_density - effects.log_density < 5 + z.shape[-1]
        return x, at, select(near, effects, mode)


class Plain(Density[Frame]):
    """Evaluate the density in torch, on any device. `Effects.kept` is ∇ log p(β_k | θ)."""

    def frame(self, whitening: Whitening, x: Tensor) -> Frame:
        return frame(whitening, self.prior, x)

    def effects(self, whitening: Whitening, at: Frame, z: Tensor) -> Effects:
        beta = self.beta(at, z)
        return self.effects_given(at, z, beta, *self.target.fast.value_and_gradient(beta))

    def beta(self, at: Frame, z: Tensor) -> Tensor:
        """Return the effects of all terms, (c, sequences, terms), that z stands for."""
        return self.hierarchy.effects(at.varying(z), at.population.location)

    def effects_given(
        self, at: Frame, z: Tensor, beta: Tensor, value: Tensor, gradient: Tensor
    ) -> Effects:
        """Evaluate every sequence, given its likelihood's value and gradient."""
        h, varying = self.hierarchy, self.hierarchy.take_varying(beta)
        prior, by_prior = self.prior.effects_density(at.population, varying, at.theta)
        by_z = at.whiten(h.take_varying(gradient) + by_prior)
        return Effects(z, beta, value, gradient, value + prior + at.log_det, by_z, by_prior)

    def effects_of(self, whitening: Whitening, at: Frame, varying: Tensor) -> Effects:
        return self.effects(whitening, at, at.z(varying))

    def by_population(self, whitening: Whitening, at: Frame, effects: Effects) -> Tensor:
        h, prior, by_prior = self.hierarchy, self.prior, effects.kept
        gradient = effects.gradient + h.among_all(by_prior)
        carried = torch.cat(
            transport_gradient(whitening, h, at, effects.z, effects.by_z, gradient), -1
        )
        direct = prior.by_population(at.population, h.take_varying(effects.beta), by_prior)
        direct[..., : carried.shape[-1]] += carried
        return direct

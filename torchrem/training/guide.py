"""Describe the effects by parameters that an optimiser can move along with the weights."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.inference.moves.ascent import normal_guide
from torchrem.inference.start import maximise
from torchrem.priors.analytic import Coordinates
from torchrem.priors.hierarchy import Hierarchy
from torchrem.training.start import Start

WIDEST = 0.1  # the guide's first sds, before it has seen what the statistics will become
SMALLEST_SCALE = 0.02  # of σ and τ, in units of a step. A half-normal's joint mode is at 0


class _Point(NamedTuple):
    """Hold θ, β (sequences, terms) in the prior's basis, and their log density under the prior."""

    theta: Tensor
    beta: Tensor
    log_prior: Tensor


class Guide(ABC):
    """Place θ and the varying effects by `moves` (1, size), or (2, size) with their log sds'.

    A move of 1 changes the log rates by about 1, whatever a column's unit. Each sequence's effects
    are placed relative to their prior mean, so that one step can shift them all. Under `svi` the
    guide is a normal, and `noise` (size,) says which of its draws is meant.

    Attributes:
        origin, step, log_sd: (size,) at moves of 0. An entry whose step is 0 stays where it is.
    """

    hierarchy: Hierarchy
    origin: Tensor
    step: Tensor
    log_sd: Tensor

    def __init__(self, start: Start, variational: bool) -> None:
        self.variational, self.sequences = variational, len(start.values["beta"])

    @property
    def shape(self) -> tuple[int, int]:
        """Return the shape of the moves."""
        return 1 + self.variational, len(self.origin)

    def beta(self, moves: Tensor, noise: Tensor | None = None) -> Tensor:
        """Return the effects of the terms, (sequences, terms)."""
        beta = self._at(moves, self._scatter(moves, noise)[0], False).beta
        return self.hierarchy.to_terms({"beta": beta})["beta"].expand(self.sequences, -1)

    def penalty(self, moves: Tensor, noise: Tensor | None = None) -> Tensor:
        """Return minus the log prior or, at a draw, an estimate of the guide's KL from it."""
        scatter, log_q = self._scatter(moves, noise)
        return log_q - self._at(moves, scatter, True).log_prior

    def values(self, moves: Tensor) -> dict[str, Tensor]:
        """Return the prior's sites and "beta", at the guide's centre."""
        sites = self._sites(self._at(moves, 0 * self.origin, False).theta)
        return self.hierarchy.to_terms(sites) | {"beta": self.beta(moves)}

    def _scatter(self, moves: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        if noise is None:
            return torch.zeros_like(self.origin), self.origin.new_zeros(())
        free = (self.step > 0).double()
        scatter, log_q = normal_guide(0 * self.origin, self.log_sd + moves[1], noise)
        return free * scatter, free @ log_q

    @abstractmethod
    def _at(self, moves: Tensor, scatter: Tensor, density: bool) -> _Point:
        """Return the point that is `scatter` from the centre. Without `density` that may be 0."""

    @abstractmethod
    def _sites(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the prior's sites at θ."""


def _units(start: Start) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return each term's step and whether it is held, and each effect's step and first sd."""
    h, information = start.hierarchy, start.information.clamp(min=0)
    step = (information.sum(0) / start.events + h.mu_sd**-2).rsqrt()
    held = torch.zeros_like(step).index_fill(0, h.indices(start.held), 1.0)
    step = torch.where(held > 0, 1.0, step)
    own_step = step.clamp(max=0.5).expand_as(information)
    return step, held, own_step, information.rsqrt().clamp(max=WIDEST)


class BuiltInGuide(Guide):
    """Serve the normal and Student-t families. A freely scaled term's mean effect is held at 1."""

    def __init__(self, start: Start, variational: bool) -> None:
        super().__init__(start, variational)
        self.hierarchy = h = start.hierarchy
        self.coordinates = coordinates = Coordinates(h)
        (step, held, own_step, own_sd), total = _units(start), start.information.clamp(min=0).sum(0)

        values = dict(start.values)
        beta = values.pop("beta")
        steps = {name: torch.ones_like(value) for name, value in values.items()}
        sds = {name: torch.full_like(value, WIDEST) for name, value in values.items()}
        floors = {name: torch.full_like(value, -torch.inf) for name, value in values.items()}
        for name, columns in (("mu", h.with_mu), ("slope", h.regressed), ("group", h.regressed)):
            if name in values:
                steps[name] = steps[name] * step[columns]
                sds[name] = sds[name].minimum(total[columns].rsqrt())
        if "slope" in values:
            size = h.predictors[:, 1 : 1 + h.n_covariates].abs().amax(0).clamp(min=1)[:, None]
            steps["slope"], sds["slope"] = steps["slope"] / size, sds["slope"] / size
        for name, columns in h.sd_columns.items():
            if name in values:
                floors[name] = (SMALLEST_SCALE * step[columns]).log()
                values[name] = values[name].maximum(5 * floors[name].exp())
                if not variational:  # as a point, a half-normal's scale would fall to the floor
                    steps[name] = steps[name] * ~h.sd_prior(name).half_normal
        if "mu" in values:
            values["mu"] = torch.where(held[h.with_mu] > 0, 1.0, values["mu"])
            steps["mu"] = steps["mu"] * (1 - held[h.with_mu])
        # Without a population, it is the mean over the sequences that is held.
        self.averaged = held.index_fill(0, h.with_mu, 0.0)[h.varying]

        theta = coordinates.theta(values)
        deviation = h.take_varying(beta - coordinates.population(theta[None]).location[0])
        self.floor, self.origin = coordinates.join(floors), torch.cat([theta, deviation.flatten()])
        self.step = torch.cat([coordinates.join(steps), h.take_varying(own_step).flatten()])
        self.log_sd = torch.cat([coordinates.join(sds), h.take_varying(own_sd).flatten()]).log()

    def _at(self, moves: Tensor, scatter: Tensor, density: bool) -> _Point:
        h, prior, shape = self.hierarchy, self.coordinates, (self.sequences, len(self.averaged))
        point, size = self.origin + self.step * moves[0], prior.size
        theta = point[:size].maximum(self.floor)
        population = prior.population(theta[None])
        varying = h.take_varying(population.location[0]) + point[size:].view(shape)
        varying = varying + self.averaged * (1 - varying.mean(0)) + scatter[size:].view(shape)
        if self.variational:
            population = prior.population((theta := theta + scatter[:size])[None])
        beta, log_prior = h.effects(varying, population.location[0]), theta.new_zeros(())
        if density:  # The population's density comes with its gradient, which autograd is handed.
            (value,), (slope,) = prior.density(theta.detach()[None])
            log_prior = value + slope @ (theta - theta.detach())
            log_prior = log_prior + prior.effects_density(population, varying[None], theta)[0].sum()
        return _Point(theta, beta, log_prior)

    def _sites(self, theta: Tensor) -> dict[str, Tensor]:
        return self.coordinates.values(theta)


class TracedGuide(Guide):
    """Serve any prior function. No effect is held, as the function may say anything of it.

    As a point, a scale would shrink to 0 along with the effects that it governs. So the density
    then has Laplace's correction for integrating those out, at their information at the start.
    """

    def __init__(self, start: Start, variational: bool) -> None:
        super().__init__(start, variational)
        assert start.traced is not None
        self.prior, self.hierarchy = start.traced, start.traced.hierarchy
        h, (_, _, own_step, own_sd) = self.hierarchy, _units(start)
        rows = len(h.predictors)  # A function gets completely pooled sequences as a single one.
        beta, information = start.values["beta"][:rows], start.information.clamp(min=0)
        information = information.sum(0, keepdim=True) if rows < self.sequences else information
        self.information = h.take_varying(information)
        # A freely scaled column may start as zeros. Its effect must not, or neither would move.
        known = information.index_fill(1, h.indices(start.held), WIDEST**-2)
        size, unit = self.prior.size, (1 + self.information).rsqrt()

        @torch.enable_grad()
        def density(point: Tensor) -> tuple[Tensor, Tensor]:
            """Weigh the prior against a normal likelihood around the starting effects."""
            point = point.detach().requires_grad_()
            found, log_prior = self._placed(point[:size], point[size:].view_as(unit) * unit, True)
            value = log_prior - ((found - beta).square() * known).sum() / 2
            return value.detach(), torch.autograd.grad(value, point)[0]

        point = maximise(density, torch.cat([self.prior.start, 0 * unit.flatten()]), 300, 1e-4)
        theta, self.origin = point[:size], torch.cat([point[:size], point[size:] * unit.flatten()])
        location = self.prior.population(theta[None]).location[0]
        step = self.prior.width.clamp(max=1)
        # A site that moves some effects by many of their steps takes a shorter one itself.
        for k, nudge in enumerate(torch.eye(len(theta)).to(theta) * step * 1e-3):
            moved = self.prior.population((theta + nudge)[None]).location[0] - location
            step[k] /= (1e3 * moved / own_step[0] / 2).abs().max().clamp(min=1)
        self.step = torch.cat([step, h.take_varying(own_step[:rows]).flatten()])
        own_sd = h.take_varying(own_sd[:rows]).flatten()
        self.log_sd = torch.cat([step * WIDEST / start.events**0.25, own_sd]).log()

    def _placed(self, theta: Tensor, deviation: Tensor, corrected: bool) -> tuple[Tensor, Tensor]:
        beta, log_prior, log_scale = self.prior.with_effects(theta, deviation)
        if corrected and len(theta):
            log_prior = log_prior - self.information.log().logaddexp(-2 * log_scale).sum() / 2
        return beta, log_prior

    def _at(self, moves: Tensor, scatter: Tensor, density: bool) -> _Point:
        point, size = self.origin + self.step * moves[0] + scatter, self.prior.size
        deviation = point[size:].view(self.information.shape)
        return _Point(point[:size], *self._placed(point[:size], deviation, not self.variational))

    def _sites(self, theta: Tensor) -> dict[str, Tensor]:
        return {name: value[0] for name, value in self.prior.values(theta[None]).items()}


def guide_for(start: Start, variational: bool) -> Guide:
    """Return the guide that suits the model's prior."""
    return (BuiltInGuide if start.traced is None else TracedGuide)(start, variational)

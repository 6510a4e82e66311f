"""Fit the effects while the weights train: by a normal guide under `svi`, a point under `map`."""

from collections.abc import Callable
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from torch import Tensor

from torchrem.inference.moves.ascent import normal_guide
from torchrem.priors.analytic import Coordinates
from torchrem.priors.families import pyro_model
from torchrem.tensors import on_device
from torchrem.training.start import Start

WIDEST = 0.1  # the guide's first sds, before it has seen what the statistics will become
SMALLEST_SCALE = 0.02  # of σ and τ, in units of a step. A half-normal's joint mode is at 0


class Guide:
    """Describe the effects by parameters (2, size): moves from the start, and of the log sds.

    A move of 1 changes the log rates by about 1, whatever a column's unit. Each sequence's
    effects are placed relative to their prior mean, so that one step can shift them all.
    """

    def __init__(self, start: Start, variational: bool) -> None:
        self.hierarchy = h = start.hierarchy
        self.coordinates = coordinates = Coordinates(h)
        self.variational = variational
        information = start.information.clamp(min=0)
        total = information.sum(0)
        step = (total / start.events + h.mu_sd**-2).rsqrt()
        held = torch.zeros_like(step).index_fill(0, h.indices(start.held), 1.0)
        step = torch.where(held > 0, 1.0, step)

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
        deviation = h.take_varying(beta - self._location(theta))
        own_step = h.take_varying(step.clamp(max=0.5).expand_as(beta))
        own_sd = h.take_varying(information.rsqrt().clamp(max=WIDEST))
        self.shape, self.floor = deviation.shape, coordinates.join(floors)
        self.origin = torch.cat([theta, deviation.flatten()])
        self.step = torch.cat([coordinates.join(steps), own_step.flatten()])
        self.free = (self.step > 0).double()
        self.log_sd = torch.cat([coordinates.join(sds), own_sd.flatten()]).log()
        self.size = len(self.origin)

    def _location(self, theta: Tensor) -> Tensor:
        h = self.hierarchy
        return h.predictors @ h.coefficients(self.coordinates.values(theta))

    def _centre(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return θ, each sequence's prior mean, and its varying effects."""
        point, size = self.origin + self.step * parameters[0], self.coordinates.size
        theta = point[:size].maximum(self.floor)
        location = self._location(theta)
        varying = self.hierarchy.take_varying(location) + point[size:].view(self.shape)
        return theta, location, varying + self.averaged * (1 - varying.mean(0))

    def mean(self, parameters: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """Return the population's sites and the effects (sequences, terms) at the centre."""
        theta, location, varying = self._centre(parameters)
        h = self.hierarchy
        values = h.to_terms(self.coordinates.values(theta) | {"beta": h.effects(varying, location)})
        return values, values.pop("beta")

    def elbo(self, parameters: Tensor, log_likelihood: Callable[[Tensor], Tensor]) -> Tensor:
        """Estimate the ELBO from one draw, up to a constant, or a point's log joint density."""
        h = self.hierarchy
        model = partial(pyro_model, h, lambda b: log_likelihood(h.to_terms({"beta": b})["beta"]))
        loss = Trace_ELBO(max_plate_nesting=0).differentiable_loss
        with on_device(self.hierarchy.device):  # Pyro makes tensors of its own
            return -loss(model, partial(self._sample, parameters))

    def _sample(self, parameters: Tensor) -> None:
        theta, _, varying = self._centre(parameters)
        log_q = theta.new_zeros(())
        if self.variational:
            log_sd = self.log_sd + parameters[1]
            noise, each = normal_guide(torch.zeros_like(log_sd), log_sd, torch.randn_like(log_sd))
            noise, log_q = self.free * noise, self.free @ each
            theta = theta + noise[: len(theta)]
            varying = varying + noise[len(theta) :].view(self.shape)
        values = self.coordinates.values(theta)
        if self.shape[1]:
            values["beta"] = varying
        for name, value in values.items():
            pyro.sample(name, dist.Delta(value, event_dim=value.ndim))
        pyro.factor("q", log_q - self.coordinates.log_jacobian(theta), has_rsample=True)

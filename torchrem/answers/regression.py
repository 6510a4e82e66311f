"""Sample a generalised linear model whose predictors are known only as normal distributions."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from torchrem.inference.moves.adaptation import tuned_step
from torchrem.inference.moves.rotation import (
    Point,
    chance_of_acceptance,
    jitter,
    metropolis,
    trajectory,
)
from torchrem.inference.runtime.loop import Randomness, select
from torchrem.inference.start import maximise
from torchrem.progress import tracked
from torchrem.tensors import HOST

# For each family, the prior sd of an effect's slope, for one sd of the effect. A normal y has an sd
# of 1, and a logistic one of 1.8. The effects' noise can stand in for the residual, so wider priors
# let the slopes drift upwards.
FAMILIES = {"normal": 0.7, "poisson": 0.9, "bernoulli": 0.9}
CONSTANT_SD, COVARIATE_SD = 10.0, 2.5
SOFTNESS = 0.1  # The residual sd is this times the softplus of a free number.
POINTS = 12  # of Gauss and Hermite's quadrature
CHAINS, WARMUP, DRAWS, REFITS = 32, 60, 120, (19, 44)
LENGTH, MOST_STEPS = 1.8, 12


@dataclass(frozen=True)
class Regression:
    """Hold the data of a regression, for each of several equally likely draws of a population.

    The coefficients are a constant, the predictors' slopes, the covariates' and, but for a
    Bernoulli outcome, a residual sd. Counts need that too, or the predictors' noise would have to
    explain any variation beyond Poisson's, and so a slope would seem to differ from 0.

    Attributes:
        y: (cases,). covariates: (cases, covariates).
        mean, covariance: (draws, cases, predictors) and (draws, cases, predictors, predictors).
    """

    family: str
    y: Tensor
    mean: Tensor
    covariance: Tensor
    covariates: Tensor

    @property
    def sizes(self) -> list[int]:
        """Return how many coefficients there are of each of the four sorts."""
        return [1, self.mean.shape[2], self.covariates.shape[1], int(self.family != "bernoulli")]

    def coefficients(self, free: Tensor) -> Tensor:
        """Turn free numbers (..., coefficients) into coefficients, with a positive residual sd."""
        *others, residual = free.split(self.sizes, -1)
        return torch.cat([*others, SOFTNESS * softplus(residual)], -1)

    def log_density(self, free: Tensor, draw: Tensor) -> Tensor:
        """Return the log posterior (c,) of free numbers (c, coefficients), each at its own draw."""
        constant, slope, others, residual = self.coefficients(free).split(self.sizes, 1)
        mean = constant + (self.mean[draw] @ slope[..., None])[..., 0] + others @ self.covariates.T
        products = (slope[:, :, None] * slope[:, None]).flatten(1)[..., None]
        variance = (self.covariance[draw].flatten(2) @ products)[..., 0]
        variance = variance + residual.square().sum(1, keepdim=True) + 1e-12
        scaled = constant / CONSTANT_SD, slope / FAMILIES[self.family], others / COVARIATE_SD
        log_prior = -torch.cat([*scaled, residual], 1).square().sum(1) / 2
        if self.family == "normal":  # Rayleigh's prior, as the effects never explain everything
            log_prior = log_prior + residual[:, 0].log()
        jacobian = logsigmoid(free[:, sum(self.sizes[:3]) :]).sum(1)
        return self._log_likelihood(mean, variance).sum(1) + log_prior + jacobian

    def _log_likelihood(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Return log ∫ p(y | η) Normal(η; mean, variance) dη, up to a constant."""
        y = self.y
        if self.family == "normal":
            return -((y - mean) ** 2 / variance + variance.log()) / 2
        centre, width = mean.detach(), variance.detach()
        if self.family == "poisson":  # A large count is sharp, so Newton's method finds the peak.
            peak, expected = (y + 0.5).log(), y + 0.5
            for _ in range(3):
                step = (width * (y - expected) + centre - peak) / (1 + width * expected)
                peak = peak + step
                expected = peak.exp()
            centre, width = peak, width / (1 + width * expected)
        node, weight = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(POINTS))
        eta = centre + width.sqrt() * node[:, None, None]
        of_y = y * eta - (eta.exp() if self.family == "poisson" else softplus(eta))
        fixed = of_y + (weight.log() + node**2 / 2)[:, None, None]
        inner = fixed - (eta - mean).square() / (2 * variance)
        return inner.logsumexp(0) + (width / variance).log() / 2


@torch.inference_mode(False)
@torch.enable_grad()
def _point(model: Regression, centre: Tensor, root: Tensor, draw: Tensor, x: Tensor) -> Point:
    """Evaluate the density at the free numbers `centre` + `root` x."""
    x = x.detach().requires_grad_()
    value = model.log_density(centre + x @ root.T, draw)
    (gradient,) = torch.autograd.grad(value.sum(), x)
    return Point(x.detach(), value.detach().nan_to_num(-torch.inf), gradient.nan_to_num(0.0))


def _laplace(model: Regression) -> tuple[Tensor, Tensor]:
    """Return the mode, averaged over some draws, and a root of the covariance there."""
    size, draw = sum(model.sizes), torch.arange(min(CHAINS, len(model.mean)))
    same, start = torch.eye(size, dtype=torch.float64), torch.zeros(size, dtype=torch.float64)

    def averaged(free: Tensor) -> tuple[Tensor, Tensor]:
        _, value, gradient = _point(model, 0 * free, same, draw, free.expand(len(draw), -1))
        return value.mean(), gradient.mean(0)

    start[0] = model.y.mean().log() if model.family == "poisson" else 0.0
    start[sum(model.sizes[:3]) :] = 0.5 / SOFTNESS
    mode = maximise(averaged, start, 200, 1e-3)
    rows = torch.stack([averaged(mode - x)[1] - averaged(mode + x)[1] for x in 0.01 * same]) / 0.02
    values, vectors = torch.linalg.eigh((rows + rows.T) / 2)
    return mode, vectors * values.abs().clamp(min=0.1).rsqrt()


def sample_regression(model: Regression, seed: int) -> Tensor:
    """Draw the coefficients, (chain, draw, coefficients).

    A Hamiltonian move of the coefficients alternates with a proposal of another draw.
    """
    (centre, root), random = _laplace(model), Randomness(seed, 0, HOST).at(-1)
    draw = torch.arange(CHAINS) % len(model.mean)
    here = _point(model, centre, root, draw, random.normal((CHAINS, len(centre))))
    step, kept = centre.new_tensor(0.5), []
    for iteration in tracked(range(WARMUP + DRAWS), "outcome", WARMUP + DRAWS, "iteration"):
        scatter, uniform, other, test = random.at(iteration).uniform((4, CHAINS))
        at, steps = partial(_point, model, centre, root), min(MOST_STEPS, math.ceil(LENGTH / step))
        momentum, angle = random.normal(here.position.shape), step * jitter(scatter)
        end, _, error = trajectory(lambda x: (at(draw, x), None), here, momentum, angle, steps)  # noqa: B023
        here = select(metropolis(error, uniform), end, here)
        there = at(proposed := (other * len(model.mean)).long(), here.position)
        moves = metropolis(here.log_density - there.log_density, test)
        here, draw = select(moves, there, here), proposed.where(moves, draw)
        kept.append(centre + here.position @ root.T)
        if iteration < WARMUP:
            step = tuned_step(step, chance_of_acceptance(error).mean(), 0.85, iteration)
            step = step.clamp(max=LENGTH / 2)
        if iteration in REFITS:
            recent = torch.cat(kept[len(kept) // 3 :])
            centre, root = recent.mean(0), torch.linalg.cholesky(recent.T.cov())
            here = _point(
                model, centre, root, draw, torch.linalg.solve(root, (kept[-1] - centre).T).T
            )
    return model.coefficients(torch.stack(kept[WARMUP:], 1))

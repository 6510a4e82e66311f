"""Draw the sequences' effects at given draws of the population, which they do not change.

Whitened, a sequence's posterior is nearly the same at any θ. So a chain carries its z from one θ to
the next, and makes the move of `mcmc` there. Many short chains run at once.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torchrem.inference.compiled import fastest_density
from torchrem.inference.geometry.conditional import modes
from torchrem.inference.geometry.whitening import Whitening, gaussians, in_own_coordinates
from torchrem.inference.methods.mcmc import Noise, move_sequences
from torchrem.inference.moves.rotation import QUARTER_TURN, chance_of_acceptance
from torchrem.inference.run import Target
from torchrem.inference.runtime.loop import Randomness

AT_ONCE = 40
WARMUP, REFIT = 6, 2  # rounds, and the one after which the Gaussians move to the draws
ACCEPTANCE, MOST_STEPS = 0.8, 16


@torch.inference_mode()
def given_population(target: Target, theta: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """Draw β (draws, sequences, terms) at θ (draws, size). Return each log-likelihood too."""
    rounds = math.ceil(len(theta) / AT_ONCE)
    padded = theta[torch.arange(AT_ONCE * rounds) % len(theta)]
    batches = padded.view(AT_ONCE, rounds, theta.shape[1])
    density, whitening = fastest_density(target), whitening_under(target, batches[:, 0])
    random, steps = Randomness(seed, 0, theta.device), 2
    z = theta.new_zeros(AT_ONCE, *whitening.natural.shape)
    step, kept = theta.new_full(z.shape[1:2], QUARTER_TURN / 2), []
    for turn in range(-WARMUP, rounds):
        at = density.frame(whitening, batches[:, turn % rounds])
        evaluate = partial(density.effects, whitening, at)
        angle = step.clamp(min=QUARTER_TURN / MOST_STEPS)
        noise = Noise.like(z, random.at(turn))
        effects, error = move_sequences(evaluate, evaluate(z), angle, steps, noise)
        z = effects.z
        if turn >= 0:
            kept.append((effects.beta, effects.log_likelihood.sum(-1)))
        elif turn + WARMUP == REFIT:
            beta, gradient = effects.beta.mean(0), effects.gradient.mean(0)
            rows, natural = gaussians(target, beta, gradient, target.design.information(beta))
            whitening = whitening._replace(information=rows, natural=natural)
            at = density.frame(whitening, batches[:, turn % rounds])
            z = density.effects_of(whitening, at, target.hierarchy.take_varying(effects.beta)).z
        elif turn + WARMUP > REFIT:
            step = step.where(chance_of_acceptance(error).mean(0) > ACCEPTANCE, step * 0.6)
            steps = min(MOST_STEPS, math.ceil(0.8 * QUARTER_TURN / float(step.min())))
            step = step.clamp(max=1.2 * QUARTER_TURN / steps)
    beta, value = (torch.stack(part, 1).flatten(0, 1) for part in zip(*kept, strict=True))
    return beta[: len(theta)], value[: len(theta)]


def mode_under(target: Target, theta: Tensor) -> Tensor:
    """Return the mode (sequences, terms) under the average prior of these draws of θ."""
    h, design, population = target.hierarchy, target.design, target.prior.population(theta)
    variance = (2 * population.log_scale).exp().mean((0, 1))
    variance = variance + h.take_varying(population.location).var(0).mean(0)
    identity = torch.eye(design.shape[1], dtype=theta.dtype, device=theta.device)
    mean = population.location.mean(0).expand(design.shape)
    root = identity[:, h.varying] * variance.sqrt()
    return mean + modes(design, mean, root, 0 * mean @ root, 0.3)[0] @ root.T


def whitening_under(target: Target, theta: Tensor) -> Whitening:
    """Whiten at the modes under the average prior. This whitening's x is θ itself."""
    beta = mode_under(target, theta)
    _, gradient, information = target.design.derivatives(beta)
    return in_own_coordinates(*gaussians(target, beta, gradient, information), theta.shape[1])

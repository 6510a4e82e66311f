"""Draw the sequences' β and their own random effects, at given draws of the population.

As in methods/given_population.py, many short chains carry their z from one draw to the next.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.inference.density import Plain
from torchrem.inference.geometry.quadratic import QuadraticDesign
from torchrem.inference.geometry.whitening import Frame
from torchrem.inference.heterogeneity.expansion import Anchor, RandomEffects
from torchrem.inference.heterogeneity.laplace import find_mode
from torchrem.inference.methods.given_population import mode_under, whitening_under
from torchrem.inference.moves.adaptation import tuned_step
from torchrem.inference.moves.rotation import (
    QUARTER_TURN,
    Point,
    chance_of_acceptance,
    jitter,
    metropolis,
    trajectory,
)
from torchrem.inference.run import LookedUp, Target
from torchrem.inference.runtime.kept_effects import KeptEffects
from torchrem.inference.runtime.loop import Randomness, select

AT_ONCE, WARMUP = 20, 12
ACCEPTANCE, MOST_STEPS = 0.9, 48


class _Drawn(NamedTuple):
    beta: Tensor
    log_likelihood: Tensor
    variables: Tensor


@torch.inference_mode()
def own_effects_given(
    target: Target, theta: Tensor, sd: Tensor, shared: Tensor, seed: int
) -> tuple[Tensor, Tensor, LookedUp]:
    """Return draws of β (draws, sequences, terms), their log-likelihoods, and the own effects.

    Args:
        theta, sd: (draws, size) and (draws, own kinds).
        shared: (cells, 1) what the shared effects add to each cell.
    """
    rounds, model, terms = (
        math.ceil(len(theta) / AT_ONCE),
        RandomEffects(target, shared),
        Plain(target),
    )
    order = (torch.arange(AT_ONCE * rounds) % len(theta)).view(AT_ONCE, rounds)
    typical = theta[order[:, 0]]

    def solve(quadratic: QuadraticDesign) -> tuple[Tensor, Tensor]:
        return mode_under(quadratic.in_place_of(target), typical), quadratic.curvature

    mean = target.prior.population(typical).location.mean(0).expand(target.design.shape)
    start = Anchor(mean, mean.new_zeros(sum(model.structure.sizes)), sd.mean(0).log())
    expansion, quadratic, *_ = find_mode(model, start, solve, 0.3, 30, fit_sds=False)
    whitening = whitening_under(quadratic.in_place_of(target), typical)
    random, step = Randomness(seed, 0, theta.device), theta.new_tensor(0.3)
    position = theta.new_zeros(AT_ONCE, terms.sizes[1] + expansion.levels.size)
    kept, draws = KeptEffects(rounds), []
    for turn in range(-WARMUP, rounds):
        frame = terms.frame(whitening, theta[order[:, turn % rounds]])
        log_sd = sd[order[:, turn % rounds]].log().T

        def evaluate(
            at: Tensor, frame: Frame = frame, log_sd: Tensor = log_sd
        ) -> tuple[Point, _Drawn]:
            z, own = at.split([terms.sizes[1], expansion.levels.size], 1)
            beta = terms.beta(frame, z := z.view(AT_ONCE, *terms.shape))
            found = expansion.evaluate(beta, own.T, log_sd)
            effects = terms.effects_given(frame, z, beta, 0 * frame.log_det, found.by_beta)
            value = found.log_density + effects.log_density.sum(1)
            gradient = torch.cat([effects.by_z.flatten(1), found.by_z.T], 1)
            return Point(at, value, gradient), _Drawn(beta, found.log_likelihood, found.values.T)

        steps = min(MOST_STEPS, math.ceil(QUARTER_TURN / float(step)))
        scatter, uniform = random.at(turn).uniform((2, AT_ONCE))
        angle, old = step.clamp(max=QUARTER_TURN / steps) * jitter(scatter), evaluate(position)
        end, new, error = trajectory(evaluate, old[0], random.normal(position.shape), angle, steps)
        accepted = metropolis(error, uniform)
        position, drawn = select(accepted, end.position, position), select(accepted, new, old[1])
        if turn < 0:
            acceptance = chance_of_acceptance(error).mean()
            step = tuned_step(step, acceptance, ACCEPTANCE, turn + WARMUP).clamp(max=0.6)
        else:
            kept.put(turn, drawn.variables[:, expansion.levels.place])
            draws.append(drawn[:2])
    beta, value = (torch.stack(x, 1).flatten(0, 1)[: len(theta)] for x in zip(*draws, strict=True))
    found = kept.result(rounds)
    assert found is not None
    real = found.places < len(theta)
    return beta, value, found._replace(draws=found.draws[real], places=found.places[real])

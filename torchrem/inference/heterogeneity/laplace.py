"""Find the mode of β and the effects, and of the sds with all effects integrated out.

Each round integrates the effects that are looked up out of a Gaussian likelihood. That leaves a
quadratic in β, whose mode the hierarchy's own Newton's method finds.

An effect with few events is skewed, and at its mode the sds would come out far too small. So a cell
whose effects have the variance v has its expected events multiplied by exp(v / 2), as they are on
average. That moves the effects from their modes towards their means.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.inference.geometry.marginal import marginal_scales, score_parts
from torchrem.inference.geometry.newton import Newton, Quadratic, report, starting_point
from torchrem.inference.geometry.quadratic import QuadraticDesign
from torchrem.inference.heterogeneity.expansion import Anchor, Expansion, RandomEffects
from torchrem.inference.run import Run, Target

PROBES = 24  # draws that measure how uncertain an effect is through the levels above it
FIRST_SD = 0.4  # as a share of the prior's scale
MOST_PACE = 3.0
MOST_VARIANCE = 2.0  # Beyond this a normal overstates the upper tail of a cell without events.

# A solver returns the mode of β under a quadratic likelihood, and each sequence's covariance.
Solver = Callable[[QuadraticDesign], tuple[Tensor, Tensor]]


class Mode(NamedTuple):
    """Hold the last expansion, the quadratic that it gives, and the information about log_sd."""

    expansion: Expansion
    quadratic: QuadraticDesign
    information: Tensor
    converged: bool


class HierarchySolver:
    """Find the mode of β under the built-in hierarchy. Each call starts from the one before."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.point: Quadratic | None = None

    def __call__(self, quadratic: QuadraticDesign) -> tuple[Tensor, Tensor]:
        newton, varying = Newton(quadratic.in_place_of(self.target)), self.target.hierarchy.varying
        self.point = newton.run(partial(marginal_scales, newton), 0.02, 60, Run(), self.point)
        covariance = torch.zeros_like(quadratic.curvature)
        covariance[:, varying[:, None], varying] = self.point.covariance
        return self.point.beta, covariance


def first_anchor(target: Target, model: RandomEffects) -> Anchor:
    """Return effects of 0 at the data's mean rate, with sds that the prior finds usual."""
    shape, rate, growth = model.prior
    sd = ((shape / rate) ** (1 / growth) * FIRST_SD).clamp(max=1)
    beta = starting_point(target).expand(target.design.shape)
    return Anchor(beta, beta.new_zeros(sum(model.structure.sizes)), sd.log())


def find_mode(
    model: RandomEffects,
    anchor: Anchor,
    solve: Solver,
    tolerance: float,
    rounds: int,
    run: Run | None = None,
    fit_sds: bool = True,
    skew: Tensor | float = 0.0,
) -> Mode:
    """Take Newton's steps until nothing moves by more than about `tolerance` of its sd."""
    pace, previous = torch.ones_like(anchor.log_sd), torch.zeros_like(anchor.log_sd)
    for done in range(rounds):
        expansion = Expansion(model, anchor, skew)
        here = expansion.at_anchor()
        quadratic = expansion.quadratic(here.by_beta[0])
        beta, covariance = solve(quadratic)
        step, levels = beta - anchor.beta, expansion.levels
        effects = expansion.place(beta[None], here.by_z).values[levels.place, 0].double()
        # At the quadratic's mode, the prior's force on β is the opposite of the likelihood's.
        prior_slope = -(quadratic.value_and_gradient(beta[None])[1] * step).sum()
        share = _line_search(expansion, Anchor(beta, effects, anchor.log_sd), prior_slope)
        beta, effects = anchor.beta.lerp(beta, share), anchor.effects.lerp(effects, share)
        move, information = torch.zeros_like(pace), torch.ones_like(pace)
        if fit_sds:
            score, information, variance = _sd_derivatives(expansion, effects, covariance)
            skew = variance.clamp(max=MOST_VARIANCE) / 2
            move = score / information * (share > 0.2)
        # Confounded sds overshoot together, and one that trades off with β creeps along a ridge.
        agreement = (move * previous).sign()
        pace = (pace * torch.where(agreement < 0, 0.5, 1.3**agreement)).clamp(0.1, MOST_PACE)
        anchor, previous = (
            Anchor(beta, effects, anchor.log_sd + (pace * move).clamp(-0.7, 0.7)),
            move,
        )
        squares = (step[:, None] @ quadratic.curvature @ step[..., None]).flatten()
        mean_step = step.mean(0)
        squares = torch.cat([squares, (mean_step @ quadratic.curvature.sum(0) @ mean_step)[None]])
        moved = torch.cat(
            [squares, move**2 * information, here.by_z.square().amax(0).double() / 9]
        ).max()
        report(run or Run(), done, expansion.log_likelihood, beta, {}, moved, effects)
        if converged := float(moved) < tolerance**2:
            break
    return Mode(expansion, quadratic, information, converged)


def _line_search(expansion: Expansion, end: Anchor, prior_slope: Tensor) -> float:
    """Halve the step until the posterior rises. The prior of β adds at least `prior_slope`."""
    model, start = expansion.model, expansion.anchor
    sizes = torch.tensor(model.structure.sizes, device=start.beta.device)
    precision = (-2 * start.log_sd).exp().repeat_interleave(sizes)

    def objective(share: float) -> float:
        beta, effects = start.beta.lerp(end.beta, share), start.effects.lerp(end.effects, share)
        value = model.likelihood(beta[None], model.members @ effects[:, None] + expansion.added)[0]
        return float(value - precision @ effects**2 / 2 + share * prior_slope)

    least = (first := objective(0.0)) - 1e-12 * abs(first)
    return next((0.5**k for k in range(60) if objective(0.5**k) >= least), 0.0)


def normal_noise(covariance: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Draw (count, sequences, terms) around 0, with each sequence's covariance."""
    values, vectors = torch.linalg.eigh(covariance)
    scores = values.new_empty(count, *values.shape).normal_(generator=generator)
    return (vectors @ (values.clamp(min=0).sqrt() * scores)[..., None])[..., 0]


def _sd_derivatives(
    expansion: Expansion, effects: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the score and the information of each log sd, and each cell's variance (cells, 1)."""
    levels, anchor = expansion.levels, expansion.anchor
    generator = torch.Generator(effects.device).manual_seed(0)

    signs = effects.new_empty(levels.size, PROBES).bernoulli_(generator=generator) * 2 - 1
    beta = anchor.beta + normal_noise(covariance, PROBES, generator)
    probes = expansion.place(beta, signs)
    variance = expansion.felt(probes, beta).square().mean(1, keepdim=True)
    carried = (probes.mean - levels.centre).square().mean(1, keepdim=True)
    precision = levels.precision(levels.log_sd)
    left = (levels.left + precision * carried).clamp(max=1).double()
    square = (
        precision
        * left.new_zeros(levels.size, 1).index_copy(0, levels.place, effects[:, None]) ** 2
    )
    score, *information = levels.sum_by_kind(score_parts(square[:, 0], left[:, 0]).T).T
    _, slope, curvature = expansion.model.prior.of_log(anchor.log_sd)
    return score + slope, torch.stack(information).amax(0) + curvature, variance

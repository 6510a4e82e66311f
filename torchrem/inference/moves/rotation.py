"""Make a Hamiltonian move for a density that is close to the standard normal."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

Extra = TypeVar("Extra")

QUARTER_TURN = math.pi / 2  # takes a standard normal to an independent draw
DIVERGENCE = 1000.0  # an error in energy beyond this, as in Stan
HARDEST_KICK = 3.0  # in sds of the momentum


class Point(NamedTuple):
    """Hold a position (..., d), its log density (...,) and that density's gradient."""

    position: Tensor
    log_density: Tensor
    gradient: Tensor


def trajectory(
    evaluate: Callable[[Tensor], tuple[Point, Extra]],
    start: Point,
    momentum: Tensor,
    angle: Tensor,
    steps: int,
) -> tuple[Point, Extra, Tensor]:
    """Follow a trajectory. Return its end, what `evaluate` found there, and the error in energy.

    The standard normal's own dynamics are a rotation, done exactly. Only the rest of the force is
    given in kicks, of tan(angle / 2) so that a constant force is exact too. Kicks and rotations
    keep volume and the sequence is symmetric, so a Metropolis test makes the move exact.

    An effect whose events never happen is bounded by an exponential wall. The full force there
    would fling the trajectory far away, so a kick is capped, which leaves the move exact.
    """
    angle = angle[..., None]
    cos, sin, kick = angle.cos(), angle.sin(), (angle / 2).tan()
    first = momentum.square()

    def push(at: Point) -> Tensor:
        return (at.gradient + at.position).mul_(kick).clamp_(-HARDEST_KICK, HARDEST_KICK)

    point, change = start, push(start)
    for _ in range(steps):
        momentum = momentum + change
        position = (cos * point.position).addcmul_(sin, momentum)
        momentum = (cos * momentum).addcmul_(sin, point.position, value=-1)
        point, extra = evaluate(position)
        change = push(point)
        momentum = momentum.add_(change)
    kinetic = first.addcmul_(momentum, momentum, value=-1).sum(-1)
    error = (start.log_density - point.log_density).sub_(kinetic, alpha=0.5)
    return point, extra, error.nan_to_num(torch.inf, torch.inf, -torch.inf)


def metropolis(error: Tensor, uniform: Tensor) -> Tensor:
    """Decide which proposals to accept, from their errors in energy and uniform draws."""
    return uniform.log() < -error


def jitter(uniform: Tensor) -> Tensor:
    """Return a factor for the step: near 1, but now and then small, to leave a stiff corner."""
    return torch.where(uniform < 0.05, 0.1 + 8 * uniform, 0.8 + 0.35 * uniform)


def chance_of_acceptance(error: Tensor) -> Tensor:
    """Return the probability that Metropolis's test accepts a proposal with this energy error."""
    return (-error).exp().clamp(max=1)

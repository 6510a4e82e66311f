"""Take slice steps for many independent problems at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrem.inference.runtime.loop import Randomness

WIDTH = 7.0  # of a slice's first interval, in approximate posterior sds


def slice_sweep(
    density: Callable[[Tensor], Tensor], shape: tuple[int, ...], random: Randomness
) -> tuple[Tensor, int]:
    """Take one slice step along each axis from the origin, by Neal's (2003) shrinking interval.

    `density` takes (..., axes) to the (...,) log densities of independent problems. Each goes on
    to its next axis without waiting for the rest. The random order makes the sweep reversible.
    Returns the new positions, and the number of evaluations.
    """
    order, last = random.uniform(shape).argsort(-1), shape[-1] - 1
    position = torch.zeros_like(order, dtype=torch.float64)
    value, evaluations = density(position)[..., None], 1
    done = torch.zeros_like(value, dtype=torch.int64)
    fresh = torch.ones_like(value, dtype=torch.bool)
    level = low = high = value
    while bool((active := done <= last).any()):
        height, offset, share = random.uniform((3, *value.shape))
        level = torch.where(fresh, value + height.log(), level)
        low = torch.where(fresh, -WIDTH * offset, low)
        high = torch.where(fresh, low + WIDTH, high)
        step = low.lerp(high, share)
        trial = position.scatter_add(-1, order.gather(-1, done.clamp(max=last)), step)
        found, evaluations = density(trial)[..., None], evaluations + 1
        inside = active & (found > level)
        position, value = trial.where(inside, position), found.where(inside, value)
        low, high = step.where(step < 0, low), high.where(step < 0, step)
        fresh = inside | (high - low < 1e-12)  # rounding can leave a slice with no interior
        done += fresh
    return position, evaluations

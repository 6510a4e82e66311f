"""Check a prior function's gradient against differences, since Python's numbers cut it."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchrem.errors import ModelError
from torchrem.priors.tracing.trace import trace

STEPS = (1e-3, 3e-2)  # as shares of a direction. Agreement at either is enough.
TOLERANCE = 1e-3
ROUNDING = 4 * torch.finfo(torch.float32).eps  # The function may use float32 in any fit.


def cut_site(
    function: Callable[[], Any],
    point: Mapping[str, Tensor],
    direction: Mapping[str, Tensor],
    beta: Tensor,
) -> str | None:
    """Return the first site in which autograd is wrong, at a `point` of unconstrained values."""

    def agrees(*moving: str) -> bool:
        def densities(step: Tensor) -> Tensor:
            moved = {**point, **{name: point[name] + step * direction[name] for name in moving}}
            found = trace(function, lambda name, *_: moved[name])
            return torch.stack([found.log_prior, found.returned.log_prob(beta).sum()])

        with suppress(ModelError, RuntimeError):  # The fit itself reports a function that fails.
            return _has_its_slope(densities)
        return True

    with torch.inference_mode(False), warnings.catch_warnings(action="ignore"):
        if not point or agrees(*point):
            return None
        return next((name for name in point if not agrees(name)), None)


def _has_its_slope(function: Callable[[Tensor], Tensor]) -> bool:
    """Tell whether autograd's slopes at 0 lie between the two one-sided ones, as at a kink too."""
    zero = torch.zeros(())
    slope, here = torch.autograd.functional.jacobian(function, zero), function(zero)
    for step in STEPS:
        sides = torch.stack([(function(zero + x) - here) / x for x in (step, -step)])
        slack = TOLERANCE * sides.abs().amax(0) + ROUNDING * (1 + here.abs()) / step
        if not ((slope < sides.amin(0) - slack) | (slope > sides.amax(0) + slack)).any():
            return True
    return False

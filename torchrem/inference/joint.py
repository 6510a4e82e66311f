"""The Pyro model's own density in whitened coordinates, by autograd."""

from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from torchrem.inference.run import Target
from torchrem.inference.whitening import Whitening, frame, place


def sites(
    target: Target, whitening: Whitening, x: Tensor, z: Tensor
) -> tuple[dict[str, Tensor], Tensor, Tensor]:
    """The model's sample sites at x (c, size) and z (c, sequences, varying).

    Returns them with log |d population / dx| and log |dβ / dz|, each (c,) and up to a constant.
    """
    at = frame(whitening, target.coordinates, x)
    values = target.coordinates.values(at.theta)
    if z.shape[-1]:
        values["beta"] = at.varying(z)
    stretch = place(whitening, x).slope.log().sum(-1)
    return values, target.coordinates.log_jacobian(at.theta) + stretch, at.log_det


def log_joint(target: Target, whitening: Whitening, x: Tensor, z: Tensor) -> Tensor:
    """(c,) the log density of (x, z)."""
    values, population, effects = sites(target, whitening, x, z)
    model = poutine.condition(target.hierarchy.model, values)
    trace = poutine.trace(model).get_trace(target.fast)
    samples: list[Any] = [site for site in trace.nodes.values() if site["type"] == "sample"]
    terms = [site["fn"].log_prob(site["value"]) for site in samples]
    return torch.stack([population, effects, *terms]).sum(0)


def effects_at(
    target: Target, whitening: Whitening, x: Tensor, z: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """θ, all effects, and each chain's log-likelihood."""
    at = frame(whitening, target.coordinates, x)
    beta = target.hierarchy.effects(at.varying(z), at.population.location)
    return at.theta, beta, target.fast.value(beta).sum(-1)

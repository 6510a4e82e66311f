"""The Pyro model's sites and effects at whitened coordinates."""

from torch import Tensor

from torchrem.inference.geometry.whitening import Whitening, frame
from torchrem.inference.run import Target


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
    stretch = at.place.log_jacobian
    return values, target.coordinates.log_jacobian(at.theta) + stretch, at.log_det.sum(-1)


def effects_at(
    target: Target, whitening: Whitening, x: Tensor, z: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """θ, all effects, and each chain's log-likelihood."""
    at = frame(whitening, target.coordinates, x)
    beta = target.hierarchy.effects(at.varying(z), at.population.location)
    return at.theta, beta, target.fast.value(beta).sum(-1)

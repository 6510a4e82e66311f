"""Choose the density and the coordinates for a method that moves all parameters together."""

from typing import Any

from torchrem.inference.compiled import fastest_density
from torchrem.inference.density import Density
from torchrem.inference.heterogeneity.density import JointDensity
from torchrem.inference.run import Target
from torchrem.inference.start import find_whitening
from torchrem.inference.weights.density import WeightDensity


def whitened_density(target: Target) -> tuple[Density[Any] | JointDensity | WeightDensity, Any]:
    """Return the target's density, and the whitening that its methods take."""
    if not target.design.cells and target.weights is None:
        return fastest_density(target), find_whitening(target)
    density = JointDensity(target) if target.design.cells else WeightDensity(target)
    return density, density.whitening()

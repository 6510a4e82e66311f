"""Choose the density and the coordinates for a method that moves all parameters together."""

from typing import Any

from torchrem.inference.compiled import fastest_density
from torchrem.inference.density import Density
from torchrem.inference.heterogeneity.density import JointDensity
from torchrem.inference.run import Target
from torchrem.inference.start import find_whitening


def whitened_density(target: Target) -> tuple[Density[Any] | JointDensity, Any]:
    """Return the target's density, and the whitening that its methods take."""
    if not target.design.cells:
        return fastest_density(target), find_whitening(target)
    density = JointDensity(target)
    return density, density.measured(density.first_whitening())

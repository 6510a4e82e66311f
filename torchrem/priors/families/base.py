"""Let a built-in prior do what a user's cannot: pool some terms, and label its own sites."""

from collections.abc import Sequence
from typing import Any

import pyro
from pyro.distributions import Delta, TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Distribution

from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.sites import Site

UNREPORTED: Any = {"site": None}  # as a site's `infer`, leaves it out of the draws


def report(site: Site, value: Tensor) -> None:
    """Record a deterministic site, with the labels for its summary."""
    fn, note = Delta(value, event_dim=len(site.axes)).mask(False), UNREPORTED | {"site": site}
    pyro.sample(site.name, fn, obs=value, infer=note)


class PartlyPooled(TorchDistribution):
    """Describe a sequence's effects: the varying are drawn, and the shared are at `location`."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, hierarchy: Hierarchy, location: Tensor, varying: Distribution) -> None:
        self.hierarchy, self.location, self.varying = hierarchy, location, varying
        super().__init__(varying.batch_shape, location.shape[-1:], validate_args=False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.hierarchy.effects(self.varying.sample(tuple(sample_shape)), self.location)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.varying.log_prob(self.hierarchy.take_varying(value))

"""Model effects that go together: a sequence high in one tends to be high, or low, in another."""

from collections.abc import Sequence

import pyro
import pyro.distributions as dist
import torch
from pandas import DataFrame
from torch import Tensor

from torchrem.errors import ModelError
from torchrem.priors.families.base import UNREPORTED, PartlyPooled, report
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.layout import Layout
from torchrem.priors.sites import Site

CONCENTRATION = 2.0


class Lkj(dist.LKJCholesky):
    """Use torch 2.13's density with draws that follow it. Its own are too wide beyond two terms."""

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw the correlations of a Wishart with dim − 1 + 2η degrees of freedom, by Bartlett."""
        row = torch.arange(self.dim, device=self.concentration.device)
        degrees = self.dim - 1 + 2 * self.concentration[..., None] - row
        root = torch.diag_embed(dist.Chi2(degrees).sample(torch.Size(sample_shape)).sqrt())
        root = root + torch.randn_like(root).tril(-1)
        return root / root.norm(dim=-1, keepdim=True)


def correlated_columns(layout: Layout) -> list[int]:
    """Return the columns whose effects may be correlated."""
    return [p for p in layout.varying if p in layout.with_mu and p not in layout.steps]


def correlated(hierarchy: Hierarchy, terms: list[str], sequences: DataFrame) -> PartlyPooled:
    """Draw β_k ~ Normal(μ, diag(σ) R diag(σ)), with R ~ LKJ(2). Random effects stay independent."""
    layout = hierarchy.layout
    columns = correlated_columns(layout)
    if len(columns) < 2:
        raise ModelError(
            "prior='correlated' needs several sequences, pooling='partial', and two terms that are "
            "neither pooled nor random."
        )
    location, scale = hierarchy.sample_population()
    lkj = Lkj(len(columns), location.new_full((), CONCENTRATION))
    factor = pyro.sample("factor", lkj, infer=UNREPORTED)
    labels, words = [layout.names[p] for p in columns], f"LKJ({CONCENTRATION:g})"
    site = Site("correlation", ["term", "term"], words, labels, symmetric=True, lower=-1, upper=1)
    report(site, factor @ factor.mT)
    if len(columns) < len(layout.varying):
        place = hierarchy.numbers([[p == q for q in columns] for p in layout.varying])
        factor = place @ factor @ place.T + torch.diag(1 - place.sum(1))
    root = scale[..., None] * factor[..., None, :, :]
    effects = dist.MultivariateNormal(hierarchy.take_varying(location), scale_tril=root)
    return PartlyPooled(hierarchy, location, effects)

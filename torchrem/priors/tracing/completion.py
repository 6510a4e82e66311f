"""Complete a user's prior function with the columns that it does not speak of."""

from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pandas import DataFrame
from torch import Tensor
from torch.distributions import Distribution

from torchrem.priors.families.base import PartlyPooled
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.sites import SHARED, SHARED_SD
from torchrem.priors.tracing.effects import moments


def whole_prior(h: Hierarchy, sequences: DataFrame) -> Callable[[], Any]:
    """Return the user's function as a Pyro model of all the hierarchy's columns.

    Effects with shared=true keep the built-in prior: they are normal around 0, with a fitted sd.
    """
    layout = h.layout
    assert layout.function is not None
    function = layout.function.given(layout.function_terms, sequences)
    if layout.function_terms == layout.terms:
        return function
    own = [p for p in range(len(layout.terms)) if p not in layout.common]
    known, fitted = set(layout.function_terms), torch.zeros(len(layout.terms), device="cpu").bool()
    fitted[[p for p in own if layout.terms[p] in known]] = True
    # (fitted, new) columns: whether both belong to one term.
    terms = [layout.of(one) for one in layout.statistics().values()]
    term = torch.tensor([k for k, columns in enumerate(terms) for _ in columns], device="cpu")[own]
    fitted = fitted[own]
    alike = (term[fitted, None] == term[~fitted]).to(h.device)
    order = torch.cat([fitted.nonzero(), (~fitted).nonzero()])[:, 0].to(h.device)
    of_shared = h.in_block[:, [layout.with_mu.index(p) for p in layout.common]]

    def model() -> Distribution:
        effects = function()
        effects = WithNewActors(effects, alike, order) if alike.shape[1] else effects
        if not layout.common:
            return effects
        sd = pyro.sample(SHARED_SD, h.sd_prior("omega").distribution().to_event(1))
        shared = pyro.sample(SHARED, dist.Normal(0.0, sd @ of_shared.to(sd.dtype)).to_event(1))
        location = shared.new_zeros(len(layout.terms)).index_copy(0, h.shared, shared)
        return PartlyPooled(h, h.effects(moments(effects)[0].nan_to_num(0.0), location), effects)

    return model


class WithNewActors(dist.TorchDistribution):
    """Add a normal effect for each new actor, with the mean and the variance of its term's others.

    `alike` (fitted, new) says which columns belong to one term, and `order` where the fitted and
    then the new stand among all.
    """

    arg_constraints: dict[str, dist.constraints.Constraint] = {}  # noqa: RUF012
    support = dist.constraints.real_vector

    def __init__(self, fitted: Distribution, alike: Tensor, order: Tensor) -> None:
        (mean, sd), share = moments(fitted), alike / alike.sum(0)
        centre = mean @ share.to(mean.dtype)
        variance = (sd**2 + mean**2) @ share.to(mean.dtype) - centre**2
        self.fitted, self.new, self.order = fitted, dist.Normal(centre, variance.sqrt()), order
        self._moments = torch.cat([mean, centre], -1), torch.cat([sd**2, variance], -1)
        super().__init__(fitted.batch_shape, order.shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self._moments[0][:, self.order.argsort()]

    @property
    def variance(self) -> Tensor:
        return self._moments[1][:, self.order.argsort()]

    def log_prob(self, value: Tensor) -> Tensor:
        fitted, new = value[..., self.order].tensor_split([self.fitted.event_shape[0]], -1)
        return self.fitted.log_prob(fitted) + self.new.log_prob(new).sum(-1)

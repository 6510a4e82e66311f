"""Give a score the log rates of risk sets as they are listed, where hardly any rows are equal."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.core.batch import Batch, Strata
from torchrem.core.factor import ROWS_AT_ONCE
from torchrem.design.controls.recent import SURVEYED, RecentProposal
from torchrem.design.plan import Plan
from torchrem.progress import tracked
from torchrem.statistics.base import is_built_in
from torchrem.tensors import batches, on_host
from torchrem.threads import side_by_side


class Rated(NamedTuple):
    """Hold some strata with their rows' `log_rate`, (rows, draws).

    Attributes:
        runs: each one's row, and its strata [first, stop), as in a block.
    """

    strata: Strata
    batch: Batch
    runs: tuple[Tensor, Tensor, Tensor]
    log_rate: Tensor


def is_surveyed(plan: Plan) -> bool:
    """Tell whether a score takes the senders' total rate from a sample of them."""
    network, actors = plan.network, int(plan.history.roster.size.max())
    return network.factor.large and network.time_scale is not None and actors > SURVEYED


def listed_sizes(plan: Plan) -> Tensor:
    """Return how many candidates each stratum lists, at most."""
    sizes = plan.network.factor.risk_set.sizes(plan.history, plan.source.strata)
    return sizes.clamp(max=SURVEYED) if is_surveyed(plan) else sizes


def listed_rates(plan: Plan, beta: Tensor) -> Iterator[Rated]:
    """Yield the plan's strata in parts, which are evaluated side by side."""
    network, risk_set = plan.network, plan.network.factor.risk_set
    sample = RecentProposal(plan.history, risk_set.roles) if is_surveyed(plan) else None

    @torch.no_grad()
    def rate(bounds: tuple[int, int]) -> Rated:
        strata, history = plan.source.strata[slice(*bounds)], plan.history.for_a_thread()
        with on_host():
            candidates, batch = (
                sample.survey(strata) if sample else risk_set.listing(history, strata)
            )
            runs = batch.member_row, batch.member_stratum, batch.member_stratum + 1
            return Rated(strata, batch, runs, network.log_rates(history, candidates, beta))

    parts = batches(listed_sizes(plan), ROWS_AT_ONCE)
    jobs = iter(tracked(parts, "scoring", len(parts)))
    # The first part builds the history's tables. A user's class may not expect threads.
    yield from map(rate, islice(jobs, 1 if is_built_in(network) else None))
    with side_by_side() as each:
        yield from each(rate, jobs)

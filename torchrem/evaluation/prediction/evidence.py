"""Give the online filter a few strata at a time, whose log rates are linear in its u."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrem.core.batch import Listing, Strata
from torchrem.core.intensity import log_rates
from torchrem.core.observations import Categorical, Observation, Poisson, Subset
from torchrem.design.plan import Plan
from torchrem.progress import tracked
from torchrem.tensors import batches, true_indices

NUMBERS_AT_ONCE = 1 << 23


class Part(NamedTuple):
    """Say where some consecutive strata, and what belongs to them, stand in a listing."""

    strata: slice
    rows: slice
    members: slice
    events: slice


class Evidence:
    """Hold strata that each have rows of their own, with the log rates base + slope @ u."""

    def __init__(
        self, observation: Observation, batch: Listing, stratum: Tensor, base: Tensor, slope: Tensor
    ) -> None:
        """Take the rows' `stratum` and `base`, (rows,) each, and their `slope` (rows, free)."""
        self.observation, self.batch, self.stratum = observation, batch, stratum
        self.base, self.slope = base.numpy(), slope.numpy()
        self._seen = torch.bincount(batch.event_row, minlength=len(base)).numpy()
        at_risk = torch.bincount(batch.member_row, batch.member_weight, len(base))
        at_risk = at_risk * batch.exposure[stratum] if observation.timed else at_risk
        self._at_risk = at_risk.numpy()

    def log_rates(self, u: Tensor) -> Tensor:
        """Return the rows' log rates under each stratum's own u, (strata, free)."""
        return torch.from_numpy(self.base + (self.slope * u[self.stratum].numpy()).sum(1))

    def parts(self, bounds: Tensor) -> list[Part]:
        """Cut the strata at these bounds."""
        ordered = self.stratum, self.batch.member_stratum, self.batch.event_stratum
        edges = torch.stack([bounds, *(torch.searchsorted(one, bounds) for one in ordered)], 1)
        return [Part(*map(slice, low, high)) for low, high in pairwise(edges.tolist())]

    def derivatives(self, part: Part, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient in u of a part's log-likelihood, and its information.

        The two commonest cases are written out, since autograd takes eight times as long.
        """
        slope, seen, at_risk = (x[part.rows] for x in (self.slope, self._seen, self._at_risk))
        log_rate, kind = self.base[part.rows] + slope @ u, type(self.observation)
        strata, events = (one.stop - one.start for one in (part.strata, part.events))
        if kind is Poisson:
            expected = at_risk * np.exp(log_rate, where=at_risk > 0, out=np.zeros(len(seen)))
        elif strata == 1 and (kind is Categorical or (kind is Subset and events == 1)):
            expected = at_risk * np.exp(log_rate - log_rate.max())
            expected *= events / expected.sum()
            slope = slope - expected @ slope / events
        else:
            return self.by_autograd(part, u)
        return (seen - expected) @ slope, (slope.T * expected) @ slope

    def by_autograd(self, part: Part, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the negative Hessian in u, under any observation."""
        batch, (strata, rows, members, events) = self.batch, part
        own = Listing(
            sequence=batch.sequence[strata],
            opens=batch.opens[strata],
            closes=batch.closes[strata],
            event=batch.event[events],
            event_stratum=batch.event_stratum[events] - strata.start,
            event_row=batch.event_row[events] - rows.start,
            member_stratum=batch.member_stratum[members] - strata.start,
            member_row=batch.member_row[members] - rows.start,
            member_weight=None if batch.member_weight is None else batch.member_weight[members],
            member_kind=None if batch.member_kind is None else batch.member_kind[members],
        )
        slope = torch.from_numpy(self.slope[rows])
        log_rate = torch.from_numpy(self.base[rows] + self.slope[rows] @ u)[:, None]
        gradient, curved = self.observation.derivatives(log_rate.expand_as(slope), own, slope)
        return (gradient[:, 0] @ slope).numpy(), (-slope.T @ curved).numpy()


def gather_evidence(plan: Plan, mean: Tensor, root: Tensor) -> Iterator[tuple[Strata, Evidence]]:
    """Yield all the strata in order of step, under the effects `mean` + `root` @ u."""
    source, history = plan.source, plan.history
    parts = plan.cut(source.strata[source.strata.step.argsort(stable=True)])[0]
    for strata in tracked(parts, "scoring", len(parts)):
        block, sizes = source.block(strata, 0), source.risk_set.sizes(history, strata)
        columns = plan.network.columns(block.patterns)
        for start, stop in batches(sizes, NUMBERS_AT_ONCE // sum(root.shape)):
            batch = block.listing(start, stop)
            key = torch.cat([batch.member_stratum, batch.event_stratum]) * block.rows
            key += torch.cat([batch.member_row, batch.event_row])
            key, row = key.unique(return_inverse=True)
            member, event = row.split([len(batch.member_row), len(batch.event_row)])
            batch, stratum = replace(batch, member_row=member, event_row=event), key // block.rows
            # Equal members are merged, unless sets are made of them.
            if not (history.data.sets and isinstance(source.observation, Subset)):
                count = torch.bincount(member)
                member = true_indices(count)
                batch = replace(
                    batch,
                    member_stratum=stratum[member],
                    member_row=member,
                    member_weight=count[member].double(),
                    member_kind=None,
                )
            own = [some.at(key % block.rows) for some in columns]
            slope = log_rates([some._replace(offset=None) for some in own], root.T[:, None])
            base = log_rates(own, mean[None])[:, 0]
            yield strata[start:stop], Evidence(source.observation, batch, stratum, base, slope)

"""Give the scores of one minibatch's events, each computed when it is first asked for."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchrem.core.factor import Factor
from torchrem.design.controls.sample import CaseControl
from torchrem.design.rows import Rows
from torchrem.errors import ModelError
from torchrem.tensors import offsets, on_host, ranges
from torchrem.training.minibatch import Minibatch


class BatchScores:
    """Hold what a `TrainableModel` says of a minibatch. Gradients pass through all of it.

    Attributes:
        log_prob: (events,) each one's log-likelihood. That includes the wait before it, any ending,
            and any wait after it that no event ends. So an epoch's add up to the log-likelihood.
        factors: each factor's rows, with their log rates (rows, 1). It is not public.
    """

    def __init__(self, factors: Sequence[Factor], batch: Minibatch, rates: list[Tensor]) -> None:
        """Score the events, given each factor's log rates (rows, 1)."""
        self.factors = [(part.rows, own) for part, own in zip(batch.factors, rates, strict=True)]
        self.log_prob = rates[0].new_zeros(len(batch), dtype=torch.float64)
        for part, log_rate in zip(batch.factors, rates, strict=True):
            events, strata = part.rows.observation.log_prob(log_rate, part.rows)
            shares = strata[:, 0].index_select(0, part.stratum) * part.share
            self.log_prob = self.log_prob.index_add(0, part.event, events[:, 0].double())
            self.log_prob = self.log_prob.index_add(0, part.owner, shares)
        last = max(k for k, factor in enumerate(factors) if not factor.of_endings)
        self._rows, self._log_rate = batch.factors[last].rows, rates[last][:, 0]

    @property
    def log_rates(self) -> Tensor:
        """Return the log rates of each event's candidates, (events, most), padded with -inf.

        They are in no order. Without a clock, `cross_entropy(log_rates, observed)` is minus the
        mean of `log_prob`. An event to a set has a row for each receiver. A sampled control has the
        log of its weight added. Under `actor`, the candidates are those of the choice.
        """
        row, log_weight, _ = self._candidates
        return self._log_rate[row] + log_weight.to(self._log_rate.dtype)

    @property
    def observed(self) -> Tensor:
        """Return the column of `log_rates` that has what happened, (events,)."""
        return self._candidates[2]

    @cached_property
    def _candidates(self) -> tuple[Tensor, Tensor, Tensor]:
        """Write each event's risk set out again. Returns rows and log weights, and `observed`."""
        rows = self._rows
        if isinstance(rows.observation, CaseControl):
            raise ModelError(
                "Under a clock, controls are sampled at other times than the events, so an event "
                "has no candidates. Use the log probabilities, or leave controls= out."
            )
        assert rows.sums is not None
        with on_host():
            event, row, weight = rows.sums.members(rows.event_stratum.cpu())
            own = rows.event_row.cpu()
            # Equal candidates have been merged, with their number as the weight.
            copies = weight.long().where((weight % 1 == 0).all(), 1)
            event, row, weight = (
                x.repeat_interleave(copies) for x in (event, row, weight / copies)
            )
            alike = _equal(rows, row, own[event])
            # An event that starts just as its pair's last one ends is not among those at risk.
            absent = (torch.bincount(event[alike], minlength=len(own)) == 0).nonzero()[:, 0]
            event, order = torch.cat([event, absent]).sort(stable=True)
            row, weight, alike = (
                torch.cat(parts)[order]
                for parts in ((row, own[absent]), (weight, 0.0 * absent), (alike, absent >= 0))
            )
            sizes = torch.bincount(event)
            column = ranges(torch.zeros_like(sizes), sizes)[1]
            # Among equal candidates the event takes any place, so that `argmax` does not favour it.
            count = torch.bincount(event[alike])
            observed = column[alike][offsets(count)[:-1] + rows.event.cpu() * 7919 % count]
            table = row.new_zeros(len(own), int(sizes.max())).index_put_((event, column), row)
            log_weight = weight.new_zeros(table.shape).index_put_((event, column), weight).log()
        device = self._log_rate.device
        return table.to(device), log_weight.to(device), observed.to(device)


def _equal(rows: Rows, one: Tensor, other: Tensor) -> Tensor:
    """Tell whether pairs of rows have the same features. Rounding can keep equal ones apart."""
    same = torch.ones_like(one, dtype=torch.bool)
    for features, _, pattern in rows.patterns:
        features, pattern = features.cpu(), pattern.cpu()
        same &= torch.isclose(features[pattern[one]], features[pattern[other]], 1e-7, 1e-12).all(1)
    return same

"""Define the block, a batch whose risk sets are reduced to distinct rows and runs of strata."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrem.core.batch import Batch, Candidates, Listing
from torchrem.core.patterns import Patterns, distinct_rows
from torchrem.core.subsets import SubsetSums
from torchrem.design.blocks.sums import Cover, RiskSetSums, within_exp
from torchrem.history.history import History
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import LOG2_E, ranges, true_indices


@dataclass(frozen=True, kw_only=True)
class Block(Batch):
    """Store risk sets as *runs*, each of which puts one row into some consecutive strata.

    Attributes:
        patterns: the rows' features, for each of the network's families.
        step: (strata,) the history's step.
        run_row, run_first, run_stop: (runs,) the row, and its strata [first, stop).
        run_weight, run_kind: (runs,) as a listing's members have them.
    """

    patterns: list[Patterns]
    step: Tensor
    run_row: Tensor
    run_first: Tensor
    run_stop: Tensor
    run_weight: Tensor | None = None
    run_kind: Tensor | None = None

    @classmethod
    def of(
        cls,
        network: IntensityNetwork,
        history: History,
        step: Tensor,
        candidates: Candidates,
        listing: Listing,
    ) -> "Block":
        """Read the features of a plain listing's candidates, and merge its equal rows."""
        patterns = [family.patterns(history, candidates) for family in network.families]
        row, patterns = distinct_rows(patterns)
        return cls(
            **listing.shared_fields() | {"event_row": row[listing.event_row]},
            patterns=patterns,
            step=step,
            run_row=row[listing.member_row],
            run_first=listing.member_stratum,
            run_stop=listing.member_stratum + 1,
            run_weight=listing.member_weight,
            run_kind=listing.member_kind,
        )

    @property
    def rows(self) -> int:
        """Return the number of distinct rows."""
        return len(self.patterns[0].pattern)

    def listing(self, start: int = 0, stop: int | None = None) -> Listing:
        """Write the runs out again in the strata [start, stop). The rows stay the block's."""
        stop = len(self.step) if stop is None else stop
        inside = true_indices((self.run_first < stop) & (self.run_stop > start))
        first, last = (x[inside].clamp(start, stop) for x in (self.run_first, self.run_stop))
        run, stratum = ranges(first, last)
        run = inside.index_select(0, run)
        seen = true_indices((self.event_stratum >= start) & (self.event_stratum < stop))
        return Listing(
            sequence=self.sequence[start:stop],
            opens=self.opens[start:stop],
            closes=self.closes[start:stop],
            event=self.event[seen],
            event_stratum=self.event_stratum[seen] - start,
            event_row=self.event_row[seen],
            member_stratum=stratum - start,
            member_row=self.run_row.index_select(0, run),
            member_weight=None if self.run_weight is None else self.run_weight[run],
            member_kind=None if self.run_kind is None else self.run_kind[run],
        )

    def cover(self) -> Cover:
        """Lay the runs on a tree over the strata."""
        runs = self.run_row, self.run_first, self.run_stop, self.run_weight
        return Cover.of(*runs, len(self.step), self.rows)

    @cached_property
    def _sums(self) -> RiskSetSums:
        return RiskSetSums.of([self.cover()], [torch.arange(self.rows)], self.rows, transpose=False)

    def total(self, values: Tensor) -> Tensor:
        return self._sums.total(values)

    def log_total(self, log_rate: Tensor) -> Tensor:
        total = self.total((log_rate * LOG2_E).exp2_()).log_()
        return total if within_exp(total) else self._sums.log_total(log_rate)

    @cached_property
    def subsets(self) -> SubsetSums | None:
        return self.listing().subsets if bool((self.counts > 1).any()) else None

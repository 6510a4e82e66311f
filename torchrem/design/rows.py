"""Merge blocks into one batch of distinct rows, in which the weights are still free."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.core.batch import Batch, Strata
from torchrem.core.intensity import log_rates
from torchrem.core.observations import Observation, Poisson, Subset
from torchrem.core.patterns import Patterns, distinct, distinct_rows
from torchrem.core.subsets import Group, SubsetSums
from torchrem.design.blocks.block import Block
from torchrem.design.blocks.sums import Cover, RiskSetSums
from torchrem.design.plan import Plan
from torchrem.errors import ModelError
from torchrem.progress import counting
from torchrem.statistics.base import has_weights
from torchrem.statistics.network import Family, IntensityNetwork, split_effects
from torchrem.tensors import on_host

CHUNK = 1 << 16  # patterns for one call of a statistic's `forward`


@dataclass(frozen=True, kw_only=True)
class Rows(Batch):
    """Hold one factor's distinct rows in some blocks.

    Attributes:
        patterns: the rows' features, for each of the network's families.
        sums: takes the risk sets' totals. It is None under `Poisson`, whose strata can be merged:
            each row is then a stratum of its own, with all its time at risk.
        settled: whether the families with weights have their columns in place of their features.
    """

    patterns: list[Patterns]
    observation: Observation
    sequences: int
    sums: RiskSetSums | None = None
    subsets: SubsetSums | None = None
    settled: bool = False

    @property
    def row_sequence(self) -> Tensor:
        """Return each row's sequence, (rows,)."""
        return self.patterns[0].sequence[self.patterns[0].pattern]

    def columns_of(self, network: IntensityNetwork, place: int) -> Tensor:
        """Return a family's columns at each of its patterns, (patterns, columns)."""
        family, features = network.families[place], self.patterns[place].features
        if self.settled and has_weights(*family.statistics):
            return features[:, : len(family.columns)].clone()
        return _columns(family, features)

    def offset_of(self, network: IntensityNetwork, place: int) -> Tensor | None:
        """Return a family's offset at each of its patterns, if it has one."""
        family, features = network.families[place], self.patterns[place].features
        if self.settled and has_weights(*family.statistics):
            return features[:, -1] if features.shape[1] > len(family.columns) else None
        return family.offset(features)

    def total(self, values: Tensor) -> Tensor:
        return values if self.sums is None else self.sums.differentiable_total(values)

    def log_total(self, log_rate: Tensor) -> Tensor:
        return log_rate if self.sums is None else self.sums.log_total(log_rate)

    def log_rates(self, network: IntensityNetwork, beta: Tensor) -> Tensor:
        """Return (rows, draws), differentiable in the weights and in beta."""
        return log_rates(network.columns(self.patterns), beta)

    def log_likelihood(self, log_rate: Tensor) -> Tensor:
        """Return (draws, sequences) from the rows' log rates."""
        return self.observation.log_likelihood(log_rate, self, self.sequences)

    def to(self, device: torch.device, dtype: torch.dtype) -> Rows:
        """Move to a device, with rates in `dtype`. Times and sequences' sums stay in float64."""
        return replace(
            self,
            **{name: value.to(device) for name, value in self.shared_fields().items()},
            patterns=[
                Patterns(features.to(device, dtype), sequence.to(device), pattern.to(device))
                for features, sequence, pattern in self.patterns
            ],
            sums=self.sums and self.sums.to(device, dtype),
            subsets=self.subsets and self.subsets.to(device, dtype),
        )


def log_likelihood_of(
    networks: Sequence[IntensityNetwork], rows: Sequence[Rows], beta: Tensor
) -> Tensor:
    """Add up the factors, each on its rows: (draws, sequences, terms) -> (draws, sequences)."""
    parts = zip(rows, networks, split_effects(networks, beta), strict=True)
    return torch.stack([own.log_likelihood(own.log_rates(one, b)) for own, one, b in parts]).sum(0)


def require_finite(family: Family, values: Tensor, widths: Sequence[int]) -> None:
    """Refuse a statistic that gives NaN or infinity for a pair at risk."""
    for statistic, piece in zip(family.statistics, values.split(list(widths), 1), strict=True):
        if not bool(piece.isfinite().all()):
            raise ModelError(f"{statistic.label} is NaN or infinite for some pair at risk.")


class _Reduced(NamedTuple):
    """Hold what is kept of a block once its runs have been summed, into times or a `cover`."""

    rows: Rows
    cover: Cover | None

    def size(self) -> int:
        """Return the bytes that it will take at the peak of merging and compiling."""
        rows, entries = self.rows, 0 if self.cover is None else len(self.cover.row)
        entries += sum(group.row.numel() for group in (rows.subsets.groups if rows.subsets else ()))
        features = sum(found.features.numel() for found in rows.patterns)
        return 40 * features + 100 * len(rows.patterns[0].pattern) + 70 * entries


def gather(plan: Plan, blocks: Iterable[int] | None = None, settled: bool = False) -> Rows:
    """Build the plan's blocks, or just those numbered, and merge their rows.

    If the weights are `settled`, a family that has any keeps its columns and not its features.
    """
    indices = list(range(len(plan)) if blocks is None else blocks)
    with on_host(), counting("design", len(indices), "block") as advance:
        # A few blocks, spread through the data, tell the size of the whole.
        sample = indices[len(indices) // 6 :: max(1, len(indices) // 3)]

        def build(index: int) -> _Reduced:
            part = _reduce(plan, plan[index], settled=settled)
            advance(1)
            return part

        done = {index: build(index) for index in sample}
        share = sum(plan.costs[i] for i in sample) / max(1, sum(plan.costs[i] for i in indices))
        plan.require(sum(part.size() for part in done.values()) / max(share, 1e-12))
        parts = [done.pop(i) if i in done else build(i) for i in indices]
        rows = _merge(parts) if parts else _empty(plan)
    pairs = zip(rows.patterns, plan.network.families, strict=True)
    plan.require(32 * max(len(found.sequence) * len(one.columns) for found, one in pairs))
    return rows


def with_strata(plan: Plan, parts: Sequence[Strata], seed: int) -> tuple[Rows, Tensor]:
    """Build the rows of some strata, and keep those apart, so that each event can be scored.

    Also returns, for each stratum of the rows, its place among all those that were given.
    """
    reduced, places, before = [], [torch.zeros(0, dtype=torch.int64)], 0
    for number, strata in enumerate(parts):
        block = plan.source.block(strata, 1009 * seed + number)
        reduced.append(_reduce(plan, block, merge_strata=False))
        plan.require(sum(part.size() for part in reduced))
        # Under a clock, controls make strata of their own, at the steps of those that were given.
        as_given = block.opens is strata.opens
        place = (
            torch.arange(len(strata)) if as_given else torch.searchsorted(strata.step, block.step)
        )
        places.append(before + place)
        before += len(strata)
    return _merge(reduced) if reduced else _empty(plan), torch.cat(places)


def _reduce(plan: Plan, block: Block, merge_strata: bool = True, settled: bool = False) -> _Reduced:
    patterns, observation = [], plan.source.observation
    families = zip(plan.network.families, block.patterns, strict=True)
    for family, (features, sequence, taken) in families:
        used = torch.zeros(len(sequence), dtype=torch.bool).index_fill_(0, taken, True)
        patterns.append(Patterns(features[used], sequence[used], (used.cumsum(0) - 1)[taken].int()))
        require_finite(family, patterns[-1].features, family.widths)
        if settled and has_weights(*family.statistics):
            patterns[-1] = patterns[-1]._replace(features=_settled(family, patterns[-1].features))
    rows = Rows(
        **block.shared_fields(),
        patterns=patterns,
        observation=observation,
        sequences=plan.sequences,
        settled=settled,
        subsets=block.subsets if isinstance(observation, Subset) else None,
    )
    if type(observation) is not Poisson or not merge_strata:
        return _Reduced(rows, block.cover())
    length = block.closes.index_select(0, block.run_stop - 1)
    length -= block.opens.index_select(0, block.run_first)
    exposure = torch.bincount(block.run_row, length, minlength=block.rows).double()
    return _Reduced(replace(rows, closes=exposure), None)


def _columns(family: Family, features: Tensor) -> Tensor:
    return torch.cat([family(part) for part in features.split(CHUNK)])


@torch.no_grad()
def _settled(family: Family, features: Tensor) -> Tensor:
    """Return the family's columns, followed by its offset if it has one."""
    columns, offset = _columns(family, features), family.offset(features)
    return columns if offset is None else torch.column_stack([columns, offset])


def _merge(parts: list[_Reduced]) -> Rows:
    each = [part.rows for part in parts]
    row, patterns = _merged_patterns([rows.patterns for rows in each])
    renumber = list(row.split([len(rows.patterns[0].pattern) for rows in each]))
    event = torch.cat([rows.event for rows in each])
    event_row = torch.cat([new[rows.event_row] for rows, new in zip(each, renumber, strict=True)])
    merged = replace(each[0], patterns=patterns, event=event, event_row=event_row)
    closes, count = torch.cat([rows.closes for rows in each]), len(patterns[0].pattern)
    if parts[0].cover is None:
        exposure = torch.bincount(row, closes, minlength=count).double()
        opens, sequence = exposure.new_zeros(()).expand(count), merged.row_sequence
        return replace(
            merged, sequence=sequence, opens=opens, closes=exposure, event_stratum=event_row
        )
    strata, groups, before = [], list[Group](), 0
    for rows, new in zip(each, renumber, strict=True):
        strata.append(rows.event_stratum + before)
        groups += rows.subsets.renumbered(before, new) if rows.subsets else ()
        before += len(rows.sequence)
    return replace(
        merged,
        sequence=torch.cat([rows.sequence for rows in each]),
        opens=torch.cat([rows.opens for rows in each]),
        closes=closes,
        event_stratum=torch.cat(strata),
        sums=RiskSetSums.of([part.cover for part in parts if part.cover], renumber, count),
        subsets=SubsetSums(tuple(groups)) if groups else None,
    )


def _merged_patterns(blocks: list[list[Patterns]]) -> tuple[Tensor, list[Patterns]]:
    """Merge the blocks' equal rows. Returns the new number of every row, and the patterns."""
    if len(blocks) == 1:
        patterns = [some._replace(pattern=some.pattern.long()) for some in blocks[0]]
        return torch.arange(len(patterns[0].pattern)), patterns
    patterns = []
    for family in zip(*blocks, strict=True):
        features, sequences, taken = zip(*family, strict=True)
        found = distinct(torch.cat(sequences), [torch.cat(features)])
        numbers = found.pattern.split([len(own) for own in sequences])
        pattern = torch.cat([new[own] for new, own in zip(numbers, taken, strict=True)])
        patterns.append(found._replace(pattern=pattern))
    return distinct_rows(patterns)


def _empty(plan: Plan) -> Rows:
    """Return the rows of data that have no strata, as when there are no events to score."""
    none, never = torch.zeros(0, dtype=torch.int64), torch.zeros(0, dtype=torch.float64)
    widths = (sum(family.widths) for family in plan.network.families)
    return Rows(
        **dict.fromkeys(("sequence", "event", "event_stratum", "event_row"), none),  # type: ignore[arg-type]
        opens=never,
        closes=never,
        patterns=[Patterns(never.new_zeros(0, width), none, none) for width in widths],
        observation=Poisson(),
        sequences=plan.sequences,
    )

"""Lay the core's listing out in tiles, for a design whose rows seldom repeat."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchrem.core.batch import Listing, Strata
from torchrem.core.observations import Categorical, Poisson, Subset
from torchrem.design.blocks.sweep import Sweep
from torchrem.design.controls.sample import Controls
from torchrem.design.factoring import Compressed, large_means
from torchrem.design.plan import Plan
from torchrem.design.spread import ColumnSummary
from torchrem.design.tiles import Slab, Tiled
from torchrem.progress import tracked
from torchrem.tensors import batches, offsets, on_host, ranges, sum_by, true_indices

LEAST_ROWS, SAMPLE_ROWS, SLAB_ROWS, TILE_ROWS = 1 << 17, 1 << 14, 1 << 17, 1 << 10
MOST_TERMS = 32
LEAST_DISTINCT = 0.25  # patterns for each row
SAME_SIZE, GROWTH = 16, 1.25  # Larger strata share a slab with those up to that many times smaller.


def suits_tiles(plan: Plan) -> bool:
    """Tell from a sample whether so few rows repeat that tiles are the better design."""
    source, network = plan.source, plan.network
    known = type(source.observation) in (Poisson, Categorical, Subset)
    if not known or isinstance(source, Controls) or plan.history.data.sets:
        return False
    if not 0 < len(network.terms) <= MOST_TERMS or 2 * sum(plan.costs) < LEAST_ROWS:
        return False
    if isinstance(source, Sweep) and all(one.hint is not None for one in network.families):
        return False
    with on_host():
        sizes = source.risk_set.sizes(plan.history, source.strata)
        if not LEAST_ROWS <= int(sizes.sum()) <= 2 * sum(plan.costs):
            return False  # The hints spare most of the rows.
        middle = len(sizes) // 2
        sample = source.strata[middle : middle + batches(sizes[middle:], SAMPLE_ROWS)[0][1]]
        candidates, _ = source.risk_set.listing(plan.history, sample)
        patterns = (
            len(one.patterns(plan.history, candidates).sequence) for one in network.families
        )
        return sum(patterns) >= LEAST_DISTINCT * len(candidates.step)


@torch.no_grad()
def tiled(plan: Plan) -> Compressed | None:
    """Build the kernel. Return None if a number is not finite, which the sparse design explains."""
    with on_host():
        strata, terms = plan.source.strata, len(plan.network.terms)
        sizes = plan.source.risk_set.sizes(plan.history, strata)
        plan.require(8 * (terms + 1) * int(sizes.sum()))
        builder, bounds = _Builder(plan), batches(sizes, SLAB_ROWS)
        if not all(builder.add(strata[a:b]) for a, b in tracked(bounds, "design", len(bounds))):
            return None
        kernel = Tiled(builder.observed, builder.magnitude, builder.constant, tuple(builder.slabs))
        summary = ColumnSummary.merged(builder.summaries)
        return Compressed(kernel, summary, builder.events, builder.time_at_risk, None)


class _Builder:
    """Collect the slabs of one stretch of strata after another, and the sums for each sequence."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.timed = plan, plan.source.observation.timed
        shape = plan.sequences, len(plan.network.terms)
        self.observed, self.magnitude = torch.zeros(2, *shape, dtype=torch.float64)
        self.constant, self.events, self.time_at_risk = self.observed.new_zeros(3, shape[0])
        self.slabs: list[Slab] = []
        self.summaries: list[ColumnSummary] = []

    def add(self, strata: Strata) -> bool:
        """Add these strata, and tell whether all their numbers are finite."""
        listing, columns, offset = self._read(strata)
        members, sequences = len(listing.member_row), self.plan.sequences
        stratum = torch.cat([listing.member_stratum, listing.event_stratum])
        sequence = listing.sequence.index_select(0, stratum)
        owner, weights = sequence[members:], columns.new_zeros(2, len(columns))
        events = torch.bincount(owner, minlength=sequences).double()
        if not self.timed:  # A constant cancels from a normalised rate, and would strain exp.
            means = sum_by(offset[members:, None], owner, sequences)[:, 0] / events.clamp(min=1)
            offset = offset - means.index_select(0, sequence)
        share = listing.exposure if self.timed else listing.counts.double()
        factor, share = offset[:members].exp(), share.index_select(0, listing.member_stratum)
        weights[0, members:], weights[1, :members] = 1, (share * factor).where(share > 0, 0.0)
        if not math.isfinite(columns.sum() + offset.sum() + weights.sum()):
            return False
        self.summaries.append(ColumnSummary.of(columns, weights))
        if not self.timed:
            means = large_means(sum_by(columns[members:], owner, sequences), events)
            columns = columns - means.index_select(0, sequence) if means.any() else columns
        self.observed.index_add_(0, owner, columns[members:])
        self.constant.index_add_(0, owner, offset[members:])
        self.events += events
        self.time_at_risk += torch.bincount(sequence, weights[1], minlength=sequences)
        weight = weights[1, :members] if self.timed else factor
        for slab in _slabs(listing, columns, weight, self.timed):
            largest = slab.columns.abs().amax(1)
            place = slab.sequence[:, None].expand_as(largest)
            self.magnitude.scatter_reduce_(0, place, largest, "amax")
            self.slabs.append(slab)
        return True

    def _read(self, strata: Strata) -> tuple[Listing, Tensor, Tensor]:
        """Return the listing, and the columns and offsets of its members and then its events."""
        network, history, source = self.plan.network, self.plan.history, self.plan.source
        # A sweep spares a costly term the rows where that stands still.
        if isinstance(source, Sweep) and not network.lists_quickest:
            block = source.block(strata, 0)
            listing, families = block.listing(), network.columns(block.patterns)
            stratum, order = listing.member_stratum.int().sort(stable=True)
            rows = listing.member_row.index_select(0, order)
            listing = replace(listing, member_stratum=stratum.long(), member_row=rows)
        else:
            candidates, listing = source.risk_set.listing(history, strata)
            families = network.evaluate(history, candidates)
        rows = torch.cat([listing.member_row, listing.event_row])
        columns = torch.empty(len(rows), len(network.terms), dtype=torch.float64)
        offset = columns.new_zeros(len(rows))
        for family, found in zip(network.families, families, strict=True):
            found = found if found.pattern is None else found.at(rows)
            for place, basis in family.walks() if self.plan.options.walks else ():
                found.values[:, place] = found.values[:, place] @ basis
            columns[:, family.columns] = found.values
            offset += 0.0 if found.offset is None else found.offset
        return listing, columns, offset


def _slabs(listing: Listing, columns: Tensor, weight: Tensor, timed: bool) -> Iterator[Slab]:
    """Put strata of like sizes together. Under a clock each row is as good as a stratum."""
    if timed:
        row = true_indices(weight > 0)
        sequence = listing.sequence[listing.member_stratum[row]]
        yield from [_slab(columns, weight, sequence, row, row + 1, None)] if len(row) else []
        return
    first = offsets(torch.bincount(listing.member_stratum, minlength=len(listing.sequence)))
    size, count = first.diff(), listing.counts.double()
    steps = (size.clamp(min=1) / SAME_SIZE).log().div(math.log(GROWTH)).ceil().long()
    group = size.where(size <= SAME_SIZE, SAME_SIZE + steps) * (count > 0)
    for own in (true_indices(group == one) for one in group.unique().tolist() if one):
        bounds = first[own], first[own + 1]
        yield _slab(columns, weight, listing.sequence[own], *bounds, count[own])


def _slab(
    columns: Tensor,
    weight: Tensor,
    sequence: Tensor,
    low: Tensor,
    high: Tensor,
    count: Tensor | None,
) -> Slab:
    """Lay out the strata whose rows are [low, high), in tiles that need little padding."""
    owners, each = sequence.unique_consecutive(return_counts=True)
    members = int((high - low).max())
    width = max(1, min(TILE_ROWS // members, len(sequence) // len(owners) // 8))
    tiles = (each + width - 1) // width
    first = width * offsets(tiles)[:-1]
    place = ranges(first, first + each)[1]
    stratum, row = ranges(low, high)
    slot = (place * members - low).index_select(0, stratum) + row
    shape = int(tiles.sum()), width, members
    source = torch.zeros(math.prod(shape), dtype=torch.int64).index_copy_(0, slot, row)
    used = torch.zeros(len(source), dtype=torch.bool).index_fill_(0, slot, True)
    laid = columns.index_select(0, source).index_fill_(0, true_indices(~used), 0.0)
    weights, counts = weight.index_select(0, source).mul_(used).view(*shape, 1), weight[:0]
    if count is not None:
        counts = count.new_zeros(shape[0] * width).index_copy_(0, place, count).view(-1, width, 1)
        weights[:, :, 0] += counts == 0  # A stratum of padding must have a total above 0.
    else:
        weights = weights.view(shape[0], 1, width, 1)
    return Slab(
        laid.view(shape[0], width * members, -1), weights, counts, owners.repeat_interleave(tiles)
    )

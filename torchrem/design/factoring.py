"""Build a kernel from distinct rows, by splitting each row into the patterns of two sides."""

from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.core.observations import Categorical, Subset
from torchrem.core.patterns import distinct_tuples
from torchrem.design.cells import Cells
from torchrem.design.controls.sample import CaseControl
from torchrem.design.kernels import Autograd, Hazard, Kernel, Normaliser, SetNormaliser
from torchrem.design.rows import Rows, require_finite
from torchrem.design.sparse import Sparse, csr, selection
from torchrem.design.spread import ColumnSummary
from torchrem.errors import ModelError
from torchrem.statistics.fixed.lookups import lookups_in
from torchrem.statistics.network import IntensityNetwork, LookupFamily
from torchrem.tensors import offsets, ranges


class Compressed(NamedTuple):
    """Hold one factor's kernel, with its `events` and their `time_at_risk`, (sequences,) each."""

    kernel: Kernel
    summary: ColumnSummary
    events: Tensor
    time_at_risk: Tensor
    cells: Cells | None


class _Columns:
    """Hold a family's columns at each of its patterns, as the entries that are not zero."""

    def __init__(
        self, network: IntensityNetwork, rows: Rows, family: int, risk: Tensor, walks: bool
    ) -> None:
        found, source = rows.patterns[family], network.families[family]
        sequences, self.sequence = rows.sequences, found.sequence
        dense = rows.columns_of(network, family)
        if not bool(dense.isfinite().all()):
            require_finite(source, dense, source.counts)
        for place, basis in source.walks() if walks else ():
            dense[:, place] = dense[:, place] @ basis
        seen = torch.bincount(found.pattern[rows.event_row], minlength=len(dense)).double()
        at_risk = torch.bincount(found.pattern, risk, minlength=len(dense))
        self.summary = ColumnSummary.of(dense, torch.stack([seen, at_risk]))
        blank = dense.new_zeros(sequences, dense.shape[1])
        if not rows.observation.timed:
            count = seen.new_zeros(sequences).index_add(0, found.sequence, seen)
            sums = blank.index_add(0, found.sequence, seen[:, None] * dense)
            dense = dense - large_means(sums, count)[found.sequence]
        at = seen.nonzero()[:, 0]
        self.observed = blank.index_add(0, found.sequence[at], seen[at, None] * dense[at])
        pattern, column = dense.nonzero().unbind(1)
        self.value = dense[pattern, column]
        self.first = offsets(torch.bincount(pattern, minlength=len(dense)))
        term = torch.tensor(source.columns).long()[column]
        self.column = found.sequence[pattern] * len(network.terms) + term


def large_means(sums: Tensor, events: Tensor) -> Tensor:
    """Return each sequence's means of the columns over its events, or 0 where they are small.

    A constant cancels from a normalised rate. Taking out a large one keeps exp in range.
    """
    means = sums / events.clamp(min=1)[:, None]
    return means.where(means.abs() > 8, 0.0)


def _stratum_weights(rows: Rows) -> Tensor:
    """Return how much each stratum's risk set counts: its time at risk, or its number of events."""
    if rows.observation.timed:
        return rows.exposure
    return (rows.counts if rows.subsets is None else rows.counts.clamp(max=1)).double()


def _share_of_risk(rows: Rows) -> Tensor:
    """Return how much of the risk sets each row stands for, (rows,)."""
    weight = _stratum_weights(rows)
    return weight if rows.sums is None else rows.sums.to_rows(weight[:, None])[:, 0]


def _absorbed(rows: Rows, offset: Tensor) -> tuple[Rows, Tensor]:
    """Take each row's offset into its share of the risk, and into a constant (sequences,)."""
    sequence = rows.row_sequence
    owner = sequence[rows.event_row]

    def of_events(values: Tensor) -> Tensor:
        return torch.bincount(owner, values[rows.event_row], minlength=rows.sequences).double()

    if not rows.observation.timed:
        # A constant cancels from a normalised rate. Taking one out keeps exp in range.
        offset = offset - (of_events(offset) / of_events(offset**0).clamp(min=1))[sequence]
    weight = offset.where(_share_of_risk(rows) > 0, 0.0).exp()
    if not bool(weight.isfinite().all()):
        raise ModelError(
            "An offset multiplies some rate by more than exp(700). It is on the scale of the "
            "log rate: use log1p inside it, or a smaller effect."
        )
    if rows.sums is None:
        return replace(rows, closes=rows.exposure * weight), of_events(offset)
    subsets = rows.subsets and rows.subsets.shifted(offset)
    return replace(rows, sums=rows.sums.weighted(weight), subsets=subsets), of_events(offset)


def _is_written_out(rows: Rows) -> bool:
    """Tell whether a kernel has this observation's derivatives. None has sets with types."""
    if rows.subsets is not None and len(rows.subsets.stratum.unique()) < len(rows.subsets.stratum):
        return False
    return rows.sums is None or type(rows.observation) in (CaseControl, Categorical, Subset)


@torch.no_grad()
def compress(network: IntensityNetwork, given: Rows, walks: bool, with_cells: bool) -> Compressed:
    """Build the kernel of these rows, at the statistics' present weights."""
    sequences, terms = given.sequences, len(network.terms)
    looked_up = [f for f, one in enumerate(network.families) if isinstance(one, LookupFamily)]
    free = looked_up[0] if looked_up and with_cells else None  # the family whose patterns are cells
    parts = [
        offset[found.pattern]
        for f, found in enumerate(given.patterns)
        if f != free and (offset := given.offset_of(network, f)) is not None
    ]
    offset = torch.stack(parts).sum(0) if parts else None
    zeros = torch.zeros(sequences, dtype=torch.float64)
    rows, constant = (given, zeros) if offset is None else _absorbed(given, offset)
    risk, row_sequence = _share_of_risk(rows), rows.row_sequence
    events = torch.bincount(row_sequence[rows.event_row], minlength=sequences).double()
    cells = None if free is None else _cells(network, rows, free)
    totals = events, zeros.index_add(0, row_sequence, risk), cells
    families = [_Columns(network, rows, f, risk, walks) for f in range(len(network.families))]
    order = (
        torch.tensor([p for family in network.families for p in family.columns]).long().argsort()
    )
    summary = ColumnSummary.beside([columns.summary for columns in families])
    summary = ColumnSummary(*(field[..., order] for field in summary))
    observed = torch.zeros(sequences, terms, dtype=torch.float64)
    for family, columns in zip(network.families, families, strict=True):
        observed[:, family.columns] = columns.observed

    index = torch.stack([found.pattern for found in rows.patterns])
    index = index[:, risk > 0] if rows.sums is None else index
    row_sequence = families[0].sequence[index[0]]
    sides, entries = [], []
    owners: list[Tensor] = []
    for members, number, tuples in _cheapest_split(index, row_sequence, families, free):
        start = sum(map(len, owners))
        sides.append(number + start)
        owners.append(families[members[0]].sequence[tuples[0]] if members else tuples[0])
        for f, pattern in zip(members, tuples, strict=False):
            first = families[f].first
            which, at = ranges(first[pattern], first[pattern + 1])
            entries.append((which + start, families[f].column[at], families[f].value[at]))
    owner = torch.cat(owners)
    pattern, column, value = (torch.cat(part) for part in zip(*entries, strict=True))
    del entries, families
    magnitude = torch.zeros(sequences * terms, dtype=torch.float64)
    magnitude.scatter_reduce_(0, column, value.abs(), "amax")
    matrix = Sparse.of(pattern, column, value, (len(owner), sequences * terms))
    common = observed, magnitude.view(sequences, terms), constant, matrix

    if rows.sums is None:
        time = risk[risk > 0].repeat(2)
        exposure = csr(torch.cat(sides), torch.cat(sides[::-1]), time, (len(owner),) * 2)
        # Either side's hazards add up to the total, so take the one with fewer patterns.
        each_side = torch.arange(len(owner)).split(list(map(len, owners)))
        few = min(each_side, key=len)
        total = Sparse.of(owner[few], few, torch.ones(len(few)), (sequences, len(owner)))
        return Compressed(Hazard(*common, total, Sparse(exposure, exposure)), summary, *totals)
    count = index.shape[1]
    row = torch.arange(count).repeat_interleave(2)
    side = torch.stack(sides, 1).flatten()
    join = Sparse.of(row, side, torch.ones(2 * count), (count, len(owner)))
    if not _is_written_out(rows):
        with torch.inference_mode(False):  # Autograd cannot use tensors that were made in it.
            batch = deepcopy(replace(given, patterns=[]))
        offset = torch.zeros_like(risk) if offset is None else offset
        identity = selection(torch.arange(sequences), sequences)
        plain = 0 * observed, magnitude.view(sequences, terms), zeros, matrix, identity
        return Compressed(Autograd(*plain, join, batch, offset[:, None]), summary, *totals)
    weight = _stratum_weights(rows)
    weight = weight if rows.subsets is None else weight * (rows.counts == 1)
    by_sequence = selection(rows.sequence, sequences, weight).T
    single = *common, by_sequence, join, rows.sums, weight[:, None], rows.observation.timed
    if rows.subsets is None:
        return Compressed(Normaliser(*single), summary, *totals)
    by_sequence = selection(rows.sequence[rows.subsets.stratum], sequences).T
    return Compressed(SetNormaliser(*single, rows.subsets, by_sequence), summary, *totals)


Side = tuple[list[int], Tensor, Tensor]  # families, each row's pattern, the patterns' tuples


def _cells(network: IntensityNetwork, rows: Rows, family: int) -> Cells:
    found, lookups = rows.patterns[family], lookups_in(network.statistics)
    events = torch.bincount(found.pattern[rows.event_row], minlength=len(found.features)).double()
    return Cells(network.factor, lookups, found.features.long(), events, not _is_written_out(rows))


def _cheapest_split(
    index: Tensor, row_sequence: Tensor, families: list[_Columns], cells: int | None
) -> list[Side]:
    """Set one family against the others, so that the two sides have the fewest patterns.

    The family of the `cells`, if there is one, is the first side, with all its patterns in order.
    """

    def side(members: list[int]) -> Side:
        return members, *distinct_tuples([index[f] for f in members] or [row_sequence])

    everyone = list(range(len(families)))
    if cells is not None:
        first = [cells], index[cells], torch.arange(len(families[cells].sequence))[None]
        return [first, side([f for f in everyone if f != cells])]
    best: list[Side] = []
    for alone in everyone[: 1 if len(everyone) < 3 else None]:
        split = [side([alone]), side([f for f in everyone if f != alone])]
        if not best or sum(s[2].shape[1] for s in split) < sum(s[2].shape[1] for s in best):
            best = split
    return best

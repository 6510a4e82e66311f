"""Splits distinct rows into two factors, and builds a kernel from them."""

import torch
from torch import Tensor

from torchrem.design.blocks.block import distinct_tuples, require_finite
from torchrem.design.kernels import Hazard, Kernel, Normaliser, SetNormaliser
from torchrem.design.rows import Rows
from torchrem.design.sparse import Sparse, csr, selection
from torchrem.design.spread import ColumnSummary
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import offsets, ranges

CHUNK = 1 << 16  # patterns for one call of a statistic's `forward`


class _Columns:
    """A family's columns at each of its patterns, as the entries that are not zero."""

    def __init__(
        self, network: IntensityNetwork, rows: Rows, family: int, risk: Tensor, walks: bool
    ) -> None:
        found, source = rows.patterns[family], network.families[family]
        sequences, self.sequence = len(rows.constant), found.sequence
        with torch.no_grad():
            dense = torch.cat([source(part) for part in found.features.split(CHUNK)])
        if not bool(dense.isfinite().all()):
            require_finite(source, dense, [network.source.count(s) for s in source.statistics])
        for place, basis in source.walks() if walks else ():
            dense[:, place] = dense[:, place] @ basis
        seen = torch.bincount(rows.rows[family], rows.observed, minlength=len(dense)).double()
        at_risk = torch.bincount(rows.rows[family], risk, minlength=len(dense))
        self.summary = ColumnSummary.of(dense, torch.stack([seen, at_risk]))
        blank = dense.new_zeros(sequences, dense.shape[1])
        if not rows.clocked:
            # A constant cancels from a normalised rate. Taking out a large one keeps exp in range.
            count = seen.new_zeros(sequences).index_add(0, found.sequence, seen).clamp(min=1)
            mean = blank.index_add(0, found.sequence, seen[:, None] * dense) / count[:, None]
            dense = dense - torch.where(mean.abs() > 8, mean, 0.0)[found.sequence]
        at = seen.nonzero()[:, 0]
        self.observed = blank.index_add(0, found.sequence[at], seen[at, None] * dense[at])
        pattern, column = dense.nonzero().unbind(1)
        self.value = dense[pattern, column]
        self.first = offsets(torch.bincount(pattern, minlength=len(dense)))
        self.column = (
            found.sequence[pattern] * len(network.terms)
            + torch.tensor(source.columns).long()[column]
        )


def without_offsets(network: IntensityNetwork, rows: Rows) -> Rows:
    """Rows that give the same likelihood from the columns alone."""
    parts = []
    for family, found, index in zip(network.families, rows.patterns, rows.rows, strict=True):
        with torch.no_grad():
            offset = family.offset(found.features)
        parts += [] if offset is None else [offset[index]]
    return rows.absorbing(torch.stack(parts).sum(0)) if parts else rows


def factor(network: IntensityNetwork, rows: Rows, walks: bool) -> tuple[Kernel, ColumnSummary]:
    """The kernel of rows `without_offsets` and a summary of its columns, at present weights."""
    sequences, terms = len(rows.constant), len(network.terms)
    risk = rows.share_of_risk()
    families = [_Columns(network, rows, f, risk, walks) for f in range(len(network.families))]
    order = torch.tensor([p for family in network.families for p in family.columns]).argsort()
    summary = ColumnSummary.beside([columns.summary for columns in families])
    summary = ColumnSummary(*(field[..., order] for field in summary))
    observed = torch.zeros(sequences, terms, dtype=torch.float64)
    for family, columns in zip(network.families, families, strict=True):
        observed[:, family.columns] = columns.observed

    index = rows.rows if rows.exposure is None else rows.rows[:, rows.exposure > 0]
    row_sequence = families[0].sequence[index[0]]
    sides, entries = [], []
    owners: list[Tensor] = []
    for members, number, tuples in _cheapest_split(index, row_sequence, families):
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
    common = (matrix, observed, magnitude.view(sequences, terms), rows.constant)

    if rows.exposure is not None:
        time = rows.exposure[rows.exposure > 0].repeat(2)
        exposure = csr(torch.cat(sides), torch.cat(sides[::-1]), time, (len(owner),) * 2)
        # Either factor's hazards add up to the total, so take the one with fewer patterns.
        few = torch.arange(len(owner)).split(list(map(len, owners)))[
            len(owners[1]) < len(owners[0])
        ]
        total = Sparse.of(owner[few], few, torch.ones(len(few)), (sequences, len(owner)))
        return Hazard(*common, total, Sparse(exposure, exposure)), summary
    assert rows.sums is not None and rows.slot_weight is not None and rows.slot_sequence is not None
    count = index.shape[1]
    row = torch.arange(count).repeat_interleave(2)
    join = Sparse.of(
        row, torch.stack(sides, 1).flatten(), torch.ones(2 * count), (count, len(owner))
    )
    total = selection(rows.slot_sequence, sequences, rows.slot_weight).T
    parts = *common, total, join, rows.sums, rows.slot_weight[:, None], rows.floor
    if rows.sets is None:
        return Normaliser(*parts), summary
    by_sequence = selection(rows.slot_sequence[rows.sets.slot], sequences).T
    return SetNormaliser(*parts, rows.sets, by_sequence), summary


Side = tuple[list[int], Tensor, Tensor]  # families, each row's pattern, the patterns' tuples


def _cheapest_split(index: Tensor, row_sequence: Tensor, families: list[_Columns]) -> list[Side]:
    """Set one family against the others, so that the two sides have the fewest patterns."""

    def side(members: list[int]) -> Side:
        return members, *distinct_tuples([index[f] for f in members] or [row_sequence])

    everyone = list(range(len(families)))
    best: list[Side] = []
    for alone in everyone[: 1 if len(everyone) < 3 else None]:
        split = [side([alone]), side([f for f in everyone if f != alone])]
        if not best or sum(s[2].shape[1] for s in split) < sum(s[2].shape[1] for s in best):
            best = split
    return best

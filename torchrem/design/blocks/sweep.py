"""Build blocks over the whole risk set, evaluating each statistic only where it can change."""

import numpy as np
import torch
from torch import Tensor

from torchrem.core.batch import Strata
from torchrem.core.patterns import distinct_rows
from torchrem.design.blocks.block import Block
from torchrem.design.blocks.candidates import CandidateTable
from torchrem.design.blocks.changes import Changes
from torchrem.design.blocks.source import Source
from torchrem.history.history import History
from torchrem.statistics.base import Change
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import offsets, true_indices


class Sweep(Source):
    """Serve all pairs or all senders. A candidate keeps its row until its hints say otherwise."""

    def __init__(self, network: IntensityNetwork, history: History) -> None:
        super().__init__(network, history)
        self.candidates = CandidateTable(history)
        self.changes = [Changes(f.hint, history, self.candidates) for f in network.families]
        # A pair leaves the risk set when its event starts, and returns when that ends.
        hint = frozenset([Change("AB", ongoing=True)] * history.data.durations)
        self.presence = None if history.steady else Changes(hint, history, self.candidates)
        self.first_step = offsets(torch.bincount(history.steps.sequence))
        # A block starts by evaluating every candidate, which should be a small part of it.
        self.least_budget = 4 * int(self.candidates.first.diff().max())
        self._spent = offsets(1 + torch.stack([changes.cost for changes in self.changes]).sum(0))

    def costs(self, strata: Strata) -> Tensor:
        return self._spent[strata.step + 1].diff(prepend=self._spent[strata.step[:1]])

    def block(self, strata: Strata, number: int) -> Block:
        history, table = self.history, self.candidates
        start, stop = int(strata.step[0]), int(strata.step[-1]) + 1
        numbering = _CellNumbers(self, start, stop)
        patterns, cells = [], []
        for family, changes in zip(self.network.families, self.changes, strict=True):
            cell = numbering.changed(changes)
            found = family.patterns(history, table.at(*numbering.locate(cell)))
            new = (cell & numbering.mask) == 0
            new[1:] |= found.pattern[1:] != found.pattern[:-1]
            keep = true_indices(new)
            patterns.append(found._replace(pattern=found.pattern.index_select(0, keep)))
            cells.append(cell.index_select(0, keep))

        # A run starts wherever any family, or the risk set, takes a new value.
        moving = [] if self.presence is None else [numbering.changed(self.presence)]
        run, own = numbering.merge(cells + moving)
        # A family's pattern stays in force up to the next run that starts at one of its cells.
        taken = [
            found.pattern.index_select(0, starts.cumsum(0).sub_(1))
            for found, starts in zip(patterns, own, strict=False)
        ]
        first, candidate = numbering.locate(run)
        last = numbering.stop.index_select(0, run >> numbering.bits)
        last[:-1] = torch.where(candidate[1:] == candidate[:-1], first[1:], last[:-1])
        event, event_stratum, seen = self.risk_set.happened(history, strata)
        event_cell = numbering.cell(seen.step, table.find(seen))
        event_run = torch.searchsorted(run, event_cell, right=True) - 1

        keep_run = self.risk_set.contains(history, table.at(first, candidate)) if moving else None
        first, last = first - start, last - start
        if len(strata) < stop - start:  # Some steps are no strata, so a run may lie in none.
            stratum = torch.searchsorted(strata.step, torch.arange(start, stop + 1))
            first, last = stratum.index_select(0, first), stratum.index_select(0, last)
            keep_run = last > first if keep_run is None else keep_run & (last > first)
        if keep_run is not None:
            keep = true_indices(keep_run)
            first, last = first.index_select(0, keep), last.index_select(0, keep)
            # An event that starts just as its pair's last one ends has a row, and no run.
            taken = [part.index_select(0, torch.cat([keep, event_run])) for part in taken]
            event_run = len(keep) + torch.arange(len(event))
        patterns = [one._replace(pattern=x) for one, x in zip(patterns, taken, strict=True)]
        row, patterns = distinct_rows(patterns)
        return Block(
            sequence=strata.sequence,
            opens=strata.opens,
            closes=strata.closes,
            event=event,
            event_stratum=event_stratum,
            event_row=row[event_run],
            patterns=patterns,
            step=strata.step,
            run_row=row[: len(first)],
            run_first=first,
            run_stop=last,
        )


class _CellNumbers:
    """Number a block's (step, candidate) cells so that a candidate's steps are consecutive."""

    def __init__(self, sweep: Sweep, start: int, stop: int) -> None:
        self.candidates, self.sequence = sweep.candidates, sweep.history.steps.sequence
        self.steps = torch.arange(start, stop)
        bounds = sweep.first_step.clamp(start, stop)
        self.opening = self.steps == bounds[self.sequence[start:stop]]
        self.base = int(self.candidates.first[self.sequence[start]])
        end = int(self.candidates.first[self.sequence[stop - 1] + 1])
        sequence = self.candidates.sequence[self.base : end]
        self.start, self.stop = bounds[sequence], bounds[sequence + 1]
        self.bits = int(bounds.diff().max() - 1).bit_length()
        self.mask = (1 << self.bits) - 1
        self.size = len(sequence) << self.bits
        self._origin = (torch.arange(len(sequence)) << self.bits) - self.start
        # In a block of one sequence all candidates start at the same step.
        self._alone = bool(self.sequence[start] == self.sequence[stop - 1])
        self._first_origin = -start - (self.base << self.bits)

    def cell(self, step: Tensor, candidate: Tensor) -> Tensor:
        if self._alone:
            return torch.add(step, candidate, alpha=self.mask + 1).add_(self._first_origin)
        return self._origin.index_select(0, candidate - self.base).add_(step)

    def locate(self, cell: Tensor) -> tuple[Tensor, Tensor]:
        local = cell >> self.bits
        if self._alone:
            return (cell & self.mask).add_(self.steps[0]), local.add_(self.base)
        return cell - self._origin.index_select(0, local), local.add_(self.base)

    def all_at(self, flagged: Tensor) -> Tensor:
        """Return every candidate's cell at the flagged steps, and at its first in the block."""
        step = self.steps[flagged[self.steps] | self.opening]
        which, candidate = self.candidates.of(self.sequence[step])
        return self.cell(step.index_select(0, which), candidate)

    def changed(self, changes: Changes) -> Tensor:
        """Return the cells at which something may be new, in order."""
        local = changes.local(int(self.steps[0]), int(self.steps[-1]) + 1)
        return self.union([self.all_at(changes.everywhere), *(self.cell(*at) for at in local)])

    def union(self, cells: list[Tensor]) -> Tensor:
        """Return the distinct cells, in order."""
        if self.size > 32 * sum(map(len, cells)):
            return torch.from_numpy(np.sort(torch.cat(cells).numpy())).unique_consecutive()
        marked = torch.zeros(self.size, dtype=torch.bool)
        for some in cells:
            marked.numpy()[some.numpy()] = True
        return true_indices(marked)

    def merge(self, cells: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """Return the union of up to 8 lists of cells, and for each list which of them it has."""
        if self.size > 32 * sum(map(len, cells)):
            union = self.union(cells)
            # numpy's search takes advantage of sorted queries.
            spots = [union.numpy().searchsorted(some.numpy()) for some in cells]
            marks = _marked(len(union), spots)
        else:
            marks = _marked(self.size, [some.numpy() for some in cells])
            union = true_indices(marks.bool())
            marks = marks.index_select(0, union)
        return union, [(marks >> bit) & 1 for bit in range(len(cells))]


def _marked(size: int, spots: list[np.ndarray]) -> Tensor:
    """Return a byte for each place, with a bit for each list that holds it."""
    marks = np.zeros(size, dtype=np.uint8)
    for bit, some in enumerate(spots):
        marks[some] |= 1 << bit
    return torch.from_numpy(marks)

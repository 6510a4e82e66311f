"""A block's runs written out slot by slot. Where runs are short, that is cheaper than a `Cover`."""

import torch
from torch import Tensor

from torchrem.design.blocks.block import Block
from torchrem.evaluation.prediction.ranks import count_ranks
from torchrem.tensors import ranges

MOST_CELLS = 12  # for each run, and counted once for each event of the fullest slot


class Cells:
    """Every (slot, candidate) of a block, as its slot and its row."""

    def __init__(self, block: Block) -> None:
        self.block, self.slots = block, len(block.slot_step)
        run, self.slot = ranges(block.run_first, block.run_stop)
        self.row = block.run_row.index_select(0, run)

    @staticmethod
    def suit(block: Block) -> bool:
        """Whether the runs are short, and few events share a slot."""
        fullest = int(torch.bincount(block.event_slot, minlength=1).max())
        cells = int((block.run_stop - block.run_first).sum())
        return cells * max(1, fullest) <= MOST_CELLS * len(block.run_row)

    def total(self, rate: Tensor) -> Tensor:
        """(rows, c) -> (slots, c)."""
        each = (column.index_select(0, self.row) for column in rate.T.contiguous())
        return torch.stack([torch.bincount(self.slot, one, self.slots).double() for one in each], 1)

    def ranks(self, eta: Tensor) -> Tensor:
        """(events, 2) higher and tied, from the rows' log rates."""
        slot, own = self.block.event_slot, eta[self.block.event_row]
        rate, out = eta.index_select(0, self.row), eta.new_zeros(len(slot), 2)
        waiting = torch.arange(len(slot))
        while len(waiting):  # one event of each slot at a time
            event = torch.full((self.slots,), -1).scatter_(0, slot[waiting], waiting)
            taken = event[event >= 0]
            level = own[event].masked_fill_(event < 0, torch.inf)
            gap = rate - level.index_select(0, self.slot)
            out[taken] = count_ranks(gap, self.slot, self.slots)[event >= 0]
            waiting = waiting[event[slot[waiting]] != waiting]
        return out

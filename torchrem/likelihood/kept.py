"""Blocks kept from a design, so that scoring the same data need not build them again."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrem.likelihood.blocks import Block

MOST_BYTES = 1 << 28
_LONG = ("rows", "run_row", "run_first", "run_stop")  # the index tensors worth narrowing


class KeptBlocks:
    """One network's blocks on one data set, over the whole risk set: all of them, or none."""

    def __init__(self, budget: int) -> None:
        """`budget` is in bytes. Once the blocks outgrow it, they are let go."""
        self._left = min(budget, MOST_BYTES)
        self._blocks: dict[int, Block] = {}

    def get(self, index: int) -> Block | None:
        block = self._blocks.get(index)
        return block and replace(block, **{name: getattr(block, name).long() for name in _LONG})

    def put(self, index: int, block: Block) -> None:
        if self._left < 0:
            return
        block = replace(block, **{name: _narrow(getattr(block, name)) for name in _LONG})
        parts = (value for holder in (block, *block.patterns) for value in vars(holder).values())
        self._left -= sum(value.nbytes for value in parts if isinstance(value, Tensor))
        self._blocks[index] = block
        if self._left < 0:
            self._blocks.clear()


def _narrow(index: Tensor) -> Tensor:
    largest = int(index.max()) if index.numel() else 0
    return index.to(
        next(t for t in (torch.int16, torch.int32, torch.int64) if largest <= torch.iinfo(t).max)
    )

"""Keep a design's blocks, so that scoring the same data need not build them again."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchrem.design.blocks.block import Block

MOST_BYTES = 1 << 28


class BlockCache:
    """Keep all of one network's blocks on one data set, over the whole risk set, or keep none."""

    def __init__(self, budget: int) -> None:
        """Allow the blocks `budget` bytes. Once they outgrow it, they are let go."""
        self._left = min(budget, MOST_BYTES)
        self._blocks: dict[int, Block] = {}

    def get(self, index: int) -> Block | None:
        return _retyped(self._blocks[index], Tensor.long) if index in self._blocks else None

    def put(self, index: int, block: Block) -> None:
        if self._left < 0:
            return
        block = _retyped(block, _narrow)
        parts = (*vars(block).values(), *(value for some in block.patterns for value in some))
        self._left -= sum(value.nbytes for value in parts if isinstance(value, Tensor))
        self._blocks[index] = block
        if self._left < 0:
            self._blocks.clear()


def _retyped(block: Block, convert: Callable[[Tensor], Tensor]) -> Block:
    """Return the block with its long index tensors converted."""
    row, first, stop = map(convert, (block.run_row, block.run_first, block.run_stop))
    patterns = [some._replace(pattern=convert(some.pattern)) for some in block.patterns]
    return replace(block, patterns=patterns, run_row=row, run_first=first, run_stop=stop)


def _narrow(index: Tensor) -> Tensor:
    largest = int(index.max()) if index.numel() else 0
    return index.short() if largest < 2**15 else index.int() if largest < 2**31 else index

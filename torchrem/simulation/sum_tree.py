"""Keep each sequence's rates under a tree of partial sums, to draw from and to change singly.

A sum is always taken anew from its parts, so no error builds up as rates rise and fall.
"""

import math

import numpy as np

WIDEST = 48


class SumTree:
    """Hold the rates in level 0. Each level is (blocks, width), and a block has one sequence's.

    Attributes:
        totals: (sequences,).
    """

    def __init__(self, sizes: np.ndarray) -> None:
        most = max(2, int(sizes.max()))
        depth = math.ceil(math.log(most) / math.log(WIDEST))
        self._width = width = math.ceil(most ** (1 / depth)) + 1  # the root may be rounded down
        self.totals = np.zeros(len(sizes))
        self._levels, self._places, self._shifts = [], [], []
        for _ in range(depth):
            blocks = np.maximum(1, -(-sizes // width))
            # An item stands at its own number plus its sequence's shift, which makes up the blocks.
            shift = (blocks.cumsum() - blocks) * width - (sizes.cumsum() - sizes)
            self._levels.append(np.zeros((blocks.sum(), width)))
            self._places.append(np.arange(sizes.sum()) + shift.repeat(sizes))
            self._shifts.append(shift)
            sizes = blocks

    def put(self, item: np.ndarray, value: np.ndarray) -> None:
        """Set these rates, which are numbered through all sequences."""
        for level, places in zip(self._levels, self._places, strict=True):
            place = places.take(item)
            level.ravel()[place] = value
            if len(place) > len(level) // 2:
                item, value = np.arange(len(level)), np.einsum("bw->b", level)
                continue
            item = place // self._width
            item = item[np.diff(item, prepend=-1) != 0]
            value = np.einsum("bw->b", level.take(item, 0))
        self.totals[item] = value

    def draw(self, sequence: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Find the item at which each sequence's running sum passes that share of its total."""
        item, rest, rows = sequence, uniform * self.totals[sequence], np.arange(len(sequence))
        for level, shift in zip(self._levels[::-1], self._shifts[::-1], strict=True):
            sums = np.zeros((len(item), self._width + 1))
            np.cumsum(level[item], 1, out=sums[:, 1:])
            rest = np.minimum(rest, np.nextafter(sums[:, -1], 0))
            place = (sums > rest[:, None]).argmax(1) - 1
            rest, item = rest - sums[rows, place], item * self._width + place - shift[sequence]
        return item

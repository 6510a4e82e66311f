"""Represent one process's share of the sequences."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from torchrem.data.events import EventData


class Shard:
    """Act as the only process, which holds every sequence. `Ranks` does so for one of several.

    With several processes, each must call the same methods in the same order.

    Attributes:
        share: the fraction of the sequences that this process holds.
    """

    rank = 0
    size = 1
    share = 1.0

    def divide(self, data: EventData) -> list[int]:
        """Deal the sequences out, and return the places of this process's."""
        return list(range(len(data)))

    def sum(self, value: Tensor) -> Tensor:
        """Return the sum of `value` over all processes, which is the same on each."""
        return value

    def largest(self, *values: float) -> list[float]:
        """Return each number's maximum over all processes."""
        return list(values)

    def each(self, value: Tensor) -> Tensor:
        """Return every process's `value`, stacked along a new first axis."""
        stacked = value.new_zeros(self.size, *value.shape)
        stacked[self.rank] = value
        return self.sum(stacked)

    def gather(self, value: Tensor, axis: int) -> Tensor:
        """Gather a host tensor's sequences along `axis` on rank 0. Other ranks keep their own."""
        return value

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise an error in this block, from any process, on all. Exchange nothing inside it."""
        yield

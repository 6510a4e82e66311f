"""One process's share of the sequences."""

from torch import Tensor


class Shard:
    """The only process, which holds every sequence."""

    rank = 0
    size = 1

    def sum(self, value: Tensor) -> Tensor:
        """The sum of `value` over all processes, the same on each."""
        return value

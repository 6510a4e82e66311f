"""Measure how near two actors are in a large network, by their latest partners alone."""

import torch
from torch import Tensor

from torchrem.history.history import History
from torchrem.history.roster import DENSE_UNITS
from torchrem.history.traces import latest_partners
from torchrem.statistics.base import Statistic
from torchrem.statistics.fixed.counting.ties import ties_of
from torchrem.statistics.fixed.lengths import size_within
from torchrem.statistics.registry import register
from torchrem.tensors import true_indices

LARGEST, BATCH = 64, 1 << 19


@register("circles")
class Circles(Statistic):
    """Count the links between the two actors' circles of latest partners.

    An actor's circle is their `size` latest partners, in either direction, less the pair's two.
    `shared` is log(1 + n) for the members of either circle who have had an event with the other
    actor, and `linked` for the pairs of one from each circle who have had an event. Where like
    meets unlike, as in dating or trade, it is `linked` that foretells a first event.

    Examples:
        >>> values(Circles())["ab"]
        [1.1, 0.0]
    """

    def __init__(self, size: int = 8) -> None:
        super().__init__()
        self.size, self.levels = size_within("size", size, LARGEST), ["shared", "linked"]

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        circles = latest_partners(history, self.size)
        counts = torch.zeros(len(step), 2, dtype=torch.float64)
        for start in range(0, len(step), rows := BATCH // self.size**2):
            at, i, j = (x[start : start + rows] for x in (step, sender, receiver))
            mine, theirs = circles(history, at, i), circles(history, at, j)
            some = true_indices((mine[:, 0] >= 0) & (theirs[:, 0] >= 0))
            i, j, seen = i[some, None], j[some, None], history.steps.seen[at[some], None]
            mine, theirs = mine[some].long(), theirs[some].long()
            mine, theirs = mine.where(mine != j, -1), theirs.where(theirs != i, -1)
            shared = _met(history, j, mine, seen).sum(1) + _met(history, i, theirs, seen).sum(1)
            linked = _met(history, mine[:, :, None], theirs[:, None], seen[:, None]).sum((1, 2))
            counts[start + some] = torch.stack([shared, linked], 1).double()
        return counts.log1p_()

    def unlogged(self, value: Tensor) -> Tensor:
        """Return the count n behind a column's value."""
        return value.expm1()


def _met(history: History, one: Tensor, other: Tensor, seen: Tensor) -> Tensor:
    """Tell whether two different actors have an event below `seen`. -1 is nobody; all broadcast."""
    ties, n, never = ties_of(history, "actor"), history.roster.n_actors, len(history.events)

    def table() -> Tensor:
        since = torch.full((n + 1, n + 1), never, dtype=torch.int32)
        since[ties.code // n + 1, ties.code % n + 1] = ties.since.int()
        return since.fill_diagonal_(never).flatten()

    if n * n <= DENSE_UNITS:
        return history.of_events("first met", table).take((one + 1) * (n + 1) + (other + 1)) < seen
    one, other, seen = torch.broadcast_tensors(one, other, seen)
    real = (one >= 0) & (other >= 0) & (one != other)
    code = one[real] * n + other[real]
    at = torch.searchsorted(ties.code, code).clamp_(max=len(ties.code) - 1)
    return real.masked_scatter(real, (ties.code[at] == code) & (ties.since[at] < seen[real]))

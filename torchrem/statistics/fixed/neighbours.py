"""Measure how near two actors are, by the short walks through everyone's latest partners."""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchrem.history.history import History
from torchrem.history.traces import latest_partners
from torchrem.statistics.base import Statistic
from torchrem.statistics.cases import actor_steps
from torchrem.statistics.fixed.lengths import size_within
from torchrem.statistics.registry import register
from torchrem.tensors import true_indices

LARGEST = 64
CELLS = 1 << 19  # (sender, actor), or steps of walks, that are held at once
UNIT = 0.1  # of a sum, below which its logarithm flattens out


@register("neighbours")
class Neighbours(Statistic):
    """Add up the walks of up to three steps between the two actors, on a log scale.

    Let W_ih be 1 / √r if h is the r-th of i's `size` latest partners, in either direction. The
    columns are log(1 + x / 0.1) for these x: `own` W_ij, `other` W_ji, `reached` (W W)_ij,
    `shared` (W Wᵀ)_ij and `linked` (W W Wᵀ)_ij. The cost does not grow with anyone's degree.

    Examples:
        >>> values(Neighbours())["ab"]
        [2.09, 2.09, 2.09, 2.4, 2.93]
    """

    def __init__(self, size: int = 32) -> None:
        super().__init__()
        self.size = size_within("size", size, LARGEST)
        self.levels = ["own", "other", "reached", "shared", "linked"]

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        case, example = actor_steps(history, step, sender)
        width = int(history.roster.size.max()) + 1
        sums, most = torch.zeros(len(step), 5), max(1, CELLS // max(width, self.size**2))
        for start in range(0, len(example), most):
            some, rows = example[start : start + most], true_indices(case // most == start // most)
            table = self._walks(history, step[some], sender[some], width)
            sums[rows] = self._meet(history, table, case[rows] - start, step[rows], receiver[rows])
        return sums.double().div_(UNIT).add_(1).log_()

    def unlogged(self, value: Tensor) -> Tensor:
        """Return the sum x behind a column's value."""
        return UNIT * value.expm1()

    def _weights(self) -> Tensor:
        return torch.arange(1, self.size + 1, dtype=torch.float32).rsqrt()

    def _walks(self, history: History, step: Tensor, sender: Tensor, width: int) -> Tensor:
        """Return each sender's rows of I, W and W W: (senders, width, 3). Column 0 is nobody's."""
        partners, weight = latest_partners(history, self.size), self._weights()
        before = sender - history.roster.local[sender] - 1
        first = partners(history, step, sender).long()
        which, place = (first >= 0).nonzero().unbind(1)
        second = partners(history, step[which], first[which, place]).long()
        table = weight.new_zeros(len(sender), width, 3)
        table[torch.arange(len(sender)), sender - before, 0] = 1
        table[which, first[which, place] - before[which], 1] = weight[place]
        cell = (second - before[which, None]).clamp_(min=0) + width * which[:, None]
        table.view(-1).index_add_(
            0, 3 * cell.flatten() + 2, (weight[place, None] * weight).flatten()
        )
        table[:, 0] = 0
        return table

    def _meet(
        self, history: History, table: Tensor, case: Tensor, step: Tensor, receiver: Tensor
    ) -> Tensor:
        """Read the senders' walks at each receiver, and at the receiver's partners: (rows, 5)."""
        local, opening = history.roster.local[receiver] + 1, case * table.shape[1]
        cell, table = (
            latest_partners(history, self.size)(history, step, receiver),
            table.view(-1, 3),
        )
        cell.sub_((receiver - local).int()[:, None]).clamp_(min=0).add_(opening.int()[:, None])
        weight = self._weights().expand(cell.shape)
        beyond = embedding_bag(cell, table, mode="sum", per_sample_weights=weight)
        here = table.index_select(0, opening + local)
        return torch.column_stack([here[:, 1], beyond[:, 0], here[:, 2], beyond[:, 1:]])

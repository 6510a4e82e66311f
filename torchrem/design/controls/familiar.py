"""Find the pairs that a sample of the risk set must not miss: the busiest and the latest."""

import torch
from torch import Tensor

from torchrem.history.history import History
from torchrem.tensors import factorize, offsets, ranges, true_indices

REVERSE = 0.5  # what an event counts for the pair that could answer it


class Familiar:
    """Choose the busiest and latest pairs of each sequence, or of each sender, before any step.

    Each event enters its own pair, and the reverse, in its owner's list. The busiest are chosen
    anew whenever that list has grown by about a tenth.

    Attributes:
        size: the most pairs that a step has.
    """

    def __init__(self, history: History, by_sender: bool, busiest: int) -> None:
        self.history = history
        self.latest = max(2, busiest // 4)
        self.size = busiest + self.latest
        roster, events = history.roster, history.events
        ends = torch.stack([events.sender, events.receiver], 1)
        sender, receiver = ends.flatten(), ends.flip(1).flatten()
        entry = true_indices(roster.possible(sender, receiver))
        owner = sender[entry] if by_sender else roster.sequence[sender[entry]]
        owner, order = owner.sort(stable=True)
        entry = entry[order]
        self.stride = len(events) + 1
        self.key = owner * self.stride + entry // 2
        self.first = offsets(torch.bincount(owner, minlength=roster.n_actors))
        self.pair, example = factorize(roster.pair(sender[entry], receiver[entry]))
        self.sender, self.receiver = sender[entry[example]], receiver[entry[example]]

        weight = events.weight.abs()
        weight = 1 + weight / weight.mean().clamp(min=1e-300)
        weight = weight[entry // 2] * torch.where(entry % 2 == 0, 1.0, REVERSE)
        self._rank(owner, owner[example], weight, busiest)

    def _rank(self, owner: Tensor, pair_owner: Tensor, weight: Tensor, busiest: int) -> None:
        """Find each owner's busiest pairs after each length of its list in `grid`."""
        length, grid = self.first.diff(), [0]
        position, order = (torch.arange(len(owner)) - self.first[owner]).sort(stable=True)
        while (following := grid[-1] + 1 + grid[-1] // 10) <= length.max():
            grid.append(following)
        self.grid = torch.tensor(grid)
        total = weight.new_zeros(len(pair_owner))
        cells, pairs = [owner[:0]], [owner[:0]]
        cuts = torch.searchsorted(position, self.grid).tolist()
        for level in range(1, len(grid)):
            new = order[cuts[level - 1] : cuts[level]]
            total.index_add_(0, self.pair[new], weight[new])
            met = true_indices((total > 0) & (length[pair_owner] >= grid[level]))
            met = met[total[met].argsort(descending=True, stable=True)]
            whose, within = pair_owner[met].sort(stable=True)
            top = torch.arange(len(whose)) - torch.searchsorted(whose, whose) < busiest
            cells.append(level * len(length) + whose[top])
            pairs.append(met[within][top])
        self.cell, self.busy = torch.cat(cells), torch.cat(pairs)

    def __call__(self, step: Tensor, sender: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """List (which step, sender, receiver) without repeats, whether or not they are present."""
        steps = self.history.steps
        owner = steps.sequence[step] if sender is None else sender
        first = self.first[owner]
        stop = torch.searchsorted(self.key, owner * self.stride + steps.seen[step])
        level = torch.searchsorted(self.grid, stop - first, right=True) - 1
        cell = level * (len(self.first) - 1) + owner
        one, busy = ranges(*(torch.searchsorted(self.cell, cell, right=r) for r in (False, True)))
        other, entry = ranges(torch.maximum(first, stop - self.latest), stop)
        which, pair = torch.cat([one, other]), torch.cat([self.busy[busy], self.pair[entry]])
        _, distinct = factorize(which * len(self.sender) + pair)
        return which[distinct], self.sender[pair[distinct]], self.receiver[pair[distinct]]

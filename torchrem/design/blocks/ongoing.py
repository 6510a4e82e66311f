"""Blocks of the endings, whose risk set is the events in progress."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.design.blocks.block import Block, kinds, step_bounds
from torchrem.design.blocks.choices import enumerated_block
from torchrem.statistics.history import History
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import batches, ranges, true_indices


class Entries(NamedTuple):
    """Events in progress, step by step: for how long each was watched, and whether it `ends`."""

    span: Tensor
    step: Tensor
    length: Tensor
    ends: Tensor


class Ongoing:
    """A block has some of the events, with a slot for each step of each. Those are few."""

    def __init__(self, network: IntensityNetwork, history: History, budget: int) -> None:
        assert history.timeline.spans is not None
        self.network, self.history, self.spans = network, history, history.timeline.spans
        # An event of no length has just the step at whose end it happens.
        self.first = self.spans.first.minimum(self.spans.stop - 1)
        cost = self.spans.stop - self.first
        self.bounds = batches(cost, budget)
        self.costs = [int(cost[start:stop].sum()) for start, stop in self.bounds]

    def entries(self, index: int) -> Entries:
        """A block's slots."""
        (start, stop), spans = self.bounds[index], self.spans
        which, step = ranges(self.first[start:stop], spans.stop[start:stop])
        span, (opens, closes) = which + start, step_bounds(self.history)
        length = (closes[step] - opens[step]) * (step >= spans.first[span])
        ends = spans.ends[span] & (step == spans.stop[span] - 1)
        keep = true_indices((length > 0) | ends)
        return Entries(span[keep], step[keep], length[keep], ends[keep])

    def who(self, span: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The events' senders, receivers and kinds."""
        kind = self.spans.type[span] if kinds(self.history) > 1 else None
        return self.spans.sender[span], self.spans.receiver[span], kind

    def __call__(self, index: int) -> Block:
        span, step, length, ends = self.entries(index)
        slot, ending, run = torch.arange(len(step)), true_indices(ends), true_indices(length > 0)
        block = enumerated_block(
            self.network, self.history, step, slot, self.who(span), span[ending], ending
        )
        return replace(block, run_row=block.run_row[run], run_first=run, run_stop=run + 1)

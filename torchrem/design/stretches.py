"""Treat consecutive stretches of each sequence as sequences, to follow the scores in time."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrem.core.patterns import Patterns, distinct_tuples
from torchrem.data.events import EventData
from torchrem.design.blocks.block import Block
from torchrem.design.plan import DesignOptions, Plan
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import offsets, ranges


class Stretches(Plan):
    """Cut each sequence into `count` stretches, with as nearly equal events as ties allow."""

    def __init__(
        self, network: IntensityNetwork, data: EventData, options: DesignOptions, count: int
    ) -> None:
        super().__init__(network, data, options)
        steps, outcomes = self.history.steps, self.history.outcomes
        events = torch.bincount(outcomes.sequence, minlength=len(data))
        passed = torch.searchsorted(outcomes.step, torch.arange(len(steps)))
        passed -= offsets(events)[steps.sequence]
        stretch = passed * count // events.clamp(min=1)[steps.sequence]
        self.owner = steps.sequence * count + stretch.clamp(0, count - 1)
        self.sequences = len(data) * count

    def __getitem__(self, index: int) -> Block:
        block = super().__getitem__(index)
        return _divided(block, self.owner[block.step])


def _divided(block: Block, owner: Tensor) -> Block:
    """Cut the runs where the strata's owner changes, and give each owner its own rows."""
    _, part, lengths = owner.unique_consecutive(return_inverse=True, return_counts=True)
    bounds = offsets(lengths)
    run, within = ranges(part[block.run_first], part[block.run_stop - 1] + 1)
    first = block.run_first[run].maximum(bounds[within])
    row = torch.cat([block.run_row[run], block.event_row])
    stratum = torch.cat([first, block.event_stratum])
    number, (old, whose) = distinct_tuples([row, owner[stratum]])
    patterns = []
    for found in block.patterns:
        pattern, (kept, sequence) = distinct_tuples([found.pattern[old], whose])
        patterns.append(Patterns(found.features[kept], sequence, pattern))
    return replace(
        block,
        sequence=owner,
        patterns=patterns,
        run_row=number[: len(run)],
        run_first=first,
        run_stop=block.run_stop[run].minimum(bounds[within + 1]),
        run_weight=None if block.run_weight is None else block.run_weight[run],
        run_kind=None if block.run_kind is None else block.run_kind[run],
        event_row=number[len(run) :],
    )

"""Blocks whose slots list their candidates one by one, as under `choice`."""

import torch
from torch import Tensor

from torchrem.design.blocks.block import Block, distinct_tuples, read_patterns
from torchrem.design.blocks.candidates import Candidates
from torchrem.statistics.history import History
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import batches


def enumerated_block(
    network: IntensityNetwork,
    history: History,
    slot_step: Tensor,
    slot: Tensor,
    candidate: tuple[Tensor, Tensor, Tensor | None],
    event: Tensor,
    event_entry: Tensor,
) -> Block:
    """A block from entries, each a slot and a (sender, receiver, type)."""
    step = slot_step[slot]
    read = [read_patterns(family, history, step, *candidate) for family in network.families]
    row, rows = distinct_tuples([number for number, _ in read])
    patterns = [found for _, found in read]
    where = (event, slot[event_entry], row[event_entry])
    return Block(patterns, rows, row, slot, slot + 1, slot_step, *where)


class Choices:
    """A slot for each event, holding its sender's receivers."""

    def __init__(self, network: IntensityNetwork, history: History, budget: int) -> None:
        self.network, self.history = network, history
        self.candidates = Candidates(history)
        self.owner, self.happened = self.candidates.happened(history.outcomes)
        low, high = self.candidates.span(history.outcomes.sender, None)
        self.bounds = batches(high - low, budget)
        self.costs = [int((high - low)[start:stop].sum()) for start, stop in self.bounds]

    def __call__(self, index: int) -> Block:
        history, candidates = self.history, self.candidates
        start, stop = self.bounds[index]
        step = history.outcomes.step[start:stop]
        slot, candidate = candidates.expand(history.outcomes.sender[start:stop], None)
        keep = candidates.at_risk(history, step[slot], candidate)
        slot, candidate = slot[keep], candidate[keep]
        own = slice(*torch.searchsorted(self.owner, torch.tensor([start, stop])).tolist())
        event, stride = self.owner[own], len(candidates.sender)
        wanted = (event - start) * stride + self.happened[own]
        entry = torch.searchsorted(slot * stride + candidate, wanted)
        who = candidates.sender[candidate], candidates.receiver[candidate]
        listed = (*who, candidates.kind_of(candidate))
        return enumerated_block(self.network, history, step, slot, listed, event, entry)

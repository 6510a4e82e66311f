"""Blocks whose slots list their candidates one by one, as under `choice`."""

import torch
from torch import Tensor

from torchrem.design.blocks.block import Block, distinct_tuples, kinds, read_patterns
from torchrem.statistics.history import History
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import batches, true_indices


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


def choices_of(
    history: History, step: Tensor, sender: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Each sender's candidates at risk, in order: (which sender, the receiver, the kind)."""
    which, receiver = history.roster.receivers(sender)
    kind, count = None, kinds(history)
    if count > 1:
        kind = torch.arange(count).repeat(len(which))
        which, receiver = which.repeat_interleave(count), receiver.repeat_interleave(count)
    if history.steady:
        return which, receiver, kind
    keep = true_indices(history.at_risk(step[which], sender[which], receiver, kind))
    return which[keep], receiver[keep], None if kind is None else kind[keep]


def choice_counts(history: History) -> Tensor:
    """(actors,) at most how many candidates each has as a sender."""
    roster = history.roster
    counts = roster.size[roster.sequence]
    if all(one.pairs is not None for one in history.data):
        counts = torch.bincount(roster.pairs()[0], minlength=roster.n_actors)
    return counts * kinds(history)


class Choices:
    """A slot for each event, holding its sender's receivers. No list of all pairs is made."""

    def __init__(self, network: IntensityNetwork, history: History, budget: int) -> None:
        self.network, self.history = network, history
        cost = choice_counts(history)[history.outcomes.sender]
        self.bounds = batches(cost, budget)
        self.costs = [int(cost[start:stop].sum()) for start, stop in self.bounds]

    def __call__(self, index: int) -> Block:
        history, outcomes, (start, stop) = self.history, self.history.outcomes, self.bounds[index]
        step, sender = outcomes.step[start:stop], outcomes.sender[start:stop]
        slot, receiver, kind = choices_of(history, step, sender)
        own = slice(*torch.searchsorted(outcomes.owner, torch.tensor([start, stop])).tolist())
        event, n = outcomes.owner[own], history.roster.n_actors
        entry = torch.searchsorted(
            slot * n + receiver, (event - start) * n + outcomes.addressee[own]
        )
        if kind is not None:
            entry += outcomes.type[event]
        who = sender[slot], receiver, kind
        return enumerated_block(self.network, history, step, slot, who, event, entry)

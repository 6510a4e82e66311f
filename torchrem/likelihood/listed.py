"""Blocks whose slots list their candidates one by one: `choice`, and sampled controls."""

import torch
from torch import Tensor

from torchrem.likelihood.blocks import (
    Block,
    distinct_tuples,
    event_steps,
    kinds,
    read_patterns,
    scored_events,
    step_bounds,
)
from torchrem.likelihood.candidates import Candidates
from torchrem.statistics.history import History
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import batches


def _block(
    network: IntensityNetwork,
    history: History,
    slot_step: Tensor,
    slot: Tensor,
    candidate: tuple[Tensor, Tensor, Tensor | None],
    event: Tensor,
    event_entry: Tensor,
    floor: Tensor | None = None,
) -> Block:
    """A block from entries, each a slot and a (sender, receiver, type)."""
    step = slot_step[slot]
    read = [read_patterns(family, history, step, *candidate) for family in network.families]
    row, rows = distinct_tuples([number for number, _ in read])
    patterns = [found for _, found in read]
    where = (event, slot[event_entry], row[event_entry])
    return Block(patterns, rows, row, slot, slot + 1, slot_step, *where, floor)


class Choices:
    """A slot for each event, holding its sender's receivers."""

    def __init__(self, network: IntensityNetwork, history: History, budget: int) -> None:
        self.network, self.history = network, history
        self.candidates = Candidates(history)
        self.event, self.step = scored_events(history), event_steps(history)
        low, high = self.candidates.span(history.events.sender[self.event], None)
        self.bounds = batches(high - low, budget)
        self.costs = [int((high - low)[start:stop].sum()) for start, stop in self.bounds]

    def __call__(self, index: int) -> Block:
        history, candidates, events = self.history, self.candidates, self.history.events
        event = self.event[slice(*self.bounds[index])]
        step = self.step[event]
        slot, candidate = candidates.expand(events.sender[event], None)
        keep = candidates.at_risk(candidate, history.now(step[slot]))
        slot, candidate = slot[keep], candidate[keep]
        happened = candidates.find(events.sender[event], events.receiver[event], events.type[event])
        entry = (candidate == happened[slot]).nonzero()[:, 0]
        who = candidates.sender[candidate], candidates.receiver[candidate]
        listed = (*who, candidates.kind_of(candidate))
        return _block(self.network, history, step, slot, listed, event, entry)


class Controls:
    """Case-control sampling. Each form is a true conditional likelihood, so its errors are honest.

    Under `ordinal` and `choice`, an event competes with `controls` uniform draws from its risk set.
    Under `temporal`, controls are a Poisson process of known rate ρ over pairs and time, and each
    point is an event with probability λ / (λ + ρ).
    """

    def __init__(
        self, network: IntensityNetwork, history: History, budget: int, controls: int, seed: int
    ) -> None:
        self.network, self.history, self.controls, self.seed = network, history, controls, seed
        self.event, self.step = scored_events(history), event_steps(history)
        self.frame = _Frame(history)
        steps = history.steps
        if network.likelihood != "temporal":
            cost = torch.full((len(self.event),), controls + 1)
        else:
            opens, closes = step_bounds(history)
            count = torch.bincount(history.events.sequence[self.event], minlength=len(history.data))
            window = torch.tensor([s.end - s.start for s in history.data], dtype=torch.float64)
            pace = controls * count.clamp(min=1) / torch.where(window > 0, window, 1.0)
            self.floor = pace / self.frame.size.clamp(min=1)
            self.expected = (pace * (self.frame.size > 0))[steps.sequence] * (closes - opens)
            self.event_step = self.step[self.event]
            cost = self.expected.ceil().long() + torch.bincount(
                self.event_step, minlength=len(steps)
            )
        self.bounds = batches(cost, budget)
        self.costs = [int(cost[start:stop].sum()) for start, stop in self.bounds]

    def __call__(self, index: int) -> Block:
        history, events = self.history, self.history.events
        generator = torch.Generator().manual_seed((self.seed * 1_000_003 + index) % 2**32)
        start, stop = self.bounds[index]
        if self.network.likelihood == "temporal":
            low, high = torch.searchsorted(self.event_step, torch.tensor([start, stop])).tolist()
            event = self.event[low:high]
            count = torch.poisson(self.expected[start:stop], generator).long()
            step = start + torch.repeat_interleave(count)
            sender, receiver, at_risk = self.frame.draw(step, None, generator)
            sender, receiver = sender[at_risk], receiver[at_risk]
            slot_step = torch.cat([self.step[event], step[at_risk]])
            slot = torch.arange(len(slot_step))
            floor = self.floor[history.steps.sequence[slot_step]]
        else:
            event, floor = self.event[start:stop], None
            slot_step = self.step[event]
            case = torch.arange(len(event))
            control = case.repeat_interleave(self.controls)
            given = events.sender[event][control] if self.network.likelihood == "choice" else None
            sender, receiver = self.frame.draw_at_risk(slot_step[control], given, generator)
            slot = torch.cat([case, control])
        kind = None
        if kinds(history) > 1:
            drawn = torch.randint(kinds(history), (len(sender),), generator=generator)
            kind = torch.cat([events.type[event], drawn])
        who = (
            torch.cat([events.sender[event], sender]),
            torch.cat([events.receiver[event], receiver]),
        )
        entry = torch.arange(len(event))
        return _block(self.network, history, slot_step, slot, (*who, kind), event, entry, floor)


class _Frame:
    """A superset of each sequence's risk set that is easy to draw from uniformly."""

    def __init__(self, history: History) -> None:
        self.history, roster = history, history.roster
        self.listed = any(sequence.pairs is not None for sequence in history.data)
        if self.listed:
            self.senders, self.receivers = roster.pairs()
        else:
            either = (roster.sends | roster.receives) & (not history.data.directed)
            self.senders = (roster.sends | either).nonzero()[:, 0]
            self.receivers = (roster.receives | either).nonzero()[:, 0]
        self.first_sender = torch.searchsorted(self.senders, roster.first_actor)
        self.first_receiver = torch.searchsorted(
            roster.sequence[self.receivers], torch.arange(len(history.data) + 1)
        )
        pairs = self.first_sender.diff() * (1 if self.listed else self.first_receiver.diff())
        self.size = pairs * kinds(history)

    def draw(
        self, step: Tensor, sender: Tensor | None, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A pair for each step, of the given sender if there is one, and whether it is at risk."""

        def uniform(low: Tensor, high: Tensor) -> Tensor:
            share = torch.rand(len(low), generator=generator, dtype=torch.float64)
            return low + (share * (high - low)).long()

        history, sequence = self.history, self.history.steps.sequence[step]
        if sender is None:
            at = uniform(self.first_sender[sequence], self.first_sender[sequence + 1])
        else:
            at = uniform(
                *(torch.searchsorted(self.senders, sender, right=r) for r in (False, True))
            )
        sender = self.senders[at]
        if not self.listed:
            at = uniform(self.first_receiver[sequence], self.first_receiver[sequence + 1])
        receiver = self.receivers[at]
        present = history.present(step, sender) & history.present(step, receiver)
        return sender, receiver, present & history.roster.possible(sender, receiver)

    def draw_at_risk(
        self, step: Tensor, given: Tensor | None, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """`draw`, repeated until every pair is at risk. An event's own pair always is."""
        sender, receiver = torch.empty_like(step), torch.empty_like(step)
        todo = torch.arange(len(step))
        while len(todo):
            mine = None if given is None else given[todo]
            sender[todo], receiver[todo], at_risk = self.draw(step[todo], mine, generator)
            todo = todo[~at_risk]
        return sender, receiver

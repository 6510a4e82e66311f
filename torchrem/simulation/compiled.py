"""Run a simulation in the C++ loop of csrc/simulation, if that was built and knows the model.

It draws the events that the loops in torch would, from the same random numbers. Those loops take
over where it stops, which is at the end unless a rate is not finite.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrem.core.batch import Candidates
from torchrem.core.observations import Categorical, Poisson, Subset
from torchrem.core.rates import no_receiver
from torchrem.core.risk_sets import InProgress, Pairs, ReceiversOf, Senders
from torchrem.data.events import EventData
from torchrem.history.history import History
from torchrem.history.timeline import outset
from torchrem.simulation.course import Course
from torchrem.simulation.past import MOST_KEYS, Past
from torchrem.simulation.process import Process
from torchrem.simulation.program import NotCompiledError, Program
from torchrem.simulation.rates import Competition
from torchrem.simulation.record import FINISH, RECEIVER, SENDER, Record
from torchrem.statistics.network import IntensityNetwork, by_kind
from torchrem.tensors import offsets, ranges, true_indices

MOST_EFFECTS = 1 << 27  # numbers, for the terms whose effects differ between candidates
KNOWN = (Pairs, Senders, ReceiversOf, InProgress, Poisson, Categorical, Subset)


def library() -> ModuleType | None:
    """Import the compiled loop. Return None if it was not built."""
    try:
        return import_module("torchrem.simulation._loop")
    except ImportError:
        return None


class Standing(Competition):
    """Evaluate what no event changes for the compiled loop, which asks at each change point.

    A *cell* is an ordered pair with a type, or else a sender, whether it can be at risk or not.

    Attributes:
        base: (cells,) that part of the log rate. It is -inf for those that are not at risk.
        by_cell, by_sequence: (terms, cells) and (terms, sequences), the effects of the other terms.
        since, until: (sequences,) the change points between which all this holds.
        kept: whether the loop keeps every rate, or lists a few candidates at each step.
    """

    def __init__(
        self, network: IntensityNetwork, record: Record, beta: Tensor, evenly: bool = False
    ) -> None:
        """Set the arrays up. `evenly` makes all of a sender's receivers alike instead."""
        super().__init__(network, record, beta, Past)
        risk_set, roster = ReceiversOf() if evenly else network.factor.risk_set, record.roster
        history = self.look(torch.arange(len(beta)), record.start)
        self.program = Program(None if evenly else network, history)
        self._still = [x for x in network.families if x.hint == frozenset() and not evenly]
        self.kept, self.of_senders = type(risk_set) in (Pairs, Senders), type(risk_set) is Senders
        self.kinds = risk_set.kinds(self.data)
        first = roster.first_actor if self.of_senders else roster.first_pair * self.kinds
        varying = sum(term.by_cell for term in self.program.terms)
        if int(first[-1]) * varying > MOST_EFFECTS:
            raise NotCompiledError
        self.first_cell, self.base = first.numpy().copy(), np.full(int(first[-1]), -np.inf)
        self.by_cell = np.zeros((varying, len(self.base)))
        alike = [term.effects(beta).T for term in self.program.terms if not term.by_cell]
        self.by_sequence = torch.cat([beta.new_zeros(0, len(beta)), *alike]).numpy()
        self.since, self.until = np.zeros(len(beta)), np.full(len(beta), -np.inf)
        self._sender, self._receiver = risk_set.everyone(roster)
        self._first = offsets(torch.bincount(roster.sequence[self._sender], minlength=len(beta)))

    def renew(self, sequences: list[int], times: list[float]) -> None:
        """Bring the arrays up to date for these sequences, each at its time."""
        active, roster = torch.tensor(sequences), self.record.roster
        history = self.look(active, torch.tensor(times, dtype=torch.float64))
        before = self._cuts[active, self.epoch - 1].where(self.epoch > 0, -torch.inf)
        self.since[sequences] = before.maximum(self.record.start[active]).numpy()
        self.until[sequences] = self._cuts[active, self.epoch].numpy()
        which, member = ranges(self._first[active], self._first[active + 1])
        at = Candidates(active[which], self._sender[member], self._receiver[member])
        cell = at.sender if self.of_senders else roster.pair(at.sender, at.receiver)
        if self.kinds > 1:
            at = at.at(torch.arange(len(cell)).repeat_interleave(self.kinds))
            at = at._replace(kind=torch.arange(self.kinds).repeat(len(cell)))
            cell = (cell[:, None] * self.kinds + torch.arange(self.kinds)).flatten()
        if not roster.steady and not self.factor.of_endings:
            self.base[cell.numpy()] = -np.inf
            receiver = None if self.of_senders else at.receiver
            there = true_indices(roster.at_risk(at.sender, receiver, history.now(at.step)))
            at, cell = at.at(there), cell[there]
        if not len(cell):
            return
        self.base[cell.numpy()] = self.log_rates(at, self._still).numpy() if self._still else 0.0
        for term in (term for term in self.program.terms if term.by_cell):
            (columns,) = by_kind(term.standing_columns, history, at)
            effects = term.effects(self.beta).index_select(0, at.step)
            self.by_cell[term.effect, cell.numpy()] = (columns * effects).sum(1).numpy()


class Setting(NamedTuple):
    """Hold one sequence's part of a `Process`, its `Record` and its `Course`, for the loop."""

    first_actor: int
    actors: int
    broadcast: int
    even: float
    now: float
    end: float
    most: float
    shortest: float
    first_lender: int
    lenders: int
    record: np.ndarray
    queue: np.ndarray
    pauses: np.ndarray
    resumptions: np.ndarray
    times: np.ndarray
    senders: np.ndarray
    rows: np.ndarray


class CompiledLoop:
    """Hold all that the loop reads, and the functions that it calls back."""

    def __init__(self, process: Process, course: Course, advance: Callable[[int], object]) -> None:
        data, record, networks = process.template, process.record, process.networks
        self.generator, self.advance = process.generator, advance
        self.factors = [Standing(one, record, own) for one, own in process.effects]
        self.timed, self.durations = networks[0].factor.timed, data.durations
        self.two_steps = self.factors[0].of_senders
        if self.two_steps and len(networks) == 1:
            self.factors.append(Standing(networks[0], record, self.factors[0].beta, evenly=True))
        self.borrows_first, self.scored_types = bool(data.marks), max(1, len(data.scored_types))
        self.lent, self.lenders = process.lent.numpy(), process.lenders.double().numpy()
        self.sequences = _settings(process, course, bool(data.marks) and not self.timed)

    def uniform(self, count: int) -> np.ndarray:
        """Draw uniform numbers."""
        return torch.rand(count, generator=self.generator, dtype=torch.float64).numpy()

    def exponential(self, count: int) -> np.ndarray:
        """Draw exponential numbers of mean 1."""
        numbers = torch.empty(count, dtype=torch.float64)
        return numbers.exponential_(generator=self.generator).numpy()

    def refuse_sender(self) -> None:
        """Raise the error for a sender without a receiver."""
        raise no_receiver()


def _settings(process: Process, course: Course, own_marks: bool) -> list[Setting]:
    record, roster, none = process.record, process.record.roster, np.zeros(0)
    first, even = roster.first_actor[:-1], 1 / (roster.members - 1).clamp(min=1).double()
    broadcast = torch.where(roster.is_broadcast[first + roster.size - 1], roster.size - 1, -1)
    clock = record.start, course.end, course.most, course.shortest
    lenders = process.lenders_of(torch.arange(len(first)))
    numbers = (x.tolist() for x in (first, roster.size, broadcast, even, *clock, *lenders))
    found = []
    for k, (one, own) in enumerate(zip(process.template, zip(*numbers, strict=True), strict=True)):
        gaps = (none, none) if one.gaps is None else one.gaps.T
        times, senders, _, rows = course.turns[k] if course.turns else [none] * 4
        turns = times, senders, rows if own_marks else none
        found.append(Setting._make([*own, *record.given[k], *gaps, *turns]))
    return found


def is_compiled(networks: Sequence[IntensityNetwork], template: EventData) -> bool:
    """Tell whether the compiled loop will simulate these networks."""
    record = Record(template, [0] * len(template))
    try:
        for network in networks:
            Program(network, network.viewing(History(record.roster, outset(record.roster))))
    except NotCompiledError:
        return False
    return library() is not None and _suits(networks, record)


def _suits(networks: Sequence[IntensityNetwork], record: Record) -> bool:
    data, factors = record.template, [network.factor for network in networks]
    parts = {type(x) for factor in factors for x in (factor.risk_set, factor.observation)}
    if not parts <= set(KNOWN) or data.sets or data.turns or any(x.time_scale for x in networks):
        return False
    if data.durations:  # The loop has rates only for the pairs that can be at risk.
        leading = np.concatenate([entries for entries, _ in record.given])
        ends = torch.from_numpy(leading[np.isinf(leading[:, FINISH])][:, [SENDER, RECEIVER]])
        if not factors[-1].of_endings or not record.roster.possible(*ends.long().T).all():
            return False
    return int(record.roster.first_pair[-1]) * data.kinds <= MOST_KEYS


def run_compiled(
    process: Process, course: Course, advance: Callable[[int], object]
) -> tuple[Tensor, Tensor]:
    """Simulate as far as the compiled loop can. Return each sequence's time and events drawn."""
    record, module = process.record, library()
    loop = None
    if module and _suits(process.networks, record):
        with suppress(NotCompiledError):
            loop = CompiledLoop(process, course, advance)
    if module is None or loop is None:
        return record.start.clone(), torch.zeros_like(record.count)
    entries, now, drawn, replayed = zip(*module.run(loop), strict=True)
    record.take(entries, replayed)
    return torch.tensor(now, dtype=torch.float64), torch.tensor(drawn)

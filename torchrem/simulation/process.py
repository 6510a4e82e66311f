"""The state of a running simulation: the events so far, and the rates that they imply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.likelihood.blocks import by_kind, distinct
from torchrem.likelihood.candidates import Candidates
from torchrem.statistics.history import History
from torchrem.statistics.network import Family, IntensityNetwork
from torchrem.statistics.roster import change_times
from torchrem.statistics.timeline import Events, Steps
from torchrem.tensors import offsets, ranges


@dataclass(frozen=True)
class Rates:
    """The competing candidates of some sequences, each sequence's together.

    Attributes:
        active, log_total: (sequences,).
        which, candidate, share: (candidates,) its place in `active`, itself, and its probability.
    """

    history: History
    active: Tensor
    which: Tensor
    candidate: Tensor
    share: Tensor
    log_total: Tensor


class _Scorer:
    """One network's log rates, remembering the part that no event changes."""

    def __init__(self, network: IntensityNetwork, history: History, beta: Tensor) -> None:
        self.network, self.beta = network, beta
        history.senders_only = network.likelihood == "rate"
        self.candidates = Candidates(history)
        self.static = torch.zeros(len(self.candidates.sender), dtype=torch.float64)
        self.epoch = torch.full((len(beta),), -1)

    def __call__(
        self, history: History, active: Tensor, epoch: Tensor, sender: Tensor | None
    ) -> Rates:
        candidates, first = self.candidates, self.candidates.first
        history.senders_only = candidates.senders_only
        moving = [family for family in self.network.families if family.hint != frozenset()]
        if len(stale := active[epoch[active] != self.epoch[active]]):
            candidate = ranges(first[stale], first[stale + 1])[1]
            still = [family for family in self.network.families if family.hint == frozenset()]
            at_risk = candidates.at_risk(candidate, history.now(candidates.sequence[candidate]))
            self.static[candidate] = self._eta(history, still, candidate).where(at_risk, -torch.inf)
            self.epoch[stale] = epoch[stale]
        if sender is None:
            which, candidate = ranges(first[active], first[active + 1])
        else:
            which, candidate = candidates.expand(sender, None)
        static = self.static[candidate]
        eta = (static + self._eta(history, moving, candidate)).where(
            static > -torch.inf, -torch.inf
        )
        top = eta.new_full((len(active),), -1e300).scatter_reduce(0, which, eta, "amax")
        rate = (eta - top[which]).exp()
        total = torch.zeros_like(top).index_add_(0, which, rate)
        share = (rate / total[which]).nan_to_num(0.0)
        return Rates(history, active, which, candidate, share, top + total.log())

    def _eta(self, history: History, families: list[Family], candidate: Tensor) -> Tensor:
        candidates = self.candidates
        step = candidates.sequence[candidate]  # a simulated history has one step for each sequence
        query = step, candidates.sender[candidate], candidates.receiver[candidate]
        eta = torch.zeros(len(step), dtype=torch.float64)
        for family in families:
            pieces = by_kind(family.features, history, *query, candidates.kind_of(candidate))
            number, found = distinct(step, pieces)
            effects = self.beta[:, family.columns][found.sequence]
            eta += (family(found.features) * effects).sum(1)[number]
        return eta


class Process:
    """Starts from the template's history events, and takes one more event at a time."""

    def __init__(
        self, networks: Sequence[IntensityNetwork], template: EventData, beta: Tensor, seed: int
    ) -> None:
        self.template = template
        self.generator = torch.Generator().manual_seed(seed)
        self.windows = sorted(frozenset().union(*(network.windows for network in networks)))
        history = History.of(template)
        self.roster, self.observed, self.first = history.roster, history.events, history.first_event
        effects = beta.split([len(network.terms) for network in networks], 1)
        self.scorers = [_Scorer(n, history, b) for n, b in zip(networks, effects, strict=True)]
        history.senders_only = False
        self.pairs = Candidates(history) if networks[-1].likelihood == "rate" else None
        self.cuts = [change_times(sequence) for sequence in template]
        self.changing = [k for k, cuts in enumerate(self.cuts) if len(cuts)]
        self.count = torch.tensor([sequence.history for sequence in template])
        # Time, sender, receiver, type, weight, and whether the event opens a time stamp.
        self.table = torch.zeros(6, len(template), int(self.count.max()) + 64, dtype=torch.float64)
        sequence, event = ranges(self.first[:-1], self.first[:-1] + self.count)
        known = self.observed
        opens = known.stamp.diff(prepend=known.stamp.new_full((1,), -1))
        columns = (known.time, known.sender, known.receiver, known.type, known.weight, opens)
        self.table[:, sequence, event - self.first[sequence]] = torch.stack(
            [c[event].double() for c in columns]
        )

    def times(self, active: Tensor) -> Tensor:
        """The events' times so far, padded with infinity: (active, most events + 1)."""
        width = int(self.count.max()) + 1
        return self.table[0, active, :width].where(
            torch.arange(width) < self.count[active, None], torch.inf
        )

    def tied(self) -> bool:
        """Whether a drawn event shares its time with the event before it, which it has seen."""
        time = self.times(torch.arange(len(self.count)))
        same = (time[:, 1:] == time[:, :-1]) & time[:, 1:].isfinite()
        return bool((same & (self.table[5, :, 1 : time.shape[1]] > 0)).any())

    def rates(self, active: Tensor, begin: Tensor, until: Tensor, sender: Tensor | None) -> Rates:
        """The rates from `begin` on, of everyone or of one sender in each active sequence."""
        sequences = torch.arange(len(self.count))
        sequence, position = ranges(torch.zeros_like(self.count), self.count)
        time, *indices, weight, opens = self.table[:, sequence, position]
        events = Events(
            sequence, time, *(i.long() for i in indices), weight, opens.long().cumsum(0) - 1
        )
        blank = torch.zeros(len(sequences), dtype=torch.float64)
        begin, until = blank.index_copy(0, active, begin), blank.index_copy(0, active, until)
        steps = Steps(sequences, offsets(self.count)[1:], begin, until, until, blank.bool())
        self.epoch = torch.zeros_like(sequences)
        now = begin.tolist()
        self.epoch[self.changing] = torch.tensor(
            [np.searchsorted(self.cuts[k], now[k], "right") for k in self.changing],
            dtype=torch.int64,
        )
        sender = None if sender is None else sender + self.roster.first_actor[active]
        return self.scorers[0](History(self.roster, events, steps), active, self.epoch, sender)

    def draw(self, rates: Rates, happens: Tensor, time: Tensor) -> None:
        """Add an event at `time` to each active sequence where one `happens`."""
        if not bool(happens.any()):
            return
        active, time = rates.active[happens], time[happens]
        candidates = self.scorers[0].candidates
        chosen = rates.candidate[self._pick(rates.which, rates.share, happens)]
        if candidates.senders_only:
            sender, everyone = candidates.sender[chosen], torch.ones_like(active, dtype=torch.bool)
            if self.pairs is None:
                candidates = self.scorers[1].candidates
                choice = self.scorers[1](rates.history, active, self.epoch, sender)
                which, candidate, share = choice.which, choice.candidate, choice.share
            else:
                candidates = self.pairs
                which, candidate = candidates.expand(sender, None)
                share = candidates.at_risk(candidate, time[which]).double()
            chosen = candidate[self._pick(which, share, everyone)]
        # The sequence's observed events lend their weights, and types that are not predicted.
        size = self.first[active + 1] - self.first[active]
        uniform = torch.rand(len(active), generator=self.generator, dtype=torch.float64)
        lender = torch.where(size > 0, self.first[active] + (uniform * size).long(), -1)
        kind = torch.cat([self.observed.type, size.new_zeros(1)])[lender]
        weight = torch.cat([self.observed.weight, uniform.new_ones(1)])[lender]
        kind = kind if candidates.kind is None else candidates.kind[chosen]
        if int(self.count.max()) + 2 > self.table.shape[2]:
            self.table = torch.cat([self.table, torch.zeros_like(self.table)], 2)
        who = candidates.sender[chosen], candidates.receiver[chosen]
        columns = (time, *who, kind, weight, torch.ones_like(time))
        self.table[:, active, self.count[active]] = torch.stack([c.double() for c in columns])
        self.count[active] += 1

    def _pick(self, which: Tensor, share: Tensor, wanted: Tensor) -> Tensor:
        """For each wanted group, one of its entries in proportion to `share`."""
        total = torch.cat([share.new_zeros(1), share.cumsum(0)])
        bounds = total[offsets(torch.bincount(which, minlength=len(wanted)))]
        low, high = bounds[:-1][wanted], bounds[1:][wanted]
        if not bool((high > low).all()):
            raise ModelError("A sender was drawn who has no receiver at risk.")
        uniform = torch.rand(len(low), generator=self.generator, dtype=torch.float64)
        point = torch.minimum(low + uniform * (high - low), high.nextafter(low))
        return torch.searchsorted(total, point, right=True) - 1

    def data(self, ends: list[float]) -> EventData:
        """The events so far, in windows that close at `ends`."""
        sequences = []
        for k, sequence in enumerate(self.template):
            time, sender, receiver, kind, weight, _ = (
                self.table[:, k, : self.count[k]].numpy().copy()
            )
            first = int(self.roster.first_actor[k])
            sequences.append(
                replace(
                    sequence,
                    time=time,
                    sender=sender.astype(np.int64) - first,
                    receiver=receiver.astype(np.int64) - first,
                    type=kind.astype(np.int64),
                    weight=weight,
                    end=ends[k],
                )
            )
        return replace(self.template, sequences=tuple(sequences))

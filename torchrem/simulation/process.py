"""The state of a running simulation: the events so far, and the rates that they imply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.blocks.block import by_kind, distinct
from torchrem.design.blocks.candidates import Candidates
from torchrem.errors import ModelError
from torchrem.statistics.base import Statistic, hint_of, read_features
from torchrem.statistics.fixed.transforms import Offset
from torchrem.statistics.history import History
from torchrem.statistics.network import Family, IntensityNetwork
from torchrem.statistics.roster import pair_count
from torchrem.statistics.timeline import Events, Steps, expiry
from torchrem.tensors import offsets, ranges

MAX_CANDIDATES = 20_000_000  # in all sequences; each takes about 200 bytes while an event is drawn


@dataclass(frozen=True)
class Rates:
    """The competing candidates of some sequences, each sequence's together.

    Attributes:
        active, log_total: (sequences,).
        which, candidate, share: (candidates,) its place in `active`, itself, and its probability.
    """

    active: Tensor
    which: Tensor
    candidate: Tensor
    share: Tensor
    log_total: Tensor


class _Scorer:
    """One network's log rates, remembering the part that no event changes."""

    def __init__(self, network: IntensityNetwork, history: History, beta: Tensor) -> None:
        self.network, self.beta = network, beta
        history.senders_only = network.likelihood.senders_only
        self.candidates = Candidates(history)
        self.static = torch.zeros(len(self.candidates.sender), dtype=torch.float64)
        self.epoch = torch.full((len(beta),), -1)
        self.data = history.data
        self._cut_until(torch.tensor([one.end for one in self.data], dtype=torch.float64))

    def _cut_until(self, horizon: Tensor) -> None:
        self.horizon = horizon
        self.cuts = padded(self.network.change_times(self.data, horizon.tolist()))

    def reach(self, active: Tensor, now: Tensor) -> None:
        """Have the change points up to `now` and the next, as a period's never end."""
        if bool((now > self.horizon[active]).any()):
            start = now.new_tensor([one.start for one in self.data])[active]
            further = self.horizon[active].maximum(2 * now - start)
            self._cut_until(self.horizon.index_copy(0, active, further))

    def __call__(
        self, history: History, active: Tensor, epoch: Tensor, sender: Tensor | None
    ) -> Rates:
        candidates, first = self.candidates, self.candidates.first
        history.senders_only, self.history = candidates.senders_only, history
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
        return Rates(active, which, candidate, share, top + total.log())

    def strongest(self, rates: Rates) -> Statistic | None:
        """The term of the past that adds most to the highest of one sequence's latest `rates`."""
        candidates, network = self.candidates, self.network
        top = rates.candidate[rates.share.argmax()][None]
        kind = 0 if candidates.kind is None else int(candidates.kind[top])
        at = (
            self.history.asking(kind),
            rates.active,
            candidates.sender[top],
            candidates.receiver[top],
        )
        parts = (network(*at) * self.beta[rates.active])[0]

        def adds(one: Statistic) -> float:
            if isinstance(one, Offset):
                return float(one.log_rate(read_features(one, *at).double()))
            return float(parts[[source is one for source in network.source]].sum())

        moving = [
            one for one in network.statistics if hint_of(one) != frozenset() and adds(one) > 0
        ]
        return max(moving, key=adds, default=None)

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
            if (offset := family.offset(found.features)) is not None:
                eta += offset[number]
        return eta


class Process:
    """Starts from the template's history events, and takes one more event at a time."""

    def __init__(
        self, networks: Sequence[IntensityNetwork], template: EventData, beta: Tensor, seed: int
    ) -> None:
        self.template, self.simultaneous = template, template.ties != "ordered"
        self.generator = torch.Generator().manual_seed(seed)
        _require_small(template)
        history = History.of(template)
        self.roster, self.observed, self.first = history.roster, history.events, history.first_event
        effects = beta.split([len(network.terms) for network in networks], 1)
        self.scorers = [_Scorer(n, history, b) for n, b in zip(networks, effects, strict=True)]
        history.senders_only = False
        self.pairs = Candidates(history) if networks[-1].likelihood.senders_only else None
        self.start = torch.tensor([sequence.start for sequence in template], dtype=torch.float64)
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

    def next_change(self, active: Tensor, now: Tensor) -> Tensor:
        """When the first network's rates change next, if no event comes first."""
        marks = self._marks(self.scorers[0], active)
        return marks.where(marks > now[:, None], torch.inf).amin(1)

    def rates(self, active: Tensor, now: Tensor, sender: Tensor | None = None) -> Rates:
        """The first network's rates at `now`, of everyone or of one sender in each sequence."""
        sender = None if sender is None else sender + self.roster.first_actor[active]
        return self._rates(self.scorers[0], active, now, sender)

    def _times(self, active: Tensor) -> Tensor:
        """The events' times so far, padded with infinity: (active, most events + 1)."""
        width = int(self.count.max()) + 1
        drawn = torch.arange(width) < self.count[active, None]
        return self.table[0, active, :width].where(drawn, torch.inf)

    def _marks(self, scorer: _Scorer, active: Tensor) -> Tensor:
        """A network's change points other than events, padded with infinity: (active, any)."""
        leaving = [expiry(self._times(active), window) for window in scorer.network.windows]
        return torch.cat([scorer.cuts[active], *leaving], 1)

    def _rates(self, scorer: _Scorer, active: Tensor, now: Tensor, sender: Tensor | None) -> Rates:
        scorer.reach(active, now)
        sequence, position = ranges(torch.zeros_like(self.count), self.count)
        time, source, target, kind, weight, opens = self.table[:, sequence, position]
        stamp = opens.long().cumsum(0) - 1
        events = Events(sequence, time, source.long(), target.long(), kind.long(), weight, stamp)
        # Without a clock `now` is the next event's time, and that event may have simultaneous ones.
        times = self._times(active)
        hides_ties = self.simultaneous and not scorer.network.likelihood.timed
        past = times < now[:, None] if hides_ties else times <= now[:, None]
        marks = self._marks(scorer, active)
        begin = torch.maximum(
            times.where(past, -torch.inf).amax(1),
            marks.where(marks <= now[:, None], -torch.inf).amax(1),
        ).maximum(self.start[active])

        blank = torch.zeros_like(self.start)
        seen = offsets(self.count)[:-1].index_add(0, active, past.sum(1))
        begin, until = blank.index_copy(0, active, begin), blank.index_copy(0, active, now)
        steps = Steps(torch.arange(len(blank)), seen, begin, until, until, blank.bool())
        epoch = (scorer.cuts <= begin[:, None]).sum(1)
        return scorer(History(self.roster, events, steps), active, epoch, sender)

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
                choice = self._rates(self.scorers[1], active, time, sender)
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
        tied = (self._times(active) == time[:, None]).any(1) & self.simultaneous
        columns = (time, *who, kind, weight, ~tied)
        self.table[:, active, self.count[active]] = torch.stack([c.double() for c in columns])
        self.count[active] += 1

    def _pick(self, which: Tensor, share: Tensor, wanted: Tensor) -> Tensor:
        """For each wanted group, one of its entries in proportion to `share`."""
        total = torch.cat([share.new_zeros(1), share.cumsum(0)])
        bounds = total[offsets(torch.bincount(which, minlength=len(wanted)))]
        low, high = bounds[:-1][wanted], bounds[1:][wanted]
        if not bool((high > low).all()):
            raise ModelError(
                "A sender was drawn who has no receiver present, or none with a finite rate."
            )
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
        return replace(self.template, sequences=tuple(sequences), observed_pairs=False)


def padded(rows: Sequence[np.ndarray]) -> Tensor:
    """Rows of unequal length, each followed by at least one infinity."""
    table = np.full((len(rows), 1 + max(map(len, rows))), np.inf)
    for out, row in zip(table, rows, strict=True):
        out[: len(row)] = row
    return torch.from_numpy(table)


def _require_small(template: EventData) -> None:
    candidates = sum(map(pair_count, template)) * (len(template.types) if template.typed else 1)
    if candidates > MAX_CANDIDATES:
        raise ModelError(
            f"Simulation takes every pair's rate at every event, and {candidates:,} pairs are over "
            f"its limit of {MAX_CANDIDATES:,}. Simulate fewer sequences at a time, or give "
            "risk_set a table of the pairs that can interact."
        )

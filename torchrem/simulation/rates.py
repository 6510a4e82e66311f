"""One network's rates in a running simulation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchrem.design.blocks.block import by_kind, distinct
from torchrem.design.blocks.candidates import Candidates
from torchrem.errors import ModelError
from torchrem.simulation.past import past_of
from torchrem.simulation.record import RECEIVER, SENDER, TYPE, Record, padded
from torchrem.simulation.stale import Stale
from torchrem.simulation.sum_tree import SumTree
from torchrem.statistics.base import Statistic, hint_of, read_features
from torchrem.statistics.fixed.transforms import Offset
from torchrem.statistics.history import History
from torchrem.statistics.network import Family, IntensityNetwork
from torchrem.tensors import exp_, offsets, ranges, true_indices

MANY_ROWS = 1 << 12
REACH = 300  # of a sequence's log total rate from its scale, so that exp stays in range


class Rates(Protocol):
    """What competes in the `active` sequences, and the log of each one's total rate."""

    @property
    def active(self) -> Tensor: ...

    @property
    def log_total(self) -> Tensor: ...

    def pick(self, wanted: Tensor, uniform: Tensor) -> Tensor:
        """A candidate for each `wanted` sequence, in proportion to the rates."""


@dataclass(frozen=True)
class Listed:
    """Rates as a list of the candidates, each sequence's together.

    Attributes:
        active, log_total: (sequences,).
        which, candidate, share: (candidates,) its place in `active`, itself, and its probability.
    """

    active: Tensor
    which: Tensor
    candidate: Tensor
    share: Tensor
    log_total: Tensor

    @classmethod
    def of(cls, active: Tensor, which: Tensor, candidate: Tensor, eta: Tensor) -> Listed:
        """From the candidates' log rates."""
        top = eta.new_full((len(active),), -1e300).scatter_reduce(0, which, eta, "amax")
        rate = (eta - top[which]).exp()
        total = torch.zeros_like(top).index_add_(0, which, rate)
        share = (rate / total[which]).nan_to_num(0.0)
        return cls(active, which, candidate, share, top + total.log())

    def pick(self, wanted: Tensor, uniform: Tensor) -> Tensor:
        total = offsets(self.share)
        bounds = total[offsets(torch.bincount(self.which, minlength=len(wanted)))]
        low, high = bounds[:-1][wanted], bounds[1:][wanted]
        if not bool((high > low).all()):
            raise ModelError(
                "A sender was drawn who has no receiver present, or none with a finite rate."
            )
        point = torch.minimum(low + uniform * (high - low), high.nextafter(low))
        return self.candidate[torch.searchsorted(total, point, right=True) - 1]


@dataclass(frozen=True)
class Summed:
    """Rates in a tree, as it stands until the next step."""

    active: Tensor
    log_total: Tensor
    tree: SumTree

    def pick(self, wanted: Tensor, uniform: Tensor) -> Tensor:
        sequence = self.active.numpy()[wanted.numpy()]
        return torch.from_numpy(self.tree.draw(sequence, uniform.numpy()))


class Competition:
    """A network with its effects (sequences, terms), and its change points."""

    def __init__(self, network: IntensityNetwork, record: Record, beta: Tensor) -> None:
        self.network, self.record, self.beta, self.data = network, record, beta, record.template
        self._past = past_of(network, record)
        self._effects = {id(family): beta[:, family.columns] for family in network.families}
        self._weighted = any(True for _ in network.parameters())
        self._cut_until(torch.tensor([one.end for one in self.data], dtype=torch.float64))

    def _cut_until(self, horizon: Tensor) -> None:
        self._horizon = horizon
        self._cuts = padded(self.network.change_times(self.data, horizon.tolist()))

    def look(self, active: Tensor, now: Tensor) -> History:
        """The history at `now`, with the change points up to the next, as a period's never end."""
        start = self.record.start[active]
        if bool((now > self._horizon[active]).any()):
            further = self._horizon[active].maximum(2 * now - start)
            self._cut_until(self._horizon.index_copy(0, active, further))
        self.epoch = torch.zeros_like(active)
        if self._cuts.shape[1] > 1:
            every = self.record.start.index_copy(0, active, now)[:, None]
            self.epoch = torch.searchsorted(self._cuts, every, right=True)[active, 0]
            start = self._cuts[active, self.epoch - 1].maximum(start).where(self.epoch > 0, start)
        self.history = self.network.viewing(self._past.look(active, now, start))
        return self.history

    def next_change(self, active: Tensor, now: Tensor) -> Tensor:
        """Its first change point after the latest `look`, other than an event."""
        return self._cuts[active, self.epoch].minimum(self._past.next_expiry(active, now))

    def log_rates(
        self,
        families: list[Family],
        step: Tensor,
        sender: Tensor,
        receiver: Tensor,
        kind: Tensor | None,
    ) -> Tensor:
        """In the latest history, which has one step for each sequence."""
        eta = torch.zeros(len(step), dtype=torch.float64)
        for family in families:
            pieces = by_kind(family.features, self.history, step, sender, receiver, kind)
            effects = self._effects[id(family)]
            # Merging equal rows pays for many flags, and where `forward` has much to do.
            flags = len(step) > MANY_ROWS and all(piece.dtype == torch.bool for piece in pieces)
            if flags or self._weighted or len(family.columns) > sum(family.widths):
                number, found = distinct(step, pieces)
                eta += _log_rate(family, found.features, effects, found.sequence).index_select(
                    0, number
                )
            else:
                eta += _log_rate(family, torch.cat([x.double() for x in pieces], 1), effects, step)
        return eta


def _log_rate(family: Family, features: Tensor, effects: Tensor, sequence: Tensor) -> Tensor:
    each = family(features) * effects.index_select(0, sequence)
    eta, offset = each @ each.new_ones(each.shape[1]), family.offset(features)
    return eta if offset is None else eta + offset


class Endings(Competition):
    """Among the events in progress. A candidate is one's place in the record."""

    def __call__(self, active: Tensor, now: Tensor) -> Listed:
        self.look(active, now)
        sequence, place = self.record.in_progress(active, now)
        entries = self.record.table[:, sequence, place]
        drawn = entries[TYPE] < max(1, len(self.data.scored_types))
        sequence, place = sequence[drawn], place[drawn]
        sender, receiver, kind = entries[[SENDER, RECEIVER, TYPE]][:, drawn].long()
        who = sender, receiver, kind if self.data.kinds > 1 else None
        eta = self.log_rates(self.network.families, sequence, *who)
        return Listed.of(active, torch.searchsorted(active, sequence), place, eta)


class Starts(Competition):
    """Among pairs or senders. It remembers what no event changes."""

    def __init__(self, network: IntensityNetwork, record: Record, beta: Tensor) -> None:
        super().__init__(network, record, beta)
        self.candidates = Candidates(self.look(torch.arange(len(beta)), record.start))
        self._moving = [family for family in network.families if family.hint != frozenset()]
        self._static = torch.zeros(len(self.candidates.sender), dtype=torch.float64)
        self._static_epoch = torch.full((len(beta),), -1)

    def _renew(self, active: Tensor, now: Tensor) -> Tensor:
        """Look at `now`. Returns the sequences whose covariates or risk set are new."""
        history = self.look(active, now)
        if len(anew := active[self.epoch != self._static_epoch[active]]):
            candidate = self.candidates.of(anew)
            still = [family for family in self.network.families if family.hint == frozenset()]
            step, i, j, _ = query = self._query(candidate)
            there = history.roster.at_risk(
                i, None if history.senders_only else j, history.now(step)
            )
            self._static[candidate] = self.log_rates(still, *query).where(there, -torch.inf)
            self._static_epoch[active] = self.epoch
        return anew

    def _query(self, candidate: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        own = self.candidates
        step, i, j = (
            x.index_select(0, candidate) for x in (own.sequence, own.sender, own.receiver)
        )
        return step, i, j, own.kind_of(candidate)

    def _at_risk(self, candidate: Tensor, eta: Tensor) -> Tensor:
        """`eta`, and -inf for those that are not at risk, whatever their statistics say."""
        if self.history.steady:
            return eta
        there = self._static[candidate] > -torch.inf
        if self.data.durations:
            there &= ~self.history.busy(*self._query(candidate))
        return eta.where(there, -torch.inf)

    def listed(self, active: Tensor, now: Tensor, sender: Tensor | None = None) -> Listed:
        """Evaluate all candidates, or all of each sequence's `sender`."""
        self._renew(active, now)
        first = self.candidates.first
        if sender is None:
            which, candidate = ranges(first[active], first[active + 1])
        else:
            which, candidate = self.candidates.expand(sender, None)
        eta = self._static[candidate] + self.log_rates(self._moving, *self._query(candidate))
        return Listed.of(active, which, candidate, self._at_risk(candidate, eta))

    def __call__(self, active: Tensor, now: Tensor) -> Rates:
        return self.listed(active, now)

    def strongest(self, rates: Listed) -> Statistic | None:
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


class KeptStarts(Starts):
    """Keeps every rate, and evaluates a family only where the latest events have changed it."""

    def __init__(self, network: IntensityNetwork, record: Record, beta: Tensor) -> None:
        super().__init__(network, record, beta)
        self._stale = Stale(self._moving, self.history, self.candidates)
        self._parts = [torch.zeros_like(self._static) for _ in self._moving]
        self._tree = SumTree(self.candidates.first.diff().numpy())
        self._scale = torch.zeros(len(beta), dtype=torch.float64)  # taken out of its log rates

    def __call__(self, active: Tensor, now: Tensor) -> Rates:
        anew = self._renew(active, now)
        changed = self._stale(self.history, active, anew)
        for family, part, candidate in zip(self._moving, self._parts, changed, strict=True):
            if len(candidate):
                part.numpy()[candidate.numpy()] = self.log_rates([family], *self._query(candidate))
        if not changed or self.data.durations:
            changed = [self.candidates.of(active if self.data.durations else anew)]
        self._put(changed[0] if len(changed) == 1 else torch.cat(changed))
        log_total = torch.from_numpy(self._tree.totals)[active].log()
        if len(far := active[true_indices(log_total.abs() > REACH)]):
            candidate = self.candidates.of(far)
            eta = self._eta(candidate).nan_to_num(0.0, 0.0, -1e300)
            top = self._scale.scatter_reduce(
                0, self.candidates.sequence[candidate], eta, "amax", include_self=False
            )
            self._scale = top.where(top > -1e300, 0.0)
            self._put(candidate)
            log_total = torch.from_numpy(self._tree.totals)[active].log()
        return Summed(active, log_total + self._scale[active], self._tree)

    def _eta(self, candidate: Tensor) -> Tensor:
        eta = self._static.index_select(0, candidate)
        for part in self._parts:
            eta += part.index_select(0, candidate)
        return self._at_risk(candidate, eta)

    def _put(self, candidate: Tensor) -> None:
        eta = self._eta(candidate)
        if bool(self._scale.any()):
            eta -= self._scale[self.candidates.sequence[candidate]]
        self._tree.put(candidate.numpy(), exp_(eta).numpy())

"""Keep a triad's value for every pair as a running sum of what each event adds.

Walking a pair's shared partners costs their number at every look. This costs each event its
actors' partners once, and then one search a look, which wins in a dense network.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrem.history.history import History
from torchrem.statistics.fixed.counting.tally import Tally
from torchrem.statistics.fixed.counting.ties import Ties, ties_of
from torchrem.tensors import batches, offsets, ranges, true_indices

BATCH = 1 << 20
LEAST_WORK, MOST_WORK = 1 << 18, 1 << 26  # (event, partner) pairs


@dataclass(frozen=True)
class RunningPaths:
    """Hold each change's `code`, pair × stride + event, sorted, and the pair's `value` after it."""

    code: np.ndarray
    value: np.ndarray
    stride: int

    def __call__(self, pair: Tensor, seen: Tensor) -> Tensor:
        """Return each pair's value once `seen` events have happened."""
        first = pair.numpy() * self.stride
        last = self.code.searchsorted(first + seen.numpy()) - 1
        return torch.from_numpy(np.where(self.code[last] >= first, self.value[last], 0.0))


class _Leg:
    """Hold the events of one leg, each between an `actor` and a `third`, and its running tally."""

    def __init__(self, past: History, tally: Tally, outward: bool) -> None:
        self.roster, self.outward = past.roster, outward
        self.index = past.index("pair", tally.type)
        ends = past.roster.ends(self.index.key)
        self.actor, self.third = ends if outward else ends[::-1]
        weight = past.events.weight[self.index.event]
        self.weight = weight if tally.weighted or tally.ongoing else torch.ones_like(weight)
        self.total = offsets(self.weight)
        self.ties: Ties = ties_of(past, "receiver" if outward else "sender")  # of each third

    def __call__(self, actor: Tensor, third: Tensor, seen: Tensor) -> Tensor:
        pair = self.roster.pair(*((actor, third) if self.outward else (third, actor)))
        low, high = self.index.span(pair, seen)
        return self.total[high] - self.total[low]


class _Ledger:
    """Record what the walks have `spent` so far, against the `price` of the running sums."""

    def __init__(self) -> None:
        self.spent = 0
        self.legs: list[_Leg] = []
        self.price = MOST_WORK + 1
        self.paths: RunningPaths | None = None


def running_paths(
    history: History, tallies: Sequence[Tally], outward: tuple[bool, bool], unique: bool, work: int
) -> RunningPaths | None:
    """Return the sums once the walks, with this `work`, would have paid for them. Else None.

    Only tallies of whole numbers that never fade qualify, so both ways give the same bits.
    """
    tally = tallies[0]
    if (tally.half_life, tally.window, tally.on) != (None, None, None) or history.running:
        return None
    kinds = tuple(history.type_code(one.type) for one in tallies)
    ledger = history.of_events(("paths", tally, kinds, outward, unique), _Ledger)
    ledger.spent += work
    if ledger.spent >= LEAST_WORK and not ledger.legs:
        past = tally.source(history)
        ledger.legs = legs = [_Leg(past, *leg) for leg in zip(tallies, outward, strict=True)]
        weight = torch.cat([leg.weight for leg in legs])
        if bool((weight.frac() == 0).all() & (weight.abs() < 2**20).all()):
            partners = (b.ties.first.diff()[a.third] for a, b in (legs, legs[::-1]))
            ledger.price = sum(int(count.sum()) for count in partners)
    if ledger.paths is None and ledger.price <= min(ledger.spent, MOST_WORK):
        ledger.paths = _summed(ledger.legs, unique, len(tally.source(history).events) + 1)
    return ledger.paths


def _summed(legs: Sequence[_Leg], unique: bool, stride: int) -> RunningPaths:
    parts = [(torch.tensor([-1]), torch.zeros(1, dtype=torch.float64))]
    parts += [part for side in (0, 1) for part in _changes(legs, side, unique, stride)]
    code, change = (torch.cat(column).numpy() for column in zip(*parts, strict=True))
    del parts
    order = code.argsort()
    code, total = code[order], np.append(0.0, change[order].cumsum())
    return RunningPaths(code, total[1:] - total[code.searchsorted(code // stride * stride)], stride)


def _changes(
    legs: Sequence[_Leg], side: int, unique: bool, stride: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield what one leg's events add to each pair. An event moves i's leg first, and then j's."""
    own, other, roster = legs[side], legs[1 - side], legs[side].roster
    event = own.index.event
    after = own(own.actor, own.third, event + 1)
    low, high = other.ties.first[own.third], other.ties.first[own.third + 1]
    for start, stop in batches(high - low, BATCH):
        entry, tie = ranges(low[start:stop], high[start:stop])
        tied = true_indices(other.ties.since[tie] <= event[entry + start])
        entry, partner = entry[tied] + start, other.ties.code[tie[tied]] % roster.n_actors
        theirs = other(partner, own.third[entry], event[entry] + side)
        new, old = (x.minimum(theirs) for x in (after[entry], after[entry] - own.weight[entry]))
        change = new.sign() - old.sign() if unique else new - old
        keep = true_indices(change != 0)
        ends = own.actor[entry[keep]], partner[keep]
        pair = roster.pair(*(ends[::-1] if side else ends))
        yield pair * stride + event[entry[keep]], change[keep]

"""Define Gibson's participation shifts, which say how the next event takes up the last."""

from collections.abc import Iterable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.errors import choose
from torchrem.history.history import History
from torchrem.statistics.base import Change, Statistic
from torchrem.statistics.fixed.lengths import size_within
from torchrem.statistics.fixed.settings import require_broadcast
from torchrem.statistics.registry import SHORTHANDS, register
from torchrem.tensors import true_indices

DYADIC = ("AB-BA", "AB-BY", "AB-XA", "AB-XB", "AB-XY", "AB-AY", "AB-AB")
WITH_BROADCAST = ("AB-B0", "AB-X0", "AB-A0", "A0-X0", "A0-XA", "A0-XY", "A0-AY", "A0-A0")
SHIFTS = DYADIC + WITH_BROADCAST
# Without direction, all that tells shifts apart is whether both actors, one or none go on.
UNDIRECTED = ("AB-AB", "AB-AY", "AB-XY")
NO_EVENT = 64  # from this case on no shift holds


@register("pshift")
class Shift(Statistic):
    """Indicate whether the pair takes up the last event in the way that `shift` names.

    It is 1 if the last event was A→B and the pair fits. X and Y are neither A nor B, and 0 is the
    broadcast actor.

    Examples:
        >>> values(Shift("AB-BA"))
        {'ca': 1.0}

    References:
        Gibson 2003, Social Forces 81.
    """

    def __init__(self, shift: str, lag: int = 1) -> None:
        super().__init__()
        self.shift = choose("participation shift", shift, SHIFTS)
        self.lag = size_within("lag", lag, 100)
        self.needs_direction = shift not in UNDIRECTED

    def setup(self, data: EventData) -> None:
        if "0" in self.shift:
            require_broadcast(self.label, data)

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        query = (step, sender, receiver)
        bits = history.shared(
            ("shifts", self.lag), query, lambda: shift_bits(history, *query, self.lag)
        )
        return (bits & (1 << SHIFTS.index(self.shift))).bool()

    def _hint(self) -> frozenset[Change]:
        before, after = self.shift.split("-")
        lags = (self.lag, self.lag + 1)  # the shift comes on, and goes off again
        only = "broadcast" if before == "A0" else None
        if after == "XY" and before == "AB":
            near = {Change(pairs, lag) for pairs in ("A*", "B*", "*A", "*B") for lag in lags}
            return frozenset({Change("**", self.lag, only="first"), *near})
        pairs = "".join(role if role in "AB" else "*" for role in after)
        if before == "A0":
            pairs = pairs[0] + ("B" if after[1] == "0" else pairs[1])
        patterns = [pairs, "B*"] if self.shift == "AB-AY" else [pairs]  # "B*" if undirected
        return frozenset(Change(pairs, lag, only=only) for pairs in patterns for lag in lags)


def _six_shifts(lag: int = 1) -> list[str]:
    return [f"pshift({shift}{'' if lag == 1 else f',lag={lag}'})" for shift in DYADIC[:6]]


SHORTHANDS["pshifts"] = _six_shifts


def shift_bits(
    history: History, step: Tensor, sender: Tensor, receiver: Tensor, lag: int = 1
) -> Tensor:
    """Return a bit for each of SHIFTS that holds for any event of the time stamp `lag` back."""
    if not len(history.events):
        return torch.zeros_like(step, dtype=torch.int16)
    (low, high), table, events = (
        history.recent(lag),
        shift_table(history.data.directed),
        history.events,
    )

    def ends(event: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return A, B, and the bit of the case that says whether B is the broadcast actor."""
        a, b = events.sender.index_select(0, event), events.receiver.index_select(0, event)
        return a.int(), b.int(), history.is_broadcast(b).byte() << 4

    def of_steps() -> tuple[Tensor, Tensor, Tensor, bool]:
        a, b, case = ends(low.clamp(max=len(events) - 1))
        return a, b, case.masked_fill_(high == low, NO_EVENT), bool((high > low + 1).any())

    def bits(past: Iterable[Tensor], i: Tensor, j: Tensor) -> Tensor:
        # numpy compares several times as fast.
        (a, b, case), to_all = (part.numpy() for part in past), history.is_broadcast(j).numpy()
        i_, j_ = i.int().numpy(), j.int().numpy()
        for bit, holds in ((0, i_ == a), (1, i_ == b), (2, j_ == a), (3, j_ == b), (5, to_all)):
            case += holds.view(np.uint8) * np.uint8(1 << bit)
        return table.index_select(0, torch.from_numpy(case).int())

    *past, any_tied = history.memo(("shifts", lag), of_steps)
    found = bits((part.index_select(0, step) for part in past), sender, receiver)
    if not any_tied:
        return found
    event = low.index_select(0, step)
    tied = high.index_select(0, step).sub_(event)
    rows = true_indices(tied > 1)
    # With the largest ties first, the rows that have an event at any position are a prefix.
    rows = rows[(-tied[rows]).int().argsort()]
    event, sender, receiver, more = event[rows], sender[rows], receiver[rows], found[rows]
    reaching = len(rows) - torch.bincount(tied[rows]).cumsum(0)
    for position, n in enumerate(reaching[1:-1].tolist(), 1):
        more[:n] |= bits(ends(event[:n] + position), sender[:n], receiver[:n])
    return found.index_copy_(0, rows, more)


@cache
def shift_table(directed: bool) -> Tensor:
    """Return the shifts' bits in each case of (i is A, i is B, j is A, j is B, B is 0, j is 0)."""
    cases = []
    for case in range(64):
        i_a, i_b, j_a, j_b, b_all, j_all = (bool(case >> bit & 1) for bit in range(6))
        i = {"A": i_a, "B": i_b, "X": not (i_a or i_b)}
        j = {"A": j_a, "B": j_b, "Y": not (j_a or j_b), "0": j_all}
        holds = {name: i[name[3]] and j[name[4]] for name in SHIFTS}
        for name in WITH_BROADCAST:
            holds[name] &= b_all == name.startswith("A0")
        if not directed:
            holds["AB-AY"] = i["X"] != j["Y"]
        cases.append(sum(holds[name] << bit for bit, name in enumerate(SHIFTS)))
    return torch.tensor(cases + [0] * NO_EVENT, dtype=torch.int16)

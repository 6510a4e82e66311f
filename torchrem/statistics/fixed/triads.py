"""Count two-paths and shared partners: what i and j each have to do with a third actor h."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.statistics.fixed.counting.base import PathCount
from torchrem.statistics.fixed.counting.paths import running_paths
from torchrem.statistics.fixed.counting.ties import shared_partners
from torchrem.statistics.registry import register
from torchrem.tensors import batches

BATCH = 1 << 20


class Triad(PathCount):
    """Sum over third actors h the smaller of two legs, one between i and h, one between j and h.

    Attributes:
        outward: for i's leg and for j's, whether it runs to h or from h.
        types: those of i's leg and of j's, if they differ.
    """

    outward: tuple[bool, bool]
    needs_direction = True

    def _split_types(self, type: object, on: str | None) -> tuple[tuple[str, ...], object]:
        if not isinstance(type, tuple | list):
            return (), type
        if len(type) != 2 or on is not None:
            raise ModelError("type= takes one type, or one for each leg: type=[call, mail].")
        return (tuple(map(str, type)), None) if type[0] != type[1] else ((), type[0])

    @property
    def touched(self) -> str:  # type: ignore[override]
        mine, theirs = ("A" if outward else "B" for outward in self.outward)
        return f"{mine}* *{theirs}"

    def setup(self, data: EventData) -> None:
        super().setup(data)
        for kind in self.types:
            self.require_type(kind, data)

    def value(
        self, history: History, step: Tensor, sender: Tensor, receiver: Tensor, now: Tensor | None
    ) -> Tensor:
        total = self._paths(history, step, sender, receiver, now)
        if self.types and not history.data.directed:  # either actor may have either leg
            total += self._paths(history, step, receiver, sender, now)
        return total

    def _paths(
        self, history: History, step: Tensor, sender: Tensor, receiver: Tensor, now: Tensor | None
    ) -> Tensor:
        tallies = [replace(self.tally, type=kind) for kind in self.types] or [self.tally] * 2
        total = torch.zeros(len(step), dtype=torch.float64)
        # Only a negative leg can count without the other; otherwise h must be tied to both.
        signed = self.tally.signed(history)
        past = self.tally.source(history)
        roles = ("sender" if outward else "receiver" for outward in self.outward)
        mine, theirs = (self.tally.ties(history, role) for role in roles)
        if signed:
            cost = history.roster.size[history.steps.sequence[step]]
        else:
            cost = mine.first.diff()[sender].minimum(theirs.first.diff()[receiver])
            running = running_paths(history, tallies, self.outward, self.unique, int(cost.sum()))
            if running is not None:
                seen = past.steps.seen.index_select(0, step)
                return running(history.roster.pair(sender, receiver), seen)
        for start, stop in batches(cost, BATCH):
            at, i, j = step[start:stop], sender[start:stop], receiver[start:stop]
            row, third = (
                history.roster.peers(i) if signed else shared_partners(past, mine, theirs, at, i, j)
            )
            at, aged_to = at[row], None if now is None else now[start:stop][row]
            legs = []
            for actor, outward, tally in zip((i[row], j[row]), self.outward, tallies, strict=True):
                pair = history.roster.pair(*((actor, third) if outward else (third, actor)))
                legs.append(tally(history, at, "pair", pair, aged_to))
            path = torch.minimum(*legs)
            total[start:stop].index_add_(0, row, (path > 0).double() if self.unique else path)
        return total


@register("otp")
class OutgoingTwoPaths(Triad):
    """Count the paths from i to j through a third actor h: Σ_h min(w_ih, w_hj).

    Examples:
        >>> values(OutgoingTwoPaths())
        {'ac': 1.0}
    """

    outward = (True, False)


@register("itp")
class IncomingTwoPaths(Triad):
    """Count the paths back from j to i through a third actor h: Σ_h min(w_jh, w_hi).

    Examples:
        >>> values(IncomingTwoPaths())
        {'ca': 1.0}
    """

    outward = (False, True)


@register("osp")
class OutgoingSharedPartners(Triad):
    """Count what i and j have both sent to the same third actors h: Σ_h min(w_ih, w_jh).

    Examples:
        >>> values(OutgoingSharedPartners())
        {'ab': 1.0, 'ba': 1.0}
    """

    outward = (True, True)


@register("isp")
class IncomingSharedPartners(Triad):
    """Count what i and j have both received from the same third actors h: Σ_h min(w_hi, w_hj).

    Examples:
        >>> values(IncomingSharedPartners())
        {'bc': 1.0, 'cb': 1.0}
    """

    outward = (False, False)


@register("sp")
class SharedPartners(Triad):
    """Count the undirected events that i and j have with the same actors h: Σ_h min(w_ih, w_jh).

    Examples:
        >>> values(SharedPartners(), read_events(events, directed=False, end=5))
        {'ab': 1.0, 'ac': 1.0, 'bc': 1.0}
    """

    outward = (True, True)
    needs_direction = False

    def setup(self, data: EventData) -> None:
        super().setup(data)
        if data.directed:
            raise ModelError(
                f"{self.label} is for undirected events. Use otp(), itp(), osp() or isp(), or "
                "read the events with directed=False."
            )

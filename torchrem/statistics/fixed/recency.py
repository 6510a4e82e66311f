"""Rank an actor's partners by how recently the actor had to do with each."""

import numpy as np
import torch
from torch import Tensor

from torchrem.errors import choose
from torchrem.history.history import History
from torchrem.statistics.base import Statistic
from torchrem.statistics.fixed.counting.ties import ties_of
from torchrem.statistics.registry import register
from torchrem.tensors import batches, factorize, ranges, true_indices


@register("recency")
class Recency(Statistic):
    """Give 1 / the rank of j among those i has sent to (or received from), or 0 if j is not one.

    The latest partner has rank 1.

    Examples:
        >>> values(Recency("send"))
        {'ab': 0.5, 'ac': 1.0, 'bc': 1.0}
    """

    needs_direction = True

    def __init__(self, direction: str, type: object = None) -> None:
        super().__init__()
        self.send = choose("direction", direction, ["send", "receive"]) == "send"
        self.event_type = None if type is None else str(type)
        self.changes = "A*" if self.send else "B*"

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        rank = partner_rank(history, step, sender, receiver, self.send, self.event_type)
        return rank.double().reciprocal_().nan_to_num_(posinf=0.0)


def partner_rank(
    history: History,
    step: Tensor,
    actor: Tensor,
    partner: Tensor,
    send: bool,
    type: str | None = None,
) -> Tensor:
    """Return the partner's rank among the actor's past partners, or 0. Ties share the best rank."""
    if history.running is not None:
        name = "ranks", send, history.type_code(type)
        table = history.running.table(name, history.steps.seen, lambda: _Ranks(history, send, type))
        return table.rank.index_select(0, history.roster.pair(actor, partner))

    def last(step: Tensor, actor: Tensor, partner: Tensor) -> Tensor:
        return history.last(step, *((actor, partner) if send else (partner, actor)), type)

    rank = torch.zeros_like(step)
    if not len(history.events):
        return rank
    latest = last(step, actor, partner)
    rows = true_indices(latest >= 0)
    if not len(rows):
        return rank
    step, actor, latest = (part.index_select(0, rows) for part in (step, actor, latest))
    # An actor's ranking stands from one of their events to the next, so rank each state once.
    by = "sender" if send else "receiver"
    state, example = factorize(history.latest(step, by, actor, type), len(history.events))
    step, actor, ties = step[example], actor[example], ties_of(history, by)
    low, high = ties.first[actor], ties.first[actor + 1]
    stamp, stride = history.events.stamp, len(history.events) + 2
    for start, stop in batches(high - low, 1 << 21):
        which, position = ranges(low[start:stop], high[start:stop])
        whose = which + start
        partner = ties.code[position] % history.roster.n_actors
        query = step.index_select(0, whose), actor.index_select(0, whose), partner
        event = last(*query)
        ordered = stamp[event].masked_fill_(event < 0, -1).add_(which, alpha=stride)
        ordered.numpy().sort()
        ends = (high - low)[start:stop].cumsum(0)
        mine = true_indices((state >= start) & (state < stop))
        which = state[mine] - start
        not_later = torch.searchsorted(ordered, which * stride + stamp[latest[mine]], right=True)
        rank[rows[mine]] = 1 + ends[which] - not_later
    return rank


class _Ranks:
    """Keep the `rank` of each (actor, partner) in a simulation, ranking anew after each event."""

    def __init__(self, history: History, send: bool, type: str | None) -> None:
        self._roster, self._events, self._send = history.roster, history.events, send
        pairs, self._entries = history.keyed("pair", type)
        self.rank = torch.zeros(pairs, dtype=torch.int32)
        self._stamp = torch.full_like(self.rank, -1)

    def add(self, event: Tensor) -> None:
        roster, events, event = self._roster, self._events, self._entries(event)[1]
        actor, partner = (events.sender[event], events.receiver[event])[:: 1 if self._send else -1]
        pair = roster.pair(actor, partner)
        self._stamp.scatter_reduce_(0, pair, events.stamp[event].int(), "amax")
        actor = actor.unique_consecutive()
        row = roster.pair(actor, actor - roster.local[actor])
        which, pair = ranges(row, row + roster.size[roster.sequence[actor]])
        stamp = self._stamp.index_select(0, pair)
        known = true_indices(stamp >= 0).numpy()
        opening = which.numpy()[known] * len(events)
        key = opening + (len(events) - 1 - stamp.numpy()[known])
        ordered = np.sort(key)
        later = ordered.searchsorted(key) - ordered.searchsorted(opening)
        self.rank.numpy()[pair.numpy()[known]] = 1 + later

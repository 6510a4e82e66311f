"""How recently an actor had to do with each partner, as a rank."""

import torch
from torch import Tensor

from torchrem.errors import choose
from torchrem.statistics.base import Statistic
from torchrem.statistics.fixed.counting.ties import ties_of
from torchrem.statistics.history import History
from torchrem.statistics.registry import register
from torchrem.tensors import batches, factorize, ranges, true_indices


@register("recency")
class Recency(Statistic):
    """1 / the rank of j among those i has sent to (or received from), latest first; 0 if never."""

    needs_direction = True

    def __init__(self, direction: str, type: object = None) -> None:
        super().__init__()
        self.send = choose("direction", direction, ["send", "receive"]) == "send"
        self.event_type = None if type is None else str(type)
        self.changes = "A*" if self.send else "B*"

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        rank = partner_rank(history, step, sender, receiver, self.send, self.event_type)
        return (rank > 0) / rank.clamp(min=1).double()


def partner_rank(
    history: History,
    step: Tensor,
    actor: Tensor,
    partner: Tensor,
    send: bool,
    type: str | None = None,
) -> Tensor:
    """The partner's rank among the actor's past partners, or 0. Tied partners share the best."""

    def last(step: Tensor, actor: Tensor, partner: Tensor) -> Tensor:
        return history.last(step, *((actor, partner) if send else (partner, actor)), type)

    rank = torch.zeros_like(step)
    latest = last(step, actor, partner)
    rows = true_indices(latest >= 0)
    if not len(rows):
        return rank
    step, actor, latest = (part.index_select(0, rows) for part in (step, actor, latest))
    # An actor's ranking stands from one of their events to the next, so rank each state once.
    _, _, state = history.span(step, actor if send else None, None if send else actor, type)
    state, example = factorize(state)
    step, actor = step[example], actor[example]
    ties = ties_of(history, "sender" if send else "receiver")
    low, high = ties.first[actor], ties.first[actor + 1]
    stamp = torch.cat([history.events.stamp, latest.new_full((1,), -1)])
    stride = len(stamp) + 1
    for start, stop in batches(high - low, 1 << 21):
        which, position = ranges(low[start:stop], high[start:stop])
        whose = which + start
        partner = ties.code[position] % history.roster.n_actors
        query = step.index_select(0, whose), actor.index_select(0, whose), partner
        ordered = torch.add(stamp[last(*query)], which, alpha=stride)
        ordered.numpy().sort()
        ends = (high - low)[start:stop].cumsum(0)
        mine = true_indices((state >= start) & (state < stop))
        which = state[mine] - start
        not_later = torch.searchsorted(ordered, which * stride + stamp[latest[mine]], right=True)
        rank[rows[mine]] = 1 + ends[which] - not_later
    return rank

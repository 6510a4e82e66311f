"""How many candidates outrank each event, and how many tie with it."""

import torch
from torch import Tensor

from torchrem.design.blocks.block import Block, by_kind
from torchrem.design.blocks.candidates import Candidates
from torchrem.design.plan import Plan
from torchrem.design.risk_set_sums import Cover
from torchrem.tensors import batches, offsets, ranges, true_indices

TIE = 1e-11  # log rates this close are equal but for rounding


def ranks(block: Block, cover: Cover, eta: Tensor) -> Tensor:
    """(events, 2) higher and tied, from the rows' log rates."""
    first = offsets(torch.bincount(cover.node, minlength=cover.nodes))
    node = cover.above[block.event_slot]
    low, high = first[node], first[node + 1]
    own = eta[block.event_row]
    rate, count = eta.index_select(0, cover.row), cover.count.double()
    if int((high - low).sum()) <= 4 * len(rate):
        # Few events share a node, so compare each with all of its entries.
        which, entry = ranges(low.flatten(), high.flatten())
        which = which.div_(node.shape[1], rounding_mode="floor") if node.shape[1] > 1 else which
        gap = rate.index_select(0, entry) - own.index_select(0, which)
        return count_ranks(gap, which, len(own), count.index_select(0, entry))
    ordered, order = eta.sort()
    place = torch.empty_like(order).scatter_(0, order, torch.arange(len(order)))
    key, order = (cover.node.long() * len(eta) + place.index_select(0, cover.row)).sort()
    below = offsets(count[order])

    def reaching(bound: Tensor) -> Tensor:
        start = torch.searchsorted(
            key, node * len(eta) + torch.searchsorted(ordered, bound)[:, None]
        )
        return (below[high] - below[start]).sum(1)

    higher = reaching(own + TIE)
    return torch.stack([higher, reaching(own - TIE) - higher], 1)


def by_table_suits(block: Block) -> bool:
    """Whether a table of events × slots is small beside the runs, as in a large network."""
    return len(block.event) ** 2 <= 2 * len(block.run_row)


def ranks_by_table(block: Block, eta: Tensor) -> Tensor:
    """As `ranks`, from how many runs enter and leave at each slot, above each event's rate."""
    own, (slots, place) = eta[block.event_row], block.event_slot.unique(return_inverse=True)
    bounds, order = torch.cat([own + TIE, own - TIE]).sort()
    width = len(bounds) + 1
    level = torch.from_numpy(bounds.numpy().searchsorted(eta.numpy(), "right"))
    level = level.index_select(0, block.run_row)
    row = torch.searchsorted(slots, torch.arange(len(block.slot_step) + 1)) * width
    enter, leave = (
        torch.bincount(row.index_select(0, edge).add_(level), minlength=(len(slots) + 1) * width)
        for edge in (block.run_first, block.run_stop)
    )
    below = enter.sub_(leave).view(-1, width).cumsum_(0).cumsum_(1)
    higher, reaching = below[place, -1] - below[place, order.argsort().view(2, -1)]
    return torch.stack([higher, reaching - higher], 1).double()


def count_ranks(gap: Tensor, which: Tensor, events: int, weight: Tensor | None = None) -> Tensor:
    """(events, 2) higher and tied, from each rival's log rate less that of its event `which`."""
    rival = true_indices(gap >= -TIE)
    case = 2 * which.index_select(0, rival) + (gap.index_select(0, rival) <= TIE)
    weight = None if weight is None else weight.index_select(0, rival)
    return torch.bincount(case, weight, minlength=2 * events).view(events, 2).double()


def joint_log_rates(
    rate: Plan,
    choice: Plan,
    rate_beta: Tensor,
    choice_beta: Tensor,
    steps: tuple[Tensor, Tensor],
    which: Tensor,
    candidates: Candidates,
    candidate: Tensor,
    owner: Tensor,
) -> Tensor:
    """log (the sender's rate × the receiver's probability), for whole risk sets listed in order.

    `owner` is each candidate's row of the effects.
    """
    sender, receiver = candidates.sender[candidate], candidates.receiver[candidate]
    _, number, count = (which * candidates.roster.n_actors + sender).unique_consecutive(
        return_inverse=True, return_counts=True
    )
    first = offsets(count)[:-1]
    at = rate.history, steps[0][which[first]], sender[first], sender[first]
    pace = (rate.network(*at) * rate_beta[owner[first]]).sum(1) + rate.network.offset(*at)
    query = steps[1][which], sender, receiver, candidates.kind_of(candidate)
    network = choice.network
    columns, offset = by_kind(network.columns_and_offset, choice.history, *query)
    eta = (columns * choice_beta[owner]).sum(1) + offset
    eta = eta - torch.full_like(pace, -torch.inf).scatter_reduce(0, number, eta, "amax")[number]
    return eta + (pace - torch.zeros_like(pace).index_add(0, number, eta.exp()).log())[number]


def joint_ranks(
    rate: Plan, choice: Plan, rate_beta: Tensor, choice_beta: Tensor, by_event: bool = False
) -> Tensor:
    """`ranks` among all pairs in the actor-oriented model, with effects by sequence or by event."""
    history, outcomes = choice.history, choice.history.outcomes
    candidates, steps = Candidates(history), (rate.history.outcomes.step, outcomes.step)
    low, high = (candidates.first[outcomes.sequence + side] for side in (0, 1))
    event, happened = candidates.happened(outcomes)
    counts = [rate_beta.new_zeros(0, 2)]
    for start, stop in batches((high - low) * torch.bincount(event), 1 << 18):
        some = steps[0][start:stop], steps[1][start:stop]
        which, candidate = ranges(low[start:stop], high[start:stop])
        keep = candidates.at_risk(history, some[1][which], candidate)
        which, candidate = which[keep], candidate[keep]
        owner = start + which if by_event else candidates.sequence[candidate]
        eta = joint_log_rates(
            rate, choice, rate_beta, choice_beta, some, which, candidates, candidate, owner
        )
        mine = slice(*torch.searchsorted(event, torch.tensor([start, stop])).tolist())
        whose, stride = event[mine] - start, len(candidates.sender)
        own = eta[torch.searchsorted(which * stride + candidate, whose * stride + happened[mine])]
        if history.data.sets:  # each receiver meets the whole risk set
            first = offsets(torch.bincount(which))
            which, rival = ranges(first[whose], first[whose + 1])
            eta = eta[rival]
        counts.append(count_ranks(eta - own[which], which, len(own)))
    return torch.cat(counts)

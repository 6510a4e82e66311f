"""Rank each event by how many candidates have a higher rate, and how many the same."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrem.core.risk_sets import Pairs, Senders, strata_of_events
from torchrem.evaluation.prediction.log_rates import NextEvent
from torchrem.tensors import batches, true_indices

TIE = 1e-11  # log rates this close are equal but for rounding
LEAST_EVENTS, CELLS = 128, 1 << 18  # that are taken at once


def count_rivals(
    own: Tensor, stratum: Tensor, rate: Tensor, first: Tensor, stop: Tensor, weight: Tensor | None
) -> Tensor:
    """Count the candidates above each event, and those level with it: (events, 2).

    A table says how many candidates enter and leave at each stratum, between each two of the
    events' rates. Its running sums are the counts.

    Args:
        own, stratum: (events,) the log rate and the stratum, in order of stratum.
        rate, first, stop: (candidates,) the log rate that it has in the strata [first, stop).
        weight: (candidates,) how many each stands for, if not just one.
    """
    counts, size = [own.new_zeros(0, 2)], max(LEAST_EVENTS, math.isqrt(len(rate) // 8))
    for start in range(0, len(own), size):
        strata, place = stratum[start : start + size].unique_consecutive(return_inverse=True)
        low, high, some = int(strata[0]), int(strata[-1]) + 1, own[start : start + size]
        margin = TIE * (1 + some.abs() / 1000)
        bounds, order = torch.cat([some + margin, some - margin]).sort()
        near, width = true_indices((first < high) & (stop > low)), len(bounds) + 1
        level = torch.searchsorted(bounds, rate.index_select(0, near), right=True)
        line = torch.searchsorted(strata, torch.arange(low, high + 1)) * width
        enter, leave = (
            torch.bincount(
                line[edge.index_select(0, near).clamp_(low, high).sub_(low)].add_(level),
                None if weight is None else weight[near],
                (len(strata) + 1) * width,
            )
            for edge in (first, stop)
        )
        below = enter.sub_(leave).view(-1, width).cumsum_(0).cumsum_(1)
        higher, reaching = below[place, -1] - below[place, order.argsort().view(2, -1)]
        counts.append(torch.stack([higher, reaching - higher], 1).double())
    return torch.cat(counts)


def rivals_among_pairs(rates: NextEvent, effects: Sequence[Tensor]) -> Tensor:
    """Count each event's rivals among all pairs, where one factor has senders and one receivers.

    `effects` are each factor's for each event, (events, terms).
    """
    history, counts = rates.histories[-1], [effects[0].new_zeros(0, 2)]
    strata, actors = strata_of_events(history), history.roster.n_actors
    for start, stop in batches(Pairs().sizes(history, strata), CELLS):
        beta = [own[None, start:stop] for own in effects]
        stratum, senders = Senders().members(history, strata.step[start:stop])
        steps = [one.outcomes.step[start + stratum] for one in rates.histories]
        which, _, rate, shift = rates.of_senders(beta, steps, senders.sender, stratum)
        _, where, seen = Pairs().happened(history, strata[start:stop])
        sender = torch.searchsorted(stratum * actors + senders.sender, where * actors + seen.sender)
        own = rates.networks[-1].log_rates(history, seen, beta[-1], where) + shift[sender]
        first = stratum[which]
        counts.append(count_rivals(own[:, 0], where, rate[:, 0], first, first + 1, None))
    return torch.cat(counts)

"""List the likeliest next events of each sequence, and their chances within a horizon."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrem.core.batch import Candidates
from torchrem.core.risk_sets import Senders
from torchrem.data.events import EventData
from torchrem.errors import ModelError, suggest
from torchrem.evaluation.prediction.log_rates import NextEvent, PairScorer, require_receivers
from torchrem.history.finer_steps import quadrature
from torchrem.history.timeline import expiry
from torchrem.statistics.base import time_scales_of
from torchrem.statistics.fixed.lengths import Length, checked_length, in_units
from torchrem.statistics.network import IntensityNetwork, of_next_event, split_effects
from torchrem.tensors import log_sum_by, on_host, true_indices

MOST_KEPT = 1 << 24  # log rates that wait for their total, so that they need not be taken twice
Moments = Sequence[tuple[float, NextEvent]]  # rates, and the length of time that each stands for


class Chances(NamedTuple):
    """Hold candidates with their probabilities. All are (candidates,).

    They are ranked by `score`, which is the chance within the horizon if there is one.
    """

    sender: Tensor
    receiver: Tensor
    kind: Tensor
    probability: Tensor
    score: Tensor

    def ranked(self, top: int, by_sender: bool) -> tuple["Chances", Tensor]:
        """Return the `top` likeliest, of all or of each sender, and their ranks."""
        order = self.score.argsort(descending=True, stable=True)
        group, within = (self.sender[order] * by_sender).sort(stable=True)
        rank = 1 + torch.arange(len(group)) - torch.searchsorted(group, group)
        return Chances(*(field[order[within[rank <= top]]] for field in self)), rank[rank <= top]

    @staticmethod
    def joined(parts: Sequence["Chances"]) -> "Chances":
        """Join any number of lists end to end."""
        return Chances(*map(torch.cat, zip(*parts, strict=True)) if parts else torch.zeros(5, 0))


def next_events(
    networks: Sequence[IntensityNetwork],
    data: EventData,
    draws: Tensor,
    top: int,
    sender: str | None = None,
    horizon: Length | None = None,
) -> pd.DataFrame:
    """Tabulate each candidate's chance of being next at the window's end, averaged over `draws`.

    Under `rate` the chance is the sender's. Under `choice` it is the receiver's, given the sender,
    so `top` and the ranks are within each sender. Of events that last it is the next to start.
    """
    tables, own = [], of_next_event(networks)
    cast = [label for one in data for label in one.actors]
    require_sender(own, data, sender, cast)
    with on_host(), torch.no_grad():
        for k, sequence in enumerate(data):
            if sender is not None and sender not in sequence.actors:
                continue
            alone = replace(data, sequences=(sequence,))
            histories = [one.history(alone) for one in own]
            for history in histories * (not data.timed):  # The next event has the next number.
                history.steps.next_time[-1] = sequence.time.max(initial=0) + 1
            at = partial(PairScorer(networks, alone).at, np.zeros(1, dtype=np.int64))
            later = moments(own, alone, sequence.end, horizon, at)
            effects = split_effects(networks, draws[:, [k]])[: len(own)]
            place = None if sender is None else sequence.actors.index(sender)
            now = NextEvent(own, histories).forecasting()
            tables.append(forecast(now, later, effects, sequence.actors, top, place))
    return pd.concat(tables, ignore_index=True)


def require_sender(
    networks: Sequence[IntensityNetwork], data: EventData, sender: str | None, cast: Collection[str]
) -> None:
    """Refuse a `sender` whose receivers cannot be listed."""
    if sender is None:
        return
    require_receivers(networks, data, "sender")
    if sender not in cast:
        raise ModelError(f"The data have no actor {sender!r}. {suggest(sender, cast)}")


def moments(
    networks: Sequence[IntensityNetwork],
    data: EventData,
    now: float,
    horizon: Length | None,
    at: Callable[[np.ndarray], NextEvent],
) -> Moments:
    """Cover the horizon of the data's one sequence, so that Σ length × rate is the integral."""
    if horizon is None:
        return []
    if not networks[0].factor.timed:
        raise ModelError(
            "horizon= needs a likelihood that models when events happen, such as 'temporal' or "
            "'next_event' on events with times."
        )
    end, cuts, scales = now + in_units(checked_length("horizon", horizon), data, "horizon"), [], []
    for one in networks:
        (sequence,) = data.sequences
        joins = sequence.time if sequence.finish is None else sequence.finish
        cuts += [*one.change_times(data, [end]), *(expiry(joins, w) for w in one.windows)]
        for clock in ["continuous"] + ["interval"] * (not one.factor.timed):
            scales += time_scales_of(one.statistics, clock)
    edges = np.unique(np.concatenate([[now, end], *cuts]).clip(now, end))
    times, lengths = quadrature(torch.from_numpy(edges), min(scales, default=None))
    return [
        (length, at(time.numpy()))
        for length, time in zip(lengths.tolist(), times[:, None], strict=True)
    ]


def forecast(
    now: NextEvent,
    later: Moments,
    effects: Sequence[Tensor],
    actors: Sequence[str],
    top: int,
    sender: int | None = None,
) -> pd.DataFrame:
    """Tabulate the likeliest events of one sequence, in the last step of these histories."""
    data, risk_set = now.histories[0].data, now.networks[-1].factor.risk_set
    given = sender is not None or bool(now.networks[0].factor.risk_set.given)
    if given and not later:  # A sender's own rate would cancel.
        now, effects = NextEvent(now.networks[-1:], now.histories[-1:]), effects[-1:]
    roster = now.histories[0].roster
    senders = roster.senders() if data.directed else torch.arange(roster.n_actors)
    senders = senders if sender is None else senders[senders == sender]
    if now.networks[0].factor.large and not given:
        found = _best_first(now, later, effects, senders, top)
    else:
        parts = _chances(now, later, effects, senders, given)
        found = Chances.joined([part.ranked(top, given)[0] for part in parts])
    found, rank = found.ranked(top, given)
    table = {
        "sequence": data.labels[0],
        "rank": rank.numpy(),
        "sender": [actors[i] for i in found.sender.tolist()],
    }
    if "receiver" in risk_set.roles:
        table["receiver"] = [actors[j] for j in found.receiver.tolist()]
        if data.kinds > 1:
            table["type"] = [data.types[c] for c in found.kind.tolist()]
    table["probability"] = found.probability.numpy()
    table |= {"within": found.score.numpy()} if later else {}
    return pd.DataFrame(table | ({"given": "sender"} if given else {}))


def _listed(
    rates: NextEvent, effects: Sequence[Tensor], sender: Tensor
) -> tuple[Tensor, Candidates, Tensor]:
    """List these senders' candidates in the last step, as `of_senders` does."""
    steps = [torch.full_like(sender, len(one.steps) - 1) for one in rates.histories]
    return rates.of_senders(effects, steps, sender, torch.zeros_like(sender))[:3]


def _of_part(
    listed: tuple[Tensor, Candidates, Tensor],
    total: Tensor | None,
    later: Moments,
    effects: Sequence[Tensor],
) -> Chances:
    """Turn some senders' log rates into shares of the log `total`, or of each sender's own."""
    which, candidates, log_rate = listed
    _, sender, receiver, kind = candidates
    whole = (
        log_sum_by(log_rate, which, len(which) and int(which[-1]) + 1)[which]
        if total is None
        else total
    )
    score = probability = (log_rate - whole).exp().mean(1)
    if later and len(which):
        expected, history = torch.zeros_like(log_rate), later[0][1].histories[0]

        def code(of: Candidates) -> Tensor:
            pair = history.roster.pair(of.sender, of.receiver)
            return pair if of.kind is None else pair * history.data.kinds + of.kind

        codes, order = code(candidates).sort()
        for length, rates in later:
            _, then, log_rate = _listed(rates, effects, sender.unique())
            place = torch.searchsorted(codes, wanted := code(then)).clamp_(max=len(codes) - 1)
            still = true_indices(codes[place] == wanted)
            expected.index_add_(0, order[place[still]], log_rate[still].exp(), alpha=length)
        score = -(-expected).expm1().mean(1)
    return Chances(sender, receiver, receiver if kind is None else kind, probability, score)


def _chances(
    now: NextEvent, later: Moments, effects: Sequence[Tensor], senders: Tensor, given: bool
) -> Iterator[Chances]:
    """Yield all the candidates at risk, some senders at a time."""
    draws = len(effects[0])

    def listed() -> Iterator[tuple[Tensor, Candidates, Tensor]]:
        return (_listed(now, effects, senders[part]) for part in now.parts(senders, draws))

    parts, total = listed(), None
    if not given:
        kept, size, total = [], 0, effects[0].new_full((draws,), -torch.inf)
        for part in parts:
            total, size = total.logaddexp(part[2].logsumexp(0)), size + part[2].numel()
            kept += [part] * (size <= MOST_KEPT)
        parts = iter(kept) if size <= MOST_KEPT else listed()
    return (_of_part(part, total, later, effects) for part in parts)


def _best_first(
    now: NextEvent, later: Moments, effects: Sequence[Tensor], senders: Tensor, top: int
) -> Chances:
    """Take the likeliest senders first, and stop at one whose own chance is below the `top` pairs'.

    No pair is likelier than its sender, so the result is that of listing all pairs.
    """

    def rates_of(rates: NextEvent) -> Tensor:
        network, history = rates.networks[0], rates.histories[0]
        asked = Candidates(torch.full_like(senders, len(history.steps) - 1), senders, senders)
        log_rate = network.log_rates(history, asked, effects[0])
        return log_rate.where(Senders().contains(history, asked)[:, None], -torch.inf)

    total = (log_rate := rates_of(now)).logsumexp(0)
    bound = (log_rate - total).exp().mean(1)
    if later:
        expected = torch.stack([length * rates_of(rates).exp() for length, rates in later]).sum(0)
        bound = -(-expected).expm1().mean(1)
    bound, order = bound.sort(descending=True, stable=True)
    best = list[Chances]()
    for part in now.parts(senders[order], len(effects[0])):
        if best and len(best[0].score) == top and best[0].score[-1] > bound[part.start]:
            break
        more = _of_part(_listed(now, effects, senders[order[part]]), total, later, effects)
        best = [Chances.joined([*best, more.ranked(top, False)[0]]).ranked(top, False)[0]]
    return Chances.joined(best)

"""The likeliest next events of each sequence."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.evaluation.prediction.log_rates import log_rates, log_totals, of_receivers
from torchrem.statistics.network import IntensityNetwork, of_next_event
from torchrem.tensors import on_host

MOST_KEPT = 1 << 24  # log rates that wait for their total, so that they need not be taken twice


class Chances(NamedTuple):
    """Candidates with their probabilities. All are (candidates,)."""

    sender: Tensor
    receiver: Tensor
    kind: Tensor
    probability: Tensor

    def ranked(self, top: int, by_sender: bool) -> tuple["Chances", Tensor]:
        """The `top` likeliest, of all or of each sender, and their ranks."""
        order = self.probability.argsort(descending=True, stable=True)
        group, within = (self.sender[order] * by_sender).sort(stable=True)
        rank = 1 + torch.arange(len(group)) - torch.searchsorted(group, group)
        return Chances(*(field[order[within[rank <= top]]] for field in self)), rank[rank <= top]


def next_events(
    networks: Sequence[IntensityNetwork], data: EventData, draws: Tensor, top: int
) -> pd.DataFrame:
    """Each candidate's chance of being next at the window's end, averaged over `draws` of β.

    Under `rate` the chance is the sender's. Under `choice` it is the receiver's, given the sender,
    so `top` and the ranks are within each sender. Of events that last it is the next to start.
    """
    tables, given = [], networks[0].likelihood.given_sender
    with on_host(), torch.no_grad():
        for k, sequence in enumerate(data):
            effects = draws[:, k : k + 1].split([len(network.terms) for network in networks], 2)
            parts = _chances(of_next_event(networks), replace(data, sequences=(sequence,)), effects)
            best = [part.ranked(top, given)[0] for part in parts] or [Chances(*torch.zeros(4, 0))]
            found, rank = Chances(*map(torch.cat, zip(*best, strict=True))).ranked(top, given)
            table = {
                "sequence": sequence.label,
                "rank": rank.numpy(),
                "sender": [sequence.actors[i] for i in found.sender.tolist()],
            }
            if not networks[-1].likelihood.senders_only:
                table["receiver"] = [sequence.actors[j] for j in found.receiver.tolist()]
                if data.kinds > 1:
                    table["type"] = [data.types[c] for c in found.kind.tolist()]
            table["probability"] = found.probability.numpy()
            tables.append(pd.DataFrame(table | ({"given": "sender"} if given else {})))
    return pd.concat(tables, ignore_index=True)


def _chances(
    networks: Sequence[IntensityNetwork], data: EventData, effects: Sequence[Tensor]
) -> Iterator[Chances]:
    """Of the candidates at risk in one sequence's last step, some senders at a time."""
    history = networks[0].history(data)
    sender = history.roster.senders() if data.directed else torch.arange(history.roster.n_actors)
    step, acts = torch.full_like(sender, len(history.steps) - 1), None
    if history.senders_only:
        there = history.at_risk(step, sender, sender)
        step, sender = step[there], sender[there]
        acts = log_rates(networks[0], history, effects[0], step, sender, sender, None).softmax(0)
        if len(networks) == 1:
            yield Chances(sender, sender, sender, acts.mean(1))
            return
        history = networks[1].history(data)
        step = torch.full_like(sender, len(history.steps) - 1)
    query = networks[-1], history, effects[len(networks) - 1], step, sender
    parts, total = of_receivers(*query), None
    if not networks[-1].likelihood.given_sender:
        kept, size, total = [], 0, torch.full((len(effects[0]),), -torch.inf, dtype=torch.float64)
        for part in parts:
            total, size = total.logaddexp(part[-1].logsumexp(0)), size + part[-1].numel()
            kept += [part] * (size <= MOST_KEPT)
        parts = iter(kept) if size <= MOST_KEPT else of_receivers(*query)
    for own, which, receiver, kind, eta in parts:
        whole = log_totals(eta, which, own.stop - own.start)[which] if total is None else total
        chance = (eta - whole).exp() * (1.0 if acts is None else acts[own][which])
        yield Chances(
            sender[own][which], receiver, receiver if kind is None else kind, chance.mean(1)
        )

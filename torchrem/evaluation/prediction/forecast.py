"""The likeliest next events of each sequence."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.blocks.block import by_kind
from torchrem.design.blocks.candidates import Candidates
from torchrem.design.plan import DesignOptions, Plan
from torchrem.statistics.network import IntensityNetwork, of_next_event
from torchrem.tensors import on_host


def next_events(
    networks: Sequence[IntensityNetwork],
    data: EventData,
    draws: Tensor,
    top: int,
    max_memory_gb: float,
) -> pd.DataFrame:
    """Each candidate's chance of being next at the window's end, averaged over `draws` of β.

    Under `rate` the chance is the sender's. Under `choice` it is the receiver's, given the sender,
    so `top` and the ranks are within each sender. Of events that last it is the next to start.
    """
    tables = []
    with on_host(), torch.no_grad():
        for k, sequence in enumerate(data):
            alone = replace(data, sequences=(sequence,))
            effects = draws[:, k].split([len(network.terms) for network in networks], 1)
            chance = None
            for network, beta in zip(of_next_event(networks), effects, strict=False):
                plan = Plan(network, alone, DesignOptions(max_memory_gb=max_memory_gb))
                candidates, candidate, own = _chances(plan, beta, chance)
                chance = torch.zeros(len(sequence.actors), len(beta), dtype=beta.dtype)
                chance.index_add_(0, candidates.sender[candidate], own)
            probability, order = own.mean(1).sort(descending=True, stable=True)
            given = networks[0].likelihood.given_sender
            group = candidates.sender[candidate[order]] * given
            group, within = group.sort(stable=True)
            rank = 1 + torch.arange(len(group)) - torch.searchsorted(group, group)
            shown = within[rank <= top]
            best = candidate[order[shown]]
            table = {
                "sequence": sequence.label,
                "rank": rank[rank <= top].numpy(),
                "sender": [sequence.actors[i] for i in candidates.sender[best].tolist()],
            }
            if not candidates.senders_only:
                table["receiver"] = [sequence.actors[j] for j in candidates.receiver[best].tolist()]
            if candidates.kind is not None:
                table["type"] = [data.types[c] for c in candidates.kind[best].tolist()]
            table["probability"] = probability[shown].numpy()
            tables.append(pd.DataFrame(table | ({"given": "sender"} if given else {})))
    return pd.concat(tables, ignore_index=True)


def _chances(
    plan: Plan, beta: Tensor, of_sender: Tensor | None
) -> tuple[Candidates, Tensor, Tensor]:
    """The candidates at risk in the last step, and their chances (candidates, draws)."""
    history, network = plan.history, plan.network
    candidates = Candidates(history)
    step = torch.full_like(candidates.sender, len(history.steps) - 1)
    candidate = candidates.at_risk(history, step, torch.arange(len(step))).nonzero()[:, 0]
    plan.require(32 * len(candidate) * (len(beta) + len(network.terms)))
    sender = candidates.sender[candidate]
    query = step[candidate], sender, candidates.receiver[candidate], candidates.kind_of(candidate)
    columns, offset = by_kind(network.columns_and_offset, history, *query)
    eta = columns @ beta.T + offset[:, None]
    if not network.likelihood.given_sender:
        return candidates, candidate, eta.softmax(0)
    sizes = sender.unique_consecutive(return_counts=True)[1].tolist()
    chance = torch.cat([eta[:0], *(part.softmax(0) for part in eta.split(sizes))])
    return candidates, candidate, chance if of_sender is None else chance * of_sender[sender]

"""List the likeliest next events of each sequence."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchrem.core.batch import Candidates
from torchrem.data.events import EventData
from torchrem.evaluation.prediction.log_rates import NextEvent
from torchrem.statistics.network import IntensityNetwork, of_next_event, split_effects
from torchrem.tensors import log_sum_by, on_host

MOST_KEPT = 1 << 24  # log rates that wait for their total, so that they need not be taken twice


class Chances(NamedTuple):
    """Hold candidates with their probabilities. All are (candidates,)."""

    sender: Tensor
    receiver: Tensor
    kind: Tensor
    probability: Tensor

    def ranked(self, top: int, by_sender: bool) -> tuple["Chances", Tensor]:
        """Return the `top` likeliest, of all or of each sender, and their ranks."""
        order = self.probability.argsort(descending=True, stable=True)
        group, within = (self.sender[order] * by_sender).sort(stable=True)
        rank = 1 + torch.arange(len(group)) - torch.searchsorted(group, group)
        return Chances(*(field[order[within[rank <= top]]] for field in self)), rank[rank <= top]


def next_events(
    networks: Sequence[IntensityNetwork], data: EventData, draws: Tensor, top: int
) -> pd.DataFrame:
    """Tabulate each candidate's chance of being next at the window's end, averaged over `draws`.

    Under `rate` the chance is the sender's. Under `choice` it is the receiver's, given the sender,
    so `top` and the ranks are within each sender. Of events that last it is the next to start.
    """
    tables, own = [], of_next_event(networks)
    given, roles = bool(own[0].factor.risk_set.given), own[-1].factor.risk_set.roles
    with on_host(), torch.no_grad():
        for k, sequence in enumerate(data):
            alone = replace(data, sequences=(sequence,))
            effects = split_effects(networks, draws[:, [k]])[: len(own)]
            parts = _chances(
                NextEvent(own, [one.history(alone) for one in own]).forecasting(), effects
            )
            best = [part.ranked(top, given)[0] for part in parts] or [Chances(*torch.zeros(4, 0))]
            found, rank = Chances(*map(torch.cat, zip(*best, strict=True))).ranked(top, given)
            table = {
                "sequence": sequence.label,
                "rank": rank.numpy(),
                "sender": [sequence.actors[i] for i in found.sender.tolist()],
            }
            if "receiver" in roles:
                table["receiver"] = [sequence.actors[j] for j in found.receiver.tolist()]
                if data.kinds > 1:
                    table["type"] = [data.types[c] for c in found.kind.tolist()]
            table["probability"] = found.probability.numpy()
            tables.append(pd.DataFrame(table | ({"given": "sender"} if given else {})))
    return pd.concat(tables, ignore_index=True)


def _chances(rates: NextEvent, effects: Sequence[Tensor]) -> Iterator[Chances]:
    """Yield the candidates at risk in one sequence's last step, some senders at a time."""
    roster, draws = rates.histories[0].roster, len(effects[0])
    senders = roster.senders() if roster.data.directed else torch.arange(roster.n_actors)

    def listed() -> Iterator[tuple[Tensor, Candidates, Tensor]]:
        for sender in (senders[part] for part in rates.parts(senders, draws)):
            steps = [torch.full_like(sender, len(one.steps) - 1) for one in rates.histories]
            yield rates.of_senders(effects, steps, sender, torch.zeros_like(sender))[:3]

    parts, total = listed(), None
    if not rates.networks[0].factor.risk_set.given:
        kept, size, total = [], 0, effects[0].new_full((draws,), -torch.inf)
        for part in parts:
            total, size = total.logaddexp(part[2].logsumexp(0)), size + part[2].numel()
            kept += [part] * (size <= MOST_KEPT)
        parts = iter(kept) if size <= MOST_KEPT else listed()
    for which, (_, sender, receiver, kind), log_rate in parts:
        whole = log_sum_by(log_rate, which, len(senders))[which] if total is None else total
        probability = (log_rate - whole).exp().mean(1)
        yield Chances(sender, receiver, receiver if kind is None else kind, probability)

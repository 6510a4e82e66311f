"""Every risk set written out, with nothing merged, for other software."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.blocks.block import by_kind, event_steps, kinds, scored_events, step_bounds
from torchrem.design.blocks.candidates import Candidates
from torchrem.errors import ModelError, listing
from torchrem.statistics.base import is_offset
from torchrem.statistics.history import History
from torchrem.statistics.network import IntensityNetwork
from torchrem.statistics.roster import pair_count
from torchrem.tensors import batches, ranges

OWN = ("sequence", "event", "sender", "receiver", "type", "observed", "exposure", "offset")
CELLS = 1 << 22  # that are evaluated at once


@torch.no_grad()
def long_table(
    networks: Sequence[IntensityNetwork], data: EventData, limit_gb: float
) -> pd.DataFrame:
    """The actor-oriented model's rows for the senders come first, and have no receiver."""
    terms = [term for network in networks for term in network.terms]
    if taken := set(terms) & set(OWN):
        raise ModelError(f"The table has a column {listing(taken)} of its own. Relabel that term.")
    histories = [network.history(data) for network in networks]
    sets = [_sets(*pair) for pair in zip(networks, histories, strict=True)]
    rows = 0
    for network, history, (step, *_) in zip(networks, histories, sets, strict=True):
        pairs = not (network.likelihood.senders_only or network.likelihood.given_sender)
        size = torch.tensor([pair_count(s) if pairs else len(s.actors) for s in data])
        rows += int(size[history.steps.sequence[step]].sum()) * kinds(history)
    if (size_gb := 8 * rows * (len(terms) + len(OWN)) / 1e9) > limit_gb:
        raise ModelError(
            f"The table would have about {rows:,} rows and take {size_gb:,.3g} GB, over the limit "
            f"of {limit_gb:g} GB. Pass less data, as by data.head(1000) or data.select(label), or "
            "raise max_memory_gb, here and in the model."
        )
    parts = [_rows(n, h, *own) for n, h, own in zip(networks, histories, sets, strict=True)]
    table = pd.concat([frame for part in parts for frame in part], ignore_index=True)
    return table[[name for name in (*OWN, *terms) if name in table]]


def _sets(network: IntensityNetwork, history: History) -> tuple[Tensor, Tensor, Tensor]:
    """The risk sets' steps, events and exposures. A stretch that ends in no event has -1."""
    event = scored_events(history)
    step = event_steps(history)[event]
    if not network.likelihood.timed:
        return step, event, torch.ones(len(step), dtype=torch.float64)
    opens, closes = step_bounds(history)
    count = torch.bincount(step, minlength=len(opens))
    quiet = ((count == 0) & (closes > opens)).nonzero()[:, 0]
    step, order = torch.cat([step, quiet]).sort(stable=True)
    event = torch.cat([event, torch.full_like(quiet, -1)])[order]
    return step, event, ((closes - opens) / count.clamp(min=1))[step]


def _rows(
    network: IntensityNetwork, history: History, step: Tensor, event: Tensor, exposure: Tensor
) -> list[pd.DataFrame]:
    data, events, candidates = history.data, history.events, Candidates(history)
    sequence = history.steps.sequence[step]
    low, high = candidates.first[sequence], candidates.first[sequence + 1]
    if network.likelihood.given_sender:
        low, high = candidates.span(events.sender[event], None)
    happened = candidates.find(events.sender, events.receiver, events.type)
    happened = torch.cat([happened, happened.new_full((1,), -1)])[event]
    number = 1 + event.where(event >= 0, history.steps.seen[step]) - history.first_event[sequence]
    labels, actors, types = (
        np.array(x, dtype=object) for x in (data.labels, history.roster.labels, data.types)
    )
    frames = []
    for start, stop in batches(high - low, CELLS // len(network.terms)) or [(0, 0)]:
        which, candidate = ranges(low[start:stop], high[start:stop])
        keep = candidates.at_risk(candidate, history.now(step[which + start]))
        which, candidate = which[keep] + start, candidate[keep]
        sender, receiver = candidates.sender[candidate], candidates.receiver[candidate]
        kind = candidates.kind_of(candidate)
        query = step[which], sender, receiver, kind
        values, offset = by_kind(network.columns_and_offset, history, *query)
        table = {
            "sequence": labels[sequence[which].numpy()],
            "event": number[which].numpy(),
            "sender": actors[sender.numpy()],
            "receiver": None if candidates.senders_only else actors[receiver.numpy()],
            "observed": (candidate == happened[which]).long().numpy(),
            "exposure": exposure[which].numpy(),
        }
        table |= {} if kind is None else {"type": types[kind.numpy()]}
        table |= {"offset": offset.numpy()} if any(map(is_offset, network.statistics)) else {}
        frames.append(pd.DataFrame(table | dict(zip(network.terms, values.numpy().T, strict=True))))
    return frames

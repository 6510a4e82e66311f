"""Write every risk set out, with nothing merged, for other software."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrem.core.batch import Strata
from torchrem.data.events import EventData
from torchrem.errors import ModelError, listing
from torchrem.history.history import History
from torchrem.statistics.fixed.transforms import Offset
from torchrem.statistics.network import IntensityNetwork, by_kind
from torchrem.tensors import batches, factorize, ranges

OWN = ("sequence", "event", "sender", "receiver", "type", "observed", "exposure", "offset")
CELLS = 1 << 22  # that are evaluated at once


@torch.no_grad()
def long_table(
    networks: Sequence[IntensityNetwork], data: EventData, limit_gb: float
) -> pd.DataFrame:
    """Return a row for each candidate. Those of a factor of senders come first, with no receiver.

    Those of the endings come last, each with the number of the event in progress.
    """
    terms = [term for network in networks for term in network.terms]
    if taken := set(terms) & set(OWN):
        raise ModelError(f"The table has a column {listing(taken)} of its own. Relabel that term.")
    parts, rows = [], 0
    for network in networks:
        history = network.history(data)
        strata, position = _strata(network, history)
        parts.append((network, history, strata, position))
        rows += int(network.factor.risk_set.sizes(history, strata).sum())
    if (size_gb := 8 * rows * (len(terms) + len(OWN)) / 1e9) > limit_gb:
        raise ModelError(
            f"The table would have about {rows:,} rows and take {size_gb:,.3g} GB, over the limit "
            f"of {limit_gb:g} GB. Pass less data, as by data.head(1000) or data.select(label), or "
            "raise max_memory_gb, here and in the model."
        )
    table = pd.concat([frame for part in parts for frame in _frames(*part)], ignore_index=True)
    return table[[name for name in (*OWN, *terms) if name in table]]


def _strata(network: IntensityNetwork, history: History) -> tuple[Strata, Tensor]:
    """Repeat each stratum for each of its events. Also returns their positions in the sequences."""
    factor, outcomes = network.factor, history.outcomes
    strata = factor.strata(history)
    if factor.of_endings:
        assert history.timeline.spans is not None
        return strata, history.timeline.spans.position[strata.given]
    events = strata.count * torch.isin(strata.step, outcomes.step)
    exposure = (strata.closes - strata.opens) / events.clamp(min=1)
    which, event = ranges(strata.first, strata.first + events.maximum((exposure > 0).long()))
    exposure, ends = exposure[which] if factor.timed else exposure[which] ** 0, events[which] > 0
    strata = replace(strata[which], first=event, count=ends.long())
    strata = replace(strata, opens=0 * exposure, closes=exposure)
    position = torch.cat([outcomes.position, event.new_zeros(1)])[event]
    return strata, position.where(ends, outcomes.begun[strata.step])


def _frames(
    network: IntensityNetwork, history: History, strata: Strata, position: Tensor
) -> Iterator[pd.DataFrame]:
    data, roster, risk_set = history.data, history.roster, network.factor.risk_set
    names = data.labels, roster.labels, data.types
    labels, actors, types = (np.array(some, dtype=object) for some in names)
    sizes = risk_set.sizes(history, strata)
    for start, stop in batches(sizes, CELLS // max(1, len(network.terms))) or [(0, 0)]:
        listed, batch = risk_set.listing(history, strata[start:stop])
        # An event and the member that it is make one row. It need not be at risk, with durations.
        stratum = torch.cat([batch.member_stratum, batch.event_stratum])
        key = stratum * roster.first_pair[-1] + roster.pair(listed.sender, listed.receiver)
        key = key if listed.kind is None else key * data.kinds + listed.kind
        row = factorize(key)[1]
        row = row[key[row].argsort()]
        at_risk = torch.isin(key[row], key[batch.member_row])
        observed = torch.isin(key[row], key[batch.event_row])
        rows, stratum = listed.at(row), stratum[row]
        values, offset = by_kind(network.columns_and_offset, history, rows)
        table = {
            "sequence": labels[batch.sequence[stratum].numpy()],
            "event": position[start + stratum].numpy() + 1,
            "sender": actors[rows.sender.numpy()],
            "receiver": actors[rows.receiver.numpy()] if "receiver" in risk_set.roles else None,
            "observed": observed.long().numpy(),
            "exposure": (batch.exposure[stratum] * at_risk).numpy(),
        }
        table |= {} if rows.kind is None else {"type": types[rows.kind.numpy()]}
        table |= (
            {"offset": offset.numpy()}
            if any(isinstance(one, Offset) for one in network.statistics)
            else {}
        )
        yield pd.DataFrame(table | dict(zip(network.terms, values.numpy().T, strict=True)))

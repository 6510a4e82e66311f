"""Every risk set written out, with nothing merged, for other software."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.blocks.block import by_kind, kinds, step_bounds
from torchrem.design.blocks.candidates import Candidates
from torchrem.design.blocks.ongoing import Ongoing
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
    """The actor-oriented model's rows for the senders come first, and have no receiver.

    Those of the endings come last, each with the number of the event in progress.
    """
    terms = [term for network in networks for term in network.terms]
    if taken := set(terms) & set(OWN):
        raise ModelError(f"The table has a column {listing(taken)} of its own. Relabel that term.")
    histories = [network.history(data) for network in networks]
    rows = sum(map(_count, networks, histories))
    if (size_gb := 8 * rows * (len(terms) + len(OWN)) / 1e9) > limit_gb:
        raise ModelError(
            f"The table would have about {rows:,} rows and take {size_gb:,.3g} GB, over the limit "
            f"of {limit_gb:g} GB. Pass less data, as by data.head(1000) or data.select(label), or "
            "raise max_memory_gb, here and in the model."
        )
    frames = [
        _frame(network, history, cells)
        for network, history in zip(networks, histories, strict=True)
        for cells in (_in_progress if history.endings else _at_risk)(network, history)
    ]
    table = pd.concat(frames, ignore_index=True)
    return table[[name for name in (*OWN, *terms) if name in table]]


class _Cells(NamedTuple):
    """Some rows. `position` is that of their event in its sequence."""

    step: Tensor
    sender: Tensor
    receiver: Tensor
    kind: Tensor | None
    position: Tensor
    observed: Tensor
    exposure: Tensor


def _count(network: IntensityNetwork, history: History) -> int:
    if history.endings:
        return sum(Ongoing(network, history, CELLS).costs)
    pairs = not (network.likelihood.senders_only or network.likelihood.given_sender)
    size = torch.tensor([pair_count(s) if pairs else len(s.actors) for s in history.data])
    return int(size[history.steps.sequence[_sets(network, history)[0]]].sum()) * kinds(history)


def _sets(network: IntensityNetwork, history: History) -> tuple[Tensor, Tensor, Tensor]:
    """The risk sets' steps, outcomes and exposures. A stretch that ends in none has -1."""
    event, step = torch.arange(len(history.outcomes)), history.outcomes.step
    if not network.likelihood.timed:
        return step, event, torch.ones(len(step), dtype=torch.float64)
    opens, closes = step_bounds(history)
    count = torch.bincount(step, minlength=len(opens))
    quiet = ((count == 0) & (closes > opens)).nonzero()[:, 0]
    step, order = torch.cat([step, quiet]).sort(stable=True)
    event = torch.cat([event, torch.full_like(quiet, -1)])[order]
    return step, event, ((closes - opens) / count.clamp(min=1))[step]


def _at_risk(network: IntensityNetwork, history: History) -> Iterator[_Cells]:
    outcomes, candidates = history.outcomes, Candidates(history)
    step, event, exposure = _sets(network, history)
    sequence, stride = history.steps.sequence[step], len(candidates.sender)
    low, high = candidates.first[sequence], candidates.first[sequence + 1]
    if network.likelihood.given_sender:
        low, high = candidates.span(outcomes.sender, None)
    owner, happened = candidates.happened(outcomes)
    position = torch.cat([outcomes.position, step.new_zeros(1)])[event]
    position = position.where(event >= 0, outcomes.begun[step])
    for start, stop in batches(high - low, CELLS // len(network.terms)) or [(0, 0)]:
        which, candidate = ranges(low[start:stop], high[start:stop])
        which += start
        observed = torch.isin(event[which] * stride + candidate, owner * stride + happened)
        there = candidates.at_risk(history, step[which], candidate)
        keep = there | observed
        which, candidate = which[keep], candidate[keep]
        who = candidates.sender[candidate], candidates.receiver[candidate]
        about = position[which], observed[keep], exposure[which] * there[keep]
        yield _Cells(step[which], *who, candidates.kind_of(candidate), *about)


def _in_progress(network: IntensityNetwork, history: History) -> Iterator[_Cells]:
    source = Ongoing(network, history, CELLS // len(network.terms))
    for span, step, length, ends in map(source.entries, range(len(source.bounds))):
        yield _Cells(step, *source.who(span), source.spans.position[span], ends, length)


def _frame(network: IntensityNetwork, history: History, cells: _Cells) -> pd.DataFrame:
    data = history.data
    labels, actors, types = (
        np.array(x, dtype=object) for x in (data.labels, history.roster.labels, data.types)
    )
    values, offset = by_kind(network.columns_and_offset, history, *cells[:4])
    table = {
        "sequence": labels[history.steps.sequence[cells.step].numpy()],
        "event": cells.position.numpy() + 1,
        "sender": actors[cells.sender.numpy()],
        "receiver": None if history.senders_only else actors[cells.receiver.numpy()],
        "observed": cells.observed.long().numpy(),
        "exposure": cells.exposure.numpy(),
    }
    table |= {} if cells.kind is None else {"type": types[cells.kind.numpy()]}
    table |= {"offset": offset.numpy()} if any(map(is_offset, network.statistics)) else {}
    return pd.DataFrame(table | dict(zip(network.terms, values.numpy().T, strict=True)))

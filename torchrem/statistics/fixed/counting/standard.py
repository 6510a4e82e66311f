"""Centre a value and divide it by its sample sd over the risk set, for `scale=standard`."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrem.core.batch import Candidates
from torchrem.core.risk_sets import risk_set_of
from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.history.roster import pair_count
from torchrem.statistics.base import Statistic
from torchrem.tensors import batches, offsets, ranges

MAX_PAIRS = 4_000_000
BATCH = 1 << 19
# Values that agree to this share of their size differ by rounding alone, and count as equal.
ROUNDING = 1e-13

Reader = Callable[[History, Tensor, Tensor, Tensor], Tensor]


def standardised(
    statistic: Statistic,
    read: Reader,
    history: History,
    step: Tensor,
    sender: Tensor,
    receiver: Tensor,
) -> Tensor:
    """Return the z-score of `read` within each step's risk set, or 0 where nothing varies."""
    known, moments = history.memo(("moments", statistic), lambda: _blank(len(history.steps)))
    at = history.epoch(step) if statistic.changes == "" else step
    new = at[~known[at]].unique()
    if len(new):
        members = history.memo("risk set", lambda: _members(history))
        for start, stop in batches(members[0].diff()[history.steps.sequence[new]], BATCH):
            moments[:, new[start:stop]] = _moments(read, history, new[start:stop], *members)
        known[new] = True
    mean, sd = moments[:, at]
    value = read(history, step, sender, receiver).reshape(len(step))
    return torch.where(sd > 0, (value - mean) / sd, 0.0)


def _blank(steps: int) -> tuple[Tensor, Tensor]:
    return torch.zeros(steps, dtype=torch.bool), torch.zeros(2, steps, dtype=torch.float64)


def _members(history: History) -> tuple[Tensor, Tensor, Tensor]:
    """Return where each sequence's risk set starts, and the sender and receiver of its members."""
    roster, risk_set = history.roster, risk_set_of(history)
    if "receiver" in risk_set.roles:
        _require_small(history.data)
    sender, receiver = risk_set.everyone(roster)
    first = offsets(torch.bincount(roster.sequence[sender], minlength=len(history.data)))
    return first, sender, receiver


def _require_small(data: EventData) -> None:
    if (pairs := max(map(pair_count, data))) > MAX_PAIRS:
        raise ModelError(
            f"scale=standard visits the whole risk set at every event, and {pairs:,} pairs are "
            f"over its limit of {MAX_PAIRS:,}. Use scale=share or no scale, or narrow the risk set."
        )


def _moments(
    read: Reader, history: History, steps: Tensor, first: Tensor, sender: Tensor, receiver: Tensor
) -> Tensor:
    """Return the mean and the sample sd of `read` over the risk set at each step, (2, steps)."""
    sequence = history.steps.sequence[steps]
    which, member = ranges(first[sequence], first[sequence + 1])
    query = steps[which], sender[member], receiver[member]
    values, places, risk_set = [], [], risk_set_of(history)
    for kind in range(risk_set.kinds(history.data)):
        asked = history.asking(kind)
        there = slice(None) if history.steady else risk_set.contains(asked, Candidates(*query))
        places.append(which[there])
        values.append(read(asked, *(part[there] for part in query)).reshape(len(places[-1])))
    value, which = torch.cat(values).double(), torch.cat(places)

    zeros = torch.zeros(len(steps), dtype=torch.float64)
    count = torch.bincount(which, minlength=len(steps))
    mean = zeros.index_add(0, which, value) / count.clamp(min=1)
    # The second pass takes the first one's rounding out of the mean.
    mean += zeros.index_add(0, which, value - mean[which]) / count.clamp(min=1)
    deviation = value - mean[which]
    largest = zeros.scatter_reduce(0, which, deviation.abs(), "amax")
    squares = zeros.index_add(0, which, (deviation / largest[which]) ** 2)
    sd = largest * (squares / (count - 1)).sqrt()
    return torch.stack([mean, sd.where(largest > ROUNDING * mean.abs(), 0.0)])

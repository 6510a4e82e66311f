"""Say how far each sequence of a simulation is to run, and what its turns keep of the template."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.errors import ModelError

# A window may hold EXPLOSION times the template's events, and SPARE_EVENTS more.
EXPLOSION = 20
SPARE_EVENTS = 5000


class Course(NamedTuple):
    """Hold when each sequence stops. The tensors are (sequences,).

    Attributes:
        end, most: it stops at this time, or after so many events.
        shortest: a mean wait below this counts as an explosion.
        turns: without a clock, each sequence's (4, turns): every turn's time, its sender, its
            number of receivers, and the template's row that it stands for.
    """

    end: Tensor
    most: Tensor
    shortest: Tensor
    turns: list[np.ndarray]


def by_the_clock(data: EventData, events: Sequence[int] | None, fastest: float) -> Course:
    """Run for so many events, or else to each window's end. `fastest` is as in `simulate`."""
    end = torch.tensor([s.end for s in data], dtype=torch.float64)
    shortest = end.new_tensor([(s.end - s.start) / max(1, len(s)) / fastest for s in data])
    if events is None:
        most = torch.tensor([EXPLOSION * len(s) + SPARE_EVENTS for s in data])
        return Course(end, most, shortest, [])
    return Course(torch.full_like(end, torch.inf), torch.tensor(list(events)), shortest, [])


def by_turns(data: EventData, counts: Sequence[int], keep_senders: bool) -> Course:
    """Take a turn at each of the template's times, and beyond them at its mean pace."""
    turns, first = [], 0
    for sequence, count in zip(data, counts, strict=True):
        scored = data.scored(sequence)
        last = sequence.time[sequence.history :].max(initial=sequence.start)
        pace = (last - sequence.start) / max(1, len(sequence) - sequence.history) or 1.0
        later = last + pace * np.arange(1, count - len(scored) + 1)
        if (keep_senders or data.marks) and count and not len(scored):
            kept = "senders for `choice`" if keep_senders else "marks"
            raise ModelError(f"Sequence {sequence.label!r} has no {kept} to keep.")
        times = np.append(sequence.time[scored], later)[:count]
        sizes = np.bincount(sequence.addressees()[0])[scored]
        repeated = (np.resize(x, count) for x in (sequence.sender[scored], sizes, first + scored))
        turns.append(np.stack([times, *repeated]))
        first += len(sequence)
    never = torch.full((len(data),), torch.inf, dtype=torch.float64)
    return Course(never, torch.tensor(list(counts)), torch.zeros_like(never), turns)

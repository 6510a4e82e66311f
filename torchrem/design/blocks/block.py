"""A block: a stretch of the data whose risk sets have been reduced to distinct rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchrem.data.sequences import watched
from torchrem.errors import ModelError
from torchrem.statistics.history import History
from torchrem.statistics.network import Family
from torchrem.tensors import factorize, offsets, true_indices


@dataclass(frozen=True)
class Patterns:
    """One family's distinct features: `features` (patterns, width), `sequence` (patterns,)."""

    features: Tensor
    sequence: Tensor


@dataclass(frozen=True)
class Block:
    """A slot is a set of competing events. A run puts one row into consecutive slots.

    Attributes:
        patterns: for each family.
        rows: (families, rows) the pattern that a row takes from each family.
        run_row, run_first, run_stop: (runs,) the row, and its slots [first, stop).
        slot_step: (slots,) the history's step.
        event, event_slot, event_row: (events,) the history's outcome, and where it happened. One
            to a set stands there once for each receiver.
        run_weight: (runs,) how much of the risk set a run stands for, if that is sampled.
        slot_weight: (slots,) if given, a slot costs this weight × log(1 + its weighted rates).
    """

    patterns: list[Patterns]
    rows: Tensor
    run_row: Tensor
    run_first: Tensor
    run_stop: Tensor
    slot_step: Tensor
    event: Tensor
    event_slot: Tensor
    event_row: Tensor
    run_weight: Tensor | None = None
    slot_weight: Tensor | None = None

    @property
    def row_sequence(self) -> Tensor:
        """(rows,) each row's sequence."""
        return self.patterns[0].sequence[self.rows[0]]

    def events_in_slots(self) -> Tensor:
        """(slots,) how many events each has, or how many receivers its one event has."""
        return torch.bincount(self.event_slot, minlength=len(self.slot_step))


def distinct(sequence: Tensor, pieces: list[Tensor]) -> tuple[Tensor, Patterns]:
    """Merge equal rows of one sequence. Returns each row's pattern, and the patterns.

    Rows are told apart by a random projection, and then compared with their pattern in full.
    """
    columns = [column for piece in pieces for column in piece.T.contiguous()]
    first, last = map(int, sequence.aminmax()) if len(sequence) else (0, 0)
    flags = torch.zeros(len(sequence), dtype=torch.int32, device="cpu")
    numbers: list[Tensor] = []
    for index, column in enumerate(columns):
        bit = index - len(numbers)
        if bit < 24 and (flag := _as_flag(column)) is not None:
            flags.add_(flag.view(torch.uint8), alpha=1 << bit)
        else:
            numbers.append(column)
    stride = 1 << (len(columns) - len(numbers))
    key = (sequence - first).mul_(stride).add_(flags)
    if not numbers:
        number, example = factorize(key, (last - first + 1) * stride)
    else:
        projection = key.double()
        for weight, column in zip(_weights(len(numbers)), numbers, strict=True):
            projection.add_(column, alpha=weight)
        number, example = factorize(projection.view(torch.int64))
        clash, like = np.zeros(len(key), dtype=bool), example.numpy().take(number.numpy())
        for values in (column.detach().numpy() for column in (key, *numbers)):
            clash |= values != values.take(like)
        if len(own := true_indices(torch.from_numpy(clash))):
            number[own] = len(example) + torch.arange(len(own))
            example = torch.cat([example, own])
    features = torch.cat([piece.index_select(0, example).double() for piece in pieces], 1)
    return number, Patterns(features, sequence[example])


@cache
def _weights(count: int) -> list[float]:
    return (1 + np.random.default_rng(0).random(count)).tolist()


def _as_flag(column: Tensor) -> Tensor | None:
    """The column as booleans, if it holds only 0 and 1."""
    if column.dtype == torch.bool:
        return column
    values = column.detach().numpy()  # numpy compares several times as fast
    ones = values == 1
    return torch.from_numpy(ones) if (ones | (values == 0)).all() else None


def distinct_tuples(tuples: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Merge equal tuples of indices. Returns each one's number, and (len(tuples), distinct)."""
    key, bound = tuples[0], int(tuples[0].max()) + 1 if len(tuples[0]) else 1
    for part in tuples[1:]:
        size = int(part.max()) + 1 if len(part) else 1
        if bound * size >= 2**62:
            key, example = factorize(key)
            bound = len(example)
        key, bound = torch.add(part, key, alpha=size), bound * size
    number, example = factorize(key, bound)
    return number, torch.stack([part.index_select(0, example) for part in tuples])


def read_patterns(
    family: Family,
    history: History,
    step: Tensor,
    sender: Tensor,
    receiver: Tensor,
    kind: Tensor | None,
) -> tuple[Tensor, Patterns]:
    """Evaluate a family at each (step, sender, receiver, type of event), and merge equal rows."""
    pieces = by_kind(family.features, history, step, sender, receiver, kind)
    if len(history.data) == 1:
        return distinct(torch.zeros_like(step), pieces)
    return distinct(history.steps.sequence.index_select(0, step), pieces)


def by_kind(
    read: Callable[[History, Tensor, Tensor, Tensor], list[Tensor]],
    history: History,
    step: Tensor,
    sender: Tensor,
    receiver: Tensor,
    kind: Tensor | None,
) -> list[Tensor]:
    """Call `read` once for each type of event that is asked about, and keep the rows' order."""
    if kind is None or not len(kind):
        return read(history, step, sender, receiver)
    groups = [(one, (kind == one).nonzero()[:, 0]) for one in kind.unique().tolist()]
    parts = [read(history.asking(one), step[at], sender[at], receiver[at]) for one, at in groups]
    order = torch.cat([at for _, at in groups]).argsort()
    return [torch.cat(pieces)[order] for pieces in zip(*parts, strict=True)]


def require_finite(family: Family, values: Tensor, widths: list[int]) -> None:
    """Refuse a statistic that gives NaN or infinity for a pair at risk."""
    for statistic, piece in zip(family.statistics, values.split(widths, 1), strict=True):
        if not bool(piece.isfinite().all()):
            raise ModelError(f"{statistic.label} is NaN or infinite for some pair at risk.")


def step_bounds(history: History) -> tuple[Tensor, Tensor]:
    """When each step opens and closes, on a clock that runs only while its sequence is watched."""

    def find() -> tuple[Tensor, Tensor]:
        steps = history.steps
        start = torch.tensor([s.start for s in history.data], dtype=torch.float64)
        bounds = torch.stack([steps.begin, steps.finish]).maximum(start[steps.sequence])
        first = offsets(torch.bincount(steps.sequence)).tolist()
        for one, low, high in zip(history.data, first, first[1:], strict=False):
            if one.gaps is not None:
                bounds.numpy()[:, low:high] = watched(bounds.numpy()[:, low:high], one.gaps)
        return bounds[0], bounds[1]

    return history.memo("bounds", find)


def kinds(history: History) -> int:
    """How many types of event compete for each pair."""
    return 1 if history.senders_only else history.data.kinds

"""Define the batch, which holds some risk sets and the events that were seen in them.

A *stratum* is one risk set over one step of the history, as in a stratified regression. A *row* is
a candidate event with a log rate. Log rates always come as (rows, draws).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrem.core.subsets import SubsetSums
from torchrem.tensors import log_sum_by, sum_by


class Candidates(NamedTuple):
    """List possible events, each at a step of the history. Every field is (rows,).

    `kind` is the event's type, or None where types do not compete. A candidate that is only a
    sender has that sender as its receiver too.
    """

    step: Tensor
    sender: Tensor
    receiver: Tensor
    kind: Tensor | None = None

    def at(self, rows: Tensor) -> Candidates:
        """Return the candidates with these indices."""
        return Candidates(*(x if x is None else x.index_select(0, rows) for x in self))  # type: ignore[arg-type]

    @staticmethod
    def joined(parts: Sequence[Candidates]) -> Candidates:
        """Join several lists end to end."""
        columns = zip(*parts, strict=True)
        return Candidates(*(None if x[0] is None else torch.cat(x) for x in columns))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Strata:
    """List the strata that a factor scores. Every field is (strata,).

    Attributes:
        opens, closes: the step's bounds, on a clock that stands still in gaps.
        first, count: the scored events that share the stratum's log probability. A wait belongs to
            the events that end it. `count` is 0 where there are none, as at a window's end.
        given: what the risk set depends on, such as the event's sender, if there is anything.
    """

    step: Tensor
    sequence: Tensor
    opens: Tensor
    closes: Tensor
    first: Tensor
    count: Tensor
    given: Tensor | None = None

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, index: Tensor | slice) -> Strata:
        return Strata(*(x if x is None else x[index] for x in vars(self).values()))  # type: ignore[arg-type]


@dataclass(frozen=True, kw_only=True)
class Batch:
    """Offer all that an observation may ask. A subclass decides how the risk sets are stored.

    Attributes:
        sequence, opens, closes: (strata,) as in `Strata`.
        event: (events,) its number among the scored events, or -1 if it has none. An event to a
            set stands here once for each receiver.
        event_stratum, event_row: (events,) where it was seen, and the row that has its rate.
    """

    sequence: Tensor
    opens: Tensor
    closes: Tensor
    event: Tensor
    event_stratum: Tensor
    event_row: Tensor

    @property
    def exposure(self) -> Tensor:
        """Return each stratum's time at risk, (strata,)."""
        return self.closes - self.opens

    @property
    def counts(self) -> Tensor:
        """Return each stratum's number of events, or of receivers of its one event, (strata,)."""
        ones = torch.ones_like(self.event_stratum)
        return torch.zeros_like(self.sequence).index_add(0, self.event_stratum, ones)

    def shared_fields(self) -> dict[str, Any]:
        """Return the fields that every batch has, however its risk sets are stored."""
        return {field.name: getattr(self, field.name) for field in fields(Batch)}

    def total(self, values: Tensor) -> Tensor:
        """Sum the values of each stratum's risk set: (rows, draws) -> (strata, draws)."""
        raise NotImplementedError

    def log_total(self, log_rate: Tensor) -> Tensor:
        """Return log Σ_risk λ without overflow: (rows, draws) -> (strata, draws)."""
        raise NotImplementedError

    @cached_property
    def subsets(self) -> SubsetSums | None:
        """Return the sums over sets of receivers, for the strata whose event has several."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Listing(Batch):
    """Store risk sets in the plain way, as a list of their members in order of stratum.

    Attributes:
        member_stratum, member_row: (members,).
        member_weight: (members,) how many candidates each stands for, if not just one.
        member_kind: (members,) its type of event, if types compete.
    """

    member_stratum: Tensor
    member_row: Tensor
    member_weight: Tensor | None = None
    member_kind: Tensor | None = None

    def total(self, values: Tensor) -> Tensor:
        values = values.index_select(0, self.member_row)
        if self.member_weight is not None:
            values = values * self.member_weight[:, None]
        return sum_by(values, self.member_stratum, len(self.sequence))

    def log_total(self, log_rate: Tensor) -> Tensor:
        log_rate = log_rate.index_select(0, self.member_row)
        if self.member_weight is not None:
            log_rate = log_rate + self.member_weight.log()[:, None]
        return log_sum_by(log_rate, self.member_stratum, len(self.sequence))

    @cached_property
    def subsets(self) -> SubsetSums | None:
        members = self.member_stratum, self.member_row, self.member_weight, self.member_kind
        return SubsetSums.of(self.counts, *members)

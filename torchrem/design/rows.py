"""Blocks merged into distinct rows of features, and the likelihood on them by plain autograd."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrem.design.blocks.block import (
    Block,
    Patterns,
    distinct,
    distinct_tuples,
    require_finite,
    step_bounds,
)
from torchrem.design.plan import Plan
from torchrem.design.risk_set_sums import Cover, RiskSetSums
from torchrem.design.set_sums import SetSums
from torchrem.errors import ModelError
from torchrem.progress import counting
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import on_host


@dataclass(frozen=True)
class Rows:
    """One likelihood's distinct rows. The statistics' weights are still free.

    With `exposure` the log-likelihood is Σ_rows (observed · log λ − exposure · λ). With `sums` it
    is constant + Σ_rows observed · log λ − Σ_slots weight · log(floor + Σ_risk λ).

    Attributes:
        rows: (families, rows) each row's pattern in each family.
        observed, exposure: (rows,) events, and time at risk.
        slot_sequence, slot_weight: (slots,).
        floor: 1 where sampled controls stand in for the time at risk, and otherwise 0.
        constant: (sequences,).
        sets: the sums that take the place of the slots whose event has several receivers.
    """

    patterns: list[Patterns]
    rows: Tensor
    observed: Tensor
    constant: Tensor
    exposure: Tensor | None = None
    sums: RiskSetSums | None = None
    slot_sequence: Tensor | None = None
    slot_weight: Tensor | None = None
    floor: bool = False
    sets: SetSums | None = None

    @property
    def clocked(self) -> bool:
        """Whether the rates count as they are, and not just against one another."""
        return self.sums is None or self.floor

    def time_at_risk(self) -> Tensor:
        """(sequences,) summed over pairs, if `clocked`."""
        return torch.zeros_like(self.constant).index_add(0, self.row_sequence, self.share_of_risk())

    @property
    def row_sequence(self) -> Tensor:
        """(rows,) each row's sequence."""
        return self.patterns[0].sequence[self.rows[0]]

    def share_of_risk(self) -> Tensor:
        """(rows,) how much of the risk set each row stands for: a time, if `clocked`."""
        if self.sums is None:
            assert self.exposure is not None
            return self.exposure
        assert self.slot_weight is not None
        share = self.sums.spread(self.slot_weight[:, None])[:, 0]
        return share if self.sets is None else share + self.sets.counts(len(share))

    def absorbing(self, offset: Tensor) -> Rows:
        """With each row's offset (rows,) taken into its share of the risk, and the constant."""
        sequence, zeros = self.row_sequence, torch.zeros_like(self.constant)
        if not self.clocked:
            # A constant cancels from a normalised rate. Taking one out keeps exp in range.
            count = zeros.index_add(0, sequence, self.observed).clamp(min=1)
            offset = (
                offset - (zeros.index_add(0, sequence, self.observed * offset) / count)[sequence]
            )
        constant = self.constant.index_add(0, sequence, self.observed * offset)
        weight = offset.where(self.share_of_risk() > 0, 0.0).exp()
        if not bool(weight.isfinite().all()):
            raise ModelError(
                "An offset multiplies some rate by more than exp(700). It is on the scale of the "
                "log rate: use log1p inside it, or a smaller effect."
            )
        if self.exposure is not None:
            return replace(self, constant=constant, exposure=self.exposure * weight)
        assert self.sums is not None
        sets = self.sets and self.sets.shifted(offset)
        return replace(self, constant=constant, sums=self.sums.weighted(weight), sets=sets)

    def log_likelihood(self, network: IntensityNetwork, beta: Tensor, level: float = 0.0) -> Tensor:
        """(c, sequences, terms) -> (c, sequences), differentiable in `beta` and in the weights.

        It is less `level` times each slot's squared distance from the mean of log Σ_risk λ.
        """
        eta = log_rates(network, self.patterns, self.rows, beta)
        terms = self.observed[:, None] * eta
        if self.exposure is not None:
            exposure = self.exposure[:, None]
            terms = terms - exposure * torch.where(exposure > 0, eta, 0.0).exp()
        total = self.constant[:, None].expand(-1, len(beta))
        total = total.index_add(0, self.row_sequence, terms.double())
        if self.sums is not None:
            assert self.slot_sequence is not None and self.slot_weight is not None
            log_total = self.sums.log_total(eta, self.floor)
            terms = self.slot_weight[:, None] * log_total
            if level:
                terms = terms + level * (log_total - log_total.mean(0)) ** 2
            total = total.index_add(0, self.slot_sequence, -terms.double())
            if self.sets is not None:
                total = total.index_add(
                    0, self.slot_sequence[self.sets.slot], -self.sets.log_total(eta)
                )
        return total.T

    def to(self, device: torch.device, dtype: torch.dtype) -> Rows:
        """On a device. Sums over a sequence stay in float64."""

        def move(value: Tensor | None) -> Tensor | None:
            if value is None:
                return None
            return value.to(device, dtype if value.is_floating_point() else value.dtype)

        moved = ("rows", "observed", "exposure", "slot_sequence", "slot_weight")
        return replace(
            self,
            patterns=[
                Patterns(p.features.to(device, dtype), p.sequence.to(device)) for p in self.patterns
            ],
            constant=self.constant.to(device),
            sums=None if self.sums is None else self.sums.to(device, dtype),
            sets=self.sets and self.sets.to(device, dtype),
            **{name: move(getattr(self, name)) for name in moved},  # type: ignore[arg-type]
        )


def log_likelihood_of(
    networks: Sequence[IntensityNetwork],
    rows: Sequence[Rows],
    beta: Tensor,
    levels: Sequence[float] = (),
) -> Tensor:
    """Of a model's networks together, each on its rows: (c, sequences, terms) -> (c, sequences)."""
    effects = beta.split([len(one.terms) for one in networks], 2)
    parts = zip(rows, networks, effects, levels or [0.0] * len(rows), strict=True)
    return torch.stack([own.log_likelihood(one, b, level) for own, one, b, level in parts]).sum(0)


def log_rates(
    network: IntensityNetwork, patterns: list[Patterns], rows: Tensor, beta: Tensor
) -> Tensor:
    """Each row's log λ: beta (c, sequences, terms) -> (rows, c)."""
    total = None
    for family, found, index in zip(network.families, patterns, rows, strict=True):
        columns = family(found.features)
        effects = beta[:, :, family.columns].to(columns.dtype).permute(1, 2, 0)
        if len(beta) <= 4 or not family.columns:
            eta = (columns[:, :, None] * effects.index_select(0, found.sequence)).sum(1)
        else:  # never (patterns, terms, c) at once
            pairs = zip(columns.unbind(1), effects.unbind(1), strict=True)
            eta = sum(x[:, None] * b.index_select(0, found.sequence) for x, b in pairs)  # type: ignore[assignment]
        if (offset := family.offset(found.features)) is not None:
            eta = eta + offset[:, None]
        eta = eta.index_select(0, index)
        total = eta if total is None else total + eta
    assert total is not None
    return total


@dataclass(frozen=True)
class _Reduced:
    """What is kept of a block once its runs have been summed."""

    patterns: list[Patterns]
    rows: Tensor
    observed: Tensor
    exposure: Tensor | None = None
    cover: Cover | None = None
    slot_sequence: Tensor | None = None
    slot_weight: Tensor | None = None
    receivers: tuple[Tensor, Tensor] | None = None  # the slot and the row of each, if in sets

    def size(self) -> int:
        """Bytes that it will take at the peak of merging and compiling."""
        entries = 0 if self.cover is None else len(self.cover.row)
        features = sum(found.features.numel() for found in self.patterns)
        entries += 0 if self.receivers is None else len(self.receivers[0])
        return 40 * features + 100 * self.rows.shape[1] + 70 * entries


def gather(plan: Plan, blocks: Iterable[int] | None = None) -> Rows:
    """Build the plan's blocks, or just those numbered, and merge their rows."""
    indices = list(range(len(plan)) if blocks is None else blocks)
    with on_host(), counting("design", len(indices), "block") as advance:
        # A few blocks, spread through the data, tell the size of the whole.
        sample = indices[len(indices) // 6 :: max(1, len(indices) // 3)]

        def build(index: int) -> _Reduced:
            part = _reduce(plan, plan[index])
            advance(1)
            return part

        done = {index: build(index) for index in sample}
        costs = plan.source.costs
        share = sum(costs[i] for i in sample) / max(1, sum(costs[i] for i in indices))
        plan.require(sum(part.size() for part in done.values()) / max(share, 1e-12))
        parts = [done.pop(i) if i in done else build(i) for i in indices]
        rows = _merge(plan, parts)
    pairs = zip(rows.patterns, plan.network.families, strict=True)
    plan.require(32 * max(len(found.sequence) * len(one.columns) for found, one in pairs))
    return rows


def _reduce(plan: Plan, block: Block) -> _Reduced:
    history, rows = plan.history, block.rows.shape[1]
    patterns, index = [], []
    for family, found, taken in zip(plan.network.families, block.patterns, block.rows, strict=True):
        used = torch.zeros(len(found.sequence), dtype=torch.bool).index_fill_(0, taken, True)
        patterns.append(Patterns(found.features[used], found.sequence[used]))
        index.append((used.cumsum(0) - 1)[taken].int())
        require_finite(family, patterns[-1].features, list(family.widths))
    observed = torch.bincount(block.event_row, minlength=rows).int()
    if plan.network.likelihood.timed and block.slot_weight is None:
        opens, closes = (bound[block.slot_step] for bound in step_bounds(history))
        length = closes.index_select(0, block.run_stop - 1) - opens.index_select(0, block.run_first)
        exposure = torch.bincount(block.run_row, length, minlength=rows).double()
        return _Reduced(patterns, torch.stack(index), observed, exposure)
    weight = block.events_in_slots().double() if block.slot_weight is None else block.slot_weight
    sequence, receivers = plan.owner[block.slot_step], None
    if history.data.sets and plan.network.likelihood.given_sender:
        several = weight[block.run_first] > 1
        receivers = block.run_first[several], block.run_row[several]
    slots = Cover.of(block), sequence, weight, receivers
    return _Reduced(patterns, torch.stack(index), observed, None, *slots)


def _merge(plan: Plan, parts: list[_Reduced]) -> Rows:
    network, sequences = plan.network, plan.owners
    zeros = torch.zeros(sequences, dtype=torch.float64)
    if not parts:  # no events, under a likelihood that only scores events
        none = torch.zeros(0, dtype=torch.int64)
        empty = [Patterns(zeros.new_zeros(0, sum(f.widths)), none) for f in network.families]
        return Rows(empty, none.expand(len(empty), 0), zeros[:0], zeros, zeros[:0])

    def joined(name: str) -> Tensor:
        return torch.cat([getattr(part, name) for part in parts])

    if len(parts) == 1 and (only := parts[0]).exposure is not None:
        return Rows(only.patterns, only.rows.long(), only.observed.double(), zeros, only.exposure)
    patterns, taken = [], []
    for f in range(len(network.families)):
        each = [part.patterns[f] for part in parts]
        sequence = torch.cat([found.sequence for found in each])
        number, found = distinct(sequence, [torch.cat([found.features for found in each])])
        numbers = number.split([len(one.sequence) for one in each])
        patterns.append(found)
        taken.append(torch.cat([n[part.rows[f]] for n, part in zip(numbers, parts, strict=True)]))
    number, rows = distinct_tuples(taken)
    del taken

    def summed(name: str) -> Tensor:
        return torch.bincount(number, joined(name).double(), minlength=rows.shape[1]).double()

    merged = Rows(patterns, rows, summed("observed"), zeros)
    if parts[0].cover is None:
        return replace(merged, exposure=summed("exposure"))
    renumber = list(number.split([part.rows.shape[1] for part in parts]))
    sums = RiskSetSums.of([part.cover for part in parts if part.cover], renumber, rows.shape[1])
    sequence, weight = joined("slot_sequence"), joined("slot_weight")
    if parts[0].receivers is not None:
        merged = replace(merged, sets=_sets(parts, renumber, weight.long()))
        weight = (weight == 1).double()
    floor = network.likelihood.timed
    return replace(merged, sums=sums, slot_sequence=sequence, slot_weight=weight, floor=floor)


def _sets(parts: list[_Reduced], renumber: list[Tensor], size: Tensor) -> SetSums | None:
    slots, rows, before = [], [], 0
    for part, number in zip(parts, renumber, strict=True):
        assert part.receivers is not None and part.slot_weight is not None
        slots.append(part.receivers[0] + before)
        rows.append(number[part.receivers[1]])
        before += len(part.slot_weight)
    return SetSums.of(torch.cat(slots), torch.cat(rows), size)

"""Express each effect as a change in the probability of events, averaged over those observed."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrem.core.intensity import Columns, log_rates
from torchrem.data.events import EventData
from torchrem.design.plan import Plan
from torchrem.errors import ModelError
from torchrem.fitting.results import Results
from torchrem.history.history import History
from torchrem.priors.layout import sequence_column
from torchrem.statistics.base import Statistic, read_columns, read_features, stands_alone
from torchrem.statistics.composite import Product, column_labels
from torchrem.statistics.network import IntensityNetwork, by_kind, looking_up, split_effects
from torchrem.tensors import exp_, log_sum_by, sum_by

DRAWS = 300
NUMBERS_AT_ONCE = 1 << 20  # rows × draws
MOST_VALUES = 8  # of a covariate that is a number. With more it is cut at its quartiles.
FIGURES = ["with_effect", "without", "difference", "lower", "upper"]


class Lowering(NamedTuple):
    """Describe what goes with a column: itself, and the products that have it as a factor.

    Attributes:
        columns: all of those.
        lowered: (columns, observed candidates) how far each falls if the column falls by one sd.
        binary: whether the observed candidates have only 0 and 1 in it.
    """

    columns: list[int]
    lowered: Tensor
    binary: bool


@torch.no_grad()
def marginal_effects(results: Results, by: str | None, draws: int = DRAWS) -> pd.DataFrame:
    """Tabulate the probabilities with and without each effect. `attrs` has the `indicators`."""
    data, (group, labels) = results.data, _groups(results.data, by)
    (beta, effects), networks = results.effect_draws(draws), results.bound.networks
    networks = networks if effects is None else tuple(looking_up(networks, effects))
    rows, indicators = [], []
    plans = results.scorer(data, networks).plans
    for plan, own in zip(plans, split_effects(networks, beta), strict=True):
        for column, (is_indicator, sums) in _sums(plan, own, group, len(labels)).items():
            term = plan.network.terms[column]
            indicators += [term] * is_indicator
            with_effect, without = sums[:2] / sums[2]
            difference = with_effect - without
            bounds = difference.quantile(difference.new_tensor([0.025, 0.975]), 1)
            figures = torch.stack([with_effect, without, difference]).mean(2)
            for label, row in zip(labels, torch.cat([figures, bounds]).T.tolist(), strict=True):
                rows.append([term, label, *row])
    if not rows:
        raise ModelError(
            "The model has no fixed effect that tells an event's candidates apart, so none changes "
            "their probabilities. Add such a term."
        )
    name = f"{by} (group)" if by in ("term", *FIGURES) else by
    table = pd.DataFrame(rows, columns=["term", name, *FIGURES])
    table = table[["term", *FIGURES]] if by is None else table
    table.attrs["indicators"] = indicators
    return table


def _groups(data: EventData, by: str | None) -> tuple[Tensor, Sequence[object]]:
    """Return each sequence's group, and the groups' labels."""
    if by is None:
        return torch.zeros(len(data), dtype=torch.int64), [None]
    if by == "sequence":
        return torch.arange(len(data)), data.labels
    values = pd.Series(sequence_column(data, by, "by="))
    if values.dtype.kind == "f" and values.nunique() > MOST_VALUES:
        quarter = pd.qcut(values, 4, labels=False, duplicates="drop")
        group, ranges = pd.factorize(quarter, sort=True)[0], values.groupby(quarter)
        labels = [f"{own.min():g} to {own.max():g}" for _, own in ranges]
    else:
        group, distinct = pd.factorize(values, sort=True)
        labels = distinct.tolist()
    return torch.from_numpy(group.astype(np.int64)), labels


def _changes(network: IntensityNetwork, history: History) -> dict[int, Lowering]:
    """Describe each column that has a fixed effect and differs between an event's candidates."""
    factor, values = network.factor, dict[str, Tensor]()
    seen = factor.risk_set.happened(history, factor.strata(history))[2]
    fixed = [one for one in network.statistics if not one.random and not stands_alone(one)]
    for statistic in (one for one in fixed if one in network.source):
        for part in statistic.parts if isinstance(statistic, Product) else [statistic]:
            (features,) = by_kind(partial(_features, part), history, seen)
            columns = read_columns(part, features).double().T
            values |= zip(column_labels(part, history), columns, strict=True)
    factors = {
        column: Counter(name for name, _ in network.factors(column))
        for column, one in enumerate(network.source)
        if one in fixed
    }

    def product(names: Counter[str]) -> Tensor:
        return math.prod((values[x] for x in names.elements()), start=torch.ones(len(seen.step)))

    given, found = {"sender"} if history.data.turns else set(factor.risk_set.given), {}
    for column, own in factors.items():
        if set(network.source[column].roles) <= given:
            continue
        value, lowered = product(own), {}
        lower = value - value.std(correction=0)
        for other, rest in factors.items():
            power = 0
            while own <= rest:
                rest, power = rest - own, power + 1
            if power:
                lowered[other] = (value**power - lower**power) * product(rest)
        found[column] = Lowering(
            list(lowered), torch.stack(list(lowered.values())), _is_binary(value)
        )
    return found


def _features(statistic: Statistic, *query: Any) -> list[Tensor]:
    return [read_features(statistic, *query).double()]


def _sums(plan: Plan, beta: Tensor, group: Tensor, groups: int) -> dict[int, tuple[bool, Tensor]]:
    """Return, by column, whether it is an indicator, and its sums (3, groups, draws).

    Those are of the probabilities with the effect, of those without, and of the events.
    """
    network, done = plan.network, 0
    changes = {} if network.factor.of_endings else _changes(network, plan.history)
    as_number = {p: beta.new_zeros(3, groups, len(beta)) for p in changes}
    # A column counts as an indicator until a value other than 0 or 1 turns up.
    as_indicator = {p: beta.new_zeros(3, groups, len(beta)) for p in changes if changes[p].binary}
    for block in plan if changes else ():
        columns, events = network.columns(block.patterns), slice(done, done + len(block.event))
        values = {p: _values(columns, p) for change in changes.values() for p in change.columns}
        as_indicator = {p: x for p, x in as_indicator.items() if _is_binary(values[p])}
        # An event to a set counts once for an indicator, and else once for each of its receivers.
        weight = block.counts.clamp(max=1) if plan.history.data.sets else block.counts
        counted = {p: weight[:, None] * (block.total(values[p][:, None]) > 0) for p in as_indicator}
        owner, of_strata = _by_row(columns[0], columns[0].sequence), group[block.sequence]
        of_events, done = of_strata[block.event_stratum], events.stop
        # Each sequence's rates are taken relative to their sum, so that none overflows.
        first = log_rates([x.of_draws(slice(1)) for x in columns], beta[:1])
        top = log_sum_by(first, owner, len(group))[owner]
        width = max(1, NUMBERS_AT_ONCE // max(block.rows, len(block.sequence)))
        for some in (slice(at, at + width) for at in range(0, len(beta), width)):
            effects = beta[some].permute(2, 1, 0)  # (terms, sequences, draws)
            rate = exp_(log_rates([x.of_draws(some) for x in columns], beta[some]) - top)
            total = block.total(rate)
            chance = (rate[block.event_row] / total[block.event_stratum]).clamp(max=1)
            for p, (own, lowered, _) in changes.items():
                fall = (effects[own][:, owner[block.event_row]] * lowered[:, events, None]).sum(0)
                parts = chance, (chance.logit() - fall).sigmoid(), torch.ones_like(chance)
                as_number[p][..., some] += _by_group(parts, of_events, groups)
            for p, sums in as_indicator.items():
                inside = block.total(rate * values[p][:, None])
                bare = inside * (-effects[p]).exp()[block.sequence]
                if len(own := changes[p].columns) > 1:
                    added = torch.stack([values[q][:, None] * effects[q][owner] for q in own])
                    bare = block.total(rate * values[p][:, None] * (-added.sum(0)).exp())
                parts = inside / total, bare / (bare + (total - inside).clamp(min=0)), total**0
                weighted = ((x * counted[p]).where(counted[p] > 0, 0.0) for x in parts)
                sums[..., some] += _by_group(weighted, of_strata, groups)
    return {p: (p in as_indicator, as_indicator.get(p, as_number[p])) for p in changes}


def _by_group(parts: Iterable[Tensor], group: Tensor, groups: int) -> Tensor:
    return torch.stack([sum_by(part, group, groups) for part in parts])


def _is_binary(values: Tensor) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _by_row(family: Columns, values: Tensor) -> Tensor:
    return values if family.pattern is None else values[family.pattern]


def _values(columns: Sequence[Columns], column: int) -> Tensor:
    """Return one column's value in each of a block's rows."""
    family = next(one for one in columns if column in one.terms)
    return _by_row(family, family.values[:, family.terms.index(column)])

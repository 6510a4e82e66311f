"""Give a text column's first level a column of its own, where nothing else stands for it.

A term's cell is a level of each of its text columns. The cells that differ from the first levels
in just the columns S add to the model what the term with only those text columns would. So they are
kept unless a smaller or earlier term has done so, or the likelihood cancels that term.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from torchrem.core.factor import Factor
from torchrem.data.events import EventData
from torchrem.history.history import History
from torchrem.statistics.base import (
    Statistic,
    has_weights,
    is_offset,
    probe,
    read_columns,
    read_features,
    windows_of,
)
from torchrem.statistics.composite import Product, column_labels
from torchrem.statistics.fixed.actors import Member
from torchrem.statistics.fixed.covariates import level_coding
from torchrem.statistics.fixed.curves import is_baseline
from torchrem.statistics.fixed.settings import Intercept
from torchrem.statistics.fixed.transforms import Transform

STEPS, PAIRS = 400, 10  # of the sample on which a new column is compared with the others
LEAST_SEEN = 20  # rows of that sample in which it is not 0, to tell that it is redundant


@dataclass
class _Term:
    """Hold a statistic as the transforms around it, its factors, and their cells.

    Attributes:
        cells: every combination of the factors' columns, as whether it has no first level.
        kept: which of them are columns.
    """

    statistic: Statistic
    layers: list[Statistic]
    factors: list[Statistic]
    cells: list[bool]
    kept: list[bool]

    def apply(self, history: History) -> None:
        """Give the statistic the kept cells as its columns."""
        *wrappers, core = self.layers
        for factor in self.factors:
            if coding := level_coding(factor):
                levels = zip(coding.known, self.kept, strict=False)
                alone = [level for level, kept in levels if kept]
                factor.levels = coding.columns = alone if factor is core else list(coding.known)
        if isinstance(core, Product):
            core.take_stock(history)
            core.keep([index for index, kept in enumerate(self.kept) if kept])
        for wrapper in reversed(wrappers):
            assert isinstance(wrapper, Transform)
            wrapper.take_stock(history)


def settle_levels(
    statistics: Sequence[Statistic],
    likelihood: Factor,
    data: EventData,
    saved: Collection[str] | None = None,
) -> Statistic | None:
    """Recode statistics that are set up. Return any whose levels replace the intercept.

    `saved` are the labels that a saved fit had, and then decide.
    """
    spanned: set[frozenset[object]] = {frozenset()} if any(map(is_baseline, statistics)) else set()
    opened = []
    taken = [_layers(one) for one in statistics if not one.random and not is_offset(one)]
    for layers in sorted(taken, key=lambda layers: len(_factors(layers[-1]))):
        term = _cells(layers, likelihood, spanned)
        if term.kept != term.cells:
            opened.append(term)
    if not opened:
        return None
    history = probe(data)
    history.risk_set, history.timed = likelihood.risk_set, likelihood.timed
    for term in opened:
        term.apply(history)
    redundant = _redundant(statistics, opened, likelihood, data) if saved is None else set()
    baseline = None
    for term in opened:
        labels = column_labels(term.statistic, history)
        places = [index for index, kept in enumerate(term.kept) if kept]
        for index, label in zip(places, labels, strict=True):
            dropped = label in redundant if saved is None else label not in saved
            term.kept[index] = term.cells[index] or not dropped
        term.apply(history)
        indicators = all(level_coding(one) and not isinstance(one, Member) for one in term.factors)
        if len(term.layers) == 1 and indicators and all(term.kept):
            baseline = term.statistic
    return baseline


def _layers(statistic: Statistic) -> list[Statistic]:
    inner = _layers(statistic.parts[0]) if isinstance(statistic, Transform) else []
    return [statistic, *inner]


def _factors(core: Statistic) -> list[Statistic]:
    return [] if isinstance(core, Intercept) else [*core.parts] if type(core) is Product else [core]


def _cells(layers: list[Statistic], likelihood: Factor, spanned: set[frozenset[object]]) -> _Term:
    """Work out which cells the term needs as columns, and add what they span to `spanned`."""
    core, factors = layers[-1], _factors(layers[-1])
    numeric = [one for one in factors if not level_coding(one) and not isinstance(one, Intercept)]
    # A transform leaves indicators as they are, up to a factor.
    shape = [(type(one), getattr(one, "unit", None)) for one in layers[:-1]] if numeric else []
    choices: list[list[Statistic | None]] = []  # the factor, or None for its first level
    for place, factor in enumerate(factors):
        if coding := level_coding(factor):
            choices.append([factor if x in coding.columns else None for x in coding.known])
        else:
            choices.append([factor] * (len(core.names[place]) if isinstance(core, Product) else 1))

    def key(factor: Statistic) -> object:
        if level_coding(factor):
            return type(factor), getattr(factor, "column", None)
        return factor.label

    term, found = _Term(layers[0], layers, factors, [], []), set()
    for cell in product(*choices):
        present = [one for one in cell if one is not None and not isinstance(one, Intercept)]
        piece = frozenset([*map(key, present), *shape])
        roles = {role for one in present for role in one.roles}
        cancels = likelihood.cancels(roles)
        # Beside a number, reference= says that the number has no effect at that level.
        barred = bool(numeric) and any(
            one is None and factor.reference is not None
            for one, factor in zip(cell, factors, strict=True)
        )
        term.cells.append(None not in cell)
        term.kept.append(None not in cell or not (piece in spanned or cancels or barred))
        if term.kept[-1]:
            found.add(piece)
    spanned |= found
    return term


def _redundant(
    statistics: Sequence[Statistic], opened: list[_Term], likelihood: Factor, data: EventData
) -> set[str]:
    """Return the new columns that other terms' values stand for, as `sender(is_first)` would."""
    windows = frozenset().union(*(windows_of(one) for one in statistics))
    history = History.of(data, windows)
    history.risk_set, history.timed = likelihood.risk_set, likelihood.timed
    stratum, *query = _sample(history, likelihood)
    kinds = range(len(data.types) if data.typed and "receiver" in likelihood.risk_set.roles else 1)
    stratum = stratum.repeat(len(kinds))
    columns: dict[str, Tensor] = {}
    for one in statistics:
        if len(stratum) and not one.random and not has_weights(one):
            features = torch.cat([read_features(one, history.asking(k), *query) for k in kinds])
            values = read_columns(one, features.double()).double().nan_to_num(0, 0, 0)
            columns.update(zip(column_labels(one, history), values.unbind(1), strict=True))
    new = []
    for term in opened:
        usual = [cell for cell, kept in zip(term.cells, term.kept, strict=True) if kept]
        labels = zip(column_labels(term.statistic, history), usual, strict=True)
        new += [label for label, old in labels if not old and label in columns]
    if not new:
        return set()
    matrix = torch.stack([columns[x] for x in [*sorted(set(columns) - set(new)), *new]], 1)
    seen = (matrix[:, -len(new) :] != 0).sum(0)
    if not likelihood.timed:
        total = matrix.new_zeros(STEPS, matrix.shape[1]).index_add_(0, stratum, matrix)
        matrix = matrix - total[stratum] / torch.bincount(stratum)[stratum, None]
    matrix = matrix / matrix.norm(dim=0).clamp(min=1e-300)
    old, added = matrix.split([matrix.shape[1] - len(new), len(new)], 1)
    vectors, sizes, _ = torch.linalg.svd(old, full_matrices=False)
    basis, redundant = vectors[:, sizes > 1e-9], set()
    for label, column, count in zip(new, added.unbind(1), seen, strict=True):
        rest = column - basis @ (column @ basis)
        if rest.norm() > 1e-7:
            basis = torch.cat([basis, (rest / rest.norm())[:, None]], 1)
        elif count >= LEAST_SEEN and column.norm() > 0.5:
            redundant.add(label)
    return redundant


def _sample(history: History, likelihood: Factor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Sample events' pairs and others at risk then. Return strata, steps, senders and receivers."""
    roster, events, generator = history.roster, history.events, torch.Generator().manual_seed(0)
    step = torch.linspace(0, len(history.steps) - 1, STEPS).long()
    sequence = history.steps.sequence[step, None]
    share = torch.rand(2, STEPS, PAIRS, generator=generator, dtype=torch.float64)
    sender, receiver = roster.first_actor[sequence] + (share * roster.size[sequence]).long()
    event = history.steps.seen[step]
    follows = event < history.first_event[sequence[:, 0] + 1]
    sender[follows, 0] = events.sender[event[follows]]
    receiver[follows, 0] = events.receiver[event[follows]]
    if "sender" in likelihood.risk_set.given:
        sender = sender[:, :1].expand_as(receiver)
    stratum = torch.arange(STEPS).repeat_interleave(PAIRS)
    step, sender, receiver = step[stratum], sender.flatten(), receiver.flatten()
    keep = roster.possible(sender, receiver)
    keep &= roster.at_risk(sender, receiver, history.now(step))
    receiver = receiver if "receiver" in likelihood.risk_set.roles else sender
    return stratum[keep], step[keep], sender[keep], receiver[keep]

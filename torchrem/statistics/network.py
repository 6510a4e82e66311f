"""Compose statistics into the intensity network, which gives every candidate its log rate."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchrem.core.batch import Candidates
from torchrem.core.factor import Factor
from torchrem.core.intensity import Columns, log_rates
from torchrem.core.observations import Poisson
from torchrem.core.patterns import Patterns, distinct
from torchrem.data.events import EventData
from torchrem.errors import ModelError, listing
from torchrem.history.finer_steps import with_quadrature, with_step_for_each_event
from torchrem.history.history import History
from torchrem.history.roster import Roster, change_times
from torchrem.history.timeline import timeline
from torchrem.likelihoods import as_likelihood
from torchrem.statistics.base import (
    Change,
    Statistic,
    admit,
    cuts_of,
    has_weights,
    hint_of,
    probe,
    read_columns,
    read_features,
    shortcut_of,
    time_scales_of,
    walk_of,
    windows_of,
)
from torchrem.statistics.composite import MAX_COLUMNS, Product, TooManyColumnsError, shape_of
from torchrem.statistics.fixed.actors import MANY, ActorTerm
from torchrem.statistics.fixed.curves import is_baseline, refuse_repeats
from torchrem.statistics.fixed.lookups import Lookup, lookups_in
from torchrem.statistics.fixed.settings import Intercept
from torchrem.statistics.fixed.transforms import Offset
from torchrem.statistics.levels import settle_levels

MANY_ROWS, FEW_FEATURES = 1 << 12, 32


@dataclass(frozen=True)
class Family:
    """Group statistics that change at like moments, and so share their distinct rows of features.

    Attributes:
        widths, counts: each statistic's number of features, and of columns.
        columns: where the family's columns stand among the network's.
        hint: all the statistics' hints together.
        costly: whether `forward` has much to do, so that it pays to merge equal rows first.
    """

    statistics: tuple[Statistic, ...]
    widths: tuple[int, ...]
    counts: tuple[int, ...]
    columns: list[int]
    hint: frozenset[Change] | None
    costly: bool

    def features(
        self, history: History, step: Tensor, sender: Tensor, receiver: Tensor
    ) -> list[Tensor]:
        """Return each statistic's features, (rows, its width)."""
        return [read_features(one, history, step, sender, receiver) for one in self.statistics]

    def read(self, history: History, candidates: Candidates) -> list[Tensor]:
        """Return the features of candidates of any types. No gradient passes through them."""
        return [piece.detach() for piece in by_kind(self.features, history, candidates)]

    def patterns(self, history: History, candidates: Candidates) -> Patterns:
        """Read the candidates' features, and merge those that are equal."""
        sequence = history.steps.sequence.index_select(0, candidates.step)
        return distinct(sequence, self.read(history, candidates))

    def evaluate(self, features: Tensor, sequence: Tensor, pattern: Tensor | None) -> Columns:
        """Turn features into columns and an offset, at the statistics' present weights."""
        return Columns(self.columns, self(features), self.offset(features), sequence, pattern)

    @property
    def has_shortcut(self) -> bool:
        """Tell whether `read_columns` is the quickest way to the columns, which then are all."""
        offsets = any(isinstance(one, Offset) for one in self.statistics)
        return not offsets and any(map(shortcut_of, self.statistics))

    def read_columns(self, history: History, *query: Tensor) -> list[Tensor]:
        """Return each statistic's columns at some (step, sender, receiver), without gradients."""
        return [
            short(history, *query)
            if (short := shortcut_of(one))
            else read_columns(one, read_features(one, history, *query).double()).double()
            for one in self.statistics
        ]

    def __call__(self, features: Tensor) -> Tensor:
        """Turn (rows, features) into (rows, the family's columns)."""
        pieces = zip(self.statistics, features.split(list(self.widths), 1), strict=True)
        return torch.cat([read_columns(one, piece).to(features) for one, piece in pieces], 1)

    def walks(self) -> list[tuple[slice, Tensor]]:
        """Return the place in the family, and the basis, of each term that is a random walk."""
        found, start = [], 0
        for one, count in zip(self.statistics, self.counts, strict=True):
            if walk := walk_of(one):
                found.append((slice(start, start + count), walk.basis))
            start += count
        return found

    def offset(self, features: Tensor) -> Tensor | None:
        """Return what the offsets add to each row's log rate, if there are any."""
        pieces = zip(self.statistics, features.split(list(self.widths), 1), strict=True)
        parts = [one.log_rate(piece) for one, piece in pieces if isinstance(one, Offset)]
        return torch.stack(parts).sum(0) if parts else None


class LookupFamily(Family):
    """Group a network's lookups. They all have the same features, so only the first reads them."""

    def features(
        self, history: History, step: Tensor, sender: Tensor, receiver: Tensor
    ) -> list[Tensor]:
        codes = read_features(self.statistics[0], history, step, sender, receiver)
        return [codes] + [codes[:, :0]] * (len(self.statistics) - 1)

    def offset(self, features: Tensor) -> Tensor:
        return torch.stack([one.log_rate(features) for one in lookups_in(self.statistics)]).sum(0)


class IntensityNetwork(nn.Module):
    """Give log λ = β · columns for one likelihood, with statistics set up on the fitted data.

    It has just the statistics that it is given, so add an `Intercept` where you want one. `Model`
    takes it in place of a formula.

    Attributes:
        terms: the columns' labels.
        source: for each column, its statistic.
        intercepts: the columns whose effect is a log rate by itself.
        prefix: what all the labels start with.

    Args:
        statistics: a list of modules.
        likelihood: its name.
        data: on which the statistics are set up.
        saved: for loading a fit. Leave it out.
        prefix: what all the labels are to start with.

    Examples:
        >>> network = IntensityNetwork([Intercept(), Inertia()], "temporal", three)
        >>> step, sender, receiver = torch.tensor([[3], [0], [1]])
        >>> network(network.history(three), step, sender, receiver).tolist()
        [[1.0, 1.0]]
    """

    def __init__(
        self,
        statistics: Sequence[Statistic],
        likelihood: Factor | str,
        data: EventData,
        saved: Collection[str] | None = None,
        prefix: str = "",
    ) -> None:
        """Set the statistics up. `saved` are a saved fit's labels, which decide the levels."""
        super().__init__()
        self.statistics: list[Statistic] = nn.ModuleList(statistics)  # type: ignore[assignment]
        self.factor = factor = _factor(likelihood, data)
        for statistic in statistics:
            statistic.setup(data)
            statistic.to("cpu", torch.float64)
            if statistic.needs_direction and not data.directed:
                raise ModelError(
                    f"{statistic.label} tells senders from receivers, "
                    "but the events are undirected."
                )
            factor.check_term(statistic.label, statistic.roles)
        refuse_repeats(statistics)
        own = saved and [term.removeprefix(prefix) for term in saved if term.startswith(prefix)]
        baseline = settle_levels(statistics, factor, data, own)
        rates = [one for one in statistics if isinstance(one, Intercept) or is_baseline(one)]
        self._baselines = rates[:1] + ([] if baseline is None else [baseline])
        self.prefix = prefix
        self._arrange(data)

    @property
    def likelihood(self) -> Factor:
        """Return the factor, under the name that it was released with."""
        return self.factor

    @property
    def time_scale(self) -> float | None:
        """Return the shortest time over which a rate changes much within a wait, if any does."""
        scales = time_scales_of(self.statistics, "continuous") if self.factor.timed else []
        return min(scales, default=None)

    @property
    def lists_quickest(self) -> bool:
        """Tell whether a shortcut on whole risk sets is quicker than merging their equal rows."""
        return any(one.has_shortcut and one.hint is None for one in self.families)

    def _arrange(self, data: EventData) -> None:
        """List the columns of statistics that are set up, and sort these into families."""
        self.terms: list[str] = []
        self.source: list[Statistic] = []
        history = self.viewing(probe(data))
        kinds: dict[tuple[int, tuple[str, ...]], list[tuple[Statistic, int, range]]] = {}
        for statistic in self.statistics:
            width, labels = shape_of(statistic, history)
            if history.gave_current() and hint_of(statistic) is not None:
                raise ModelError(
                    f"{statistic.label} reads each event's own mark, so it can change at any step. "
                    "Leave its `changes` at None."
                )
            columns = range(len(self.terms), len(self.terms) + len(labels))
            # Many senders' and receivers' effects in one family would make a pattern of each pair.
            roles = statistic.roles if len(labels) > max(width, MANY) else ()
            kind = _pace(hint_of(statistic)), roles if isinstance(statistic, ActorTerm) else ()
            kind = (0, ("lookup",)) if isinstance(statistic, Lookup) else kind
            kinds.setdefault(kind, []).append((statistic, width, columns))
            self.terms += [self.prefix + label for label in labels]
            self.source += [statistic] * len(labels)
            if len(self.terms) > MAX_COLUMNS:
                raise TooManyColumnsError(
                    f"The model has more than {MAX_COLUMNS} columns, the limit."
                )
        if twice := [term for term, count in Counter(self.terms).items() if count > 1]:
            raise ModelError(f"The model has {listing(twice)} twice. Remove one, or relabel it.")
        self.intercepts = [p for p, one in enumerate(self.source) if one in self._baselines]
        self.families = [_family(kinds[kind]) for kind in sorted(kinds)]
        self.windows = frozenset().union(*(windows_of(one) for one in self.statistics))
        if self.time_scale and type(self.factor.observation) is not Poisson:
            raise ModelError(f"The {self.factor.name} likelihood cannot take clock=continuous.")

    def factors(self, column: int) -> list[tuple[str, Statistic]]:
        """Return the label and the statistic of each factor of a column. Most have just one."""
        statistic = self.source[column]
        if not isinstance(statistic, Product):
            return [(self.terms[column].removeprefix(self.prefix), statistic)]
        names = statistic.cells()[column - self.source.index(statistic)]
        return list(zip(names, statistic.parts, strict=True))

    def admitting(self, data: EventData, seats: bool) -> "IntensityNetwork":
        """Return a copy for other sequences. With `seats`, their actors get random effects."""
        other = deepcopy(self)
        for statistic in other.statistics:
            admit(statistic, data, seats)
        other._arrange(data)
        return other

    def joined(self, more: "IntensityNetwork", data: EventData) -> "IntensityNetwork":
        """Return a copy that has another's statistics after its own."""
        other = deepcopy(self)
        other.statistics += more.statistics
        other._arrange(data)
        return other

    def change_times(self, data: EventData, until: Sequence[float]) -> list[np.ndarray]:
        """Return each sequence's change points by the clock, up to the first after `until`."""
        found = []
        for one, end in zip(data, until, strict=True):
            cuts = [cuts_of(statistic, data, one, end) for statistic in self.statistics]
            found.append(np.unique(np.concatenate([change_times(one), *cuts])))
        return found

    def history(self, data: EventData) -> History:
        """Return the data's history, cut at this network's change points."""
        changes = self.change_times(data, [sequence.end for sequence in data])
        roster = Roster(data)
        steps = timeline(roster, self.windows, changes)
        if time_scale := self.time_scale:
            steps = with_quadrature(steps, time_scale)
        elif not self.factor.timed and data.marks:
            steps = with_step_for_each_event(steps)
        return self.viewing(History(roster, steps))

    def viewing(self, history: History) -> History:
        """Tell the history which risk set and which clock this network's factor has."""
        history.risk_set, history.timed = self.factor.risk_set, self.factor.timed
        return history

    def log_rates(
        self,
        history: History,
        candidates: Candidates,
        beta: Tensor,
        owner: Tensor | None = None,
        families: Sequence[Family] | None = None,
    ) -> Tensor:
        """Return the candidates' log rates: beta (draws, sequences, terms) -> (rows, draws).

        Args:
            history: as `history` returns it.
            candidates: the steps, senders, receivers and types to evaluate.
            beta: the effects.
            owner: (rows,) which of beta's rows apply to each, if not those of its sequence.
            families: add up only these.
        """
        return log_rates(self.evaluate(history, candidates, owner, families), beta)

    def evaluate(
        self,
        history: History,
        candidates: Candidates,
        owner: Tensor | None = None,
        families: Sequence[Family] | None = None,
    ) -> list[Columns]:
        """Return each family's columns for these candidates. The arguments are `log_rates`'s."""
        owner = history.steps.sequence.index_select(0, candidates.step) if owner is None else owner
        columns = []
        for family in families or self.families:
            if family.has_shortcut and not torch.is_grad_enabled():
                values = torch.cat(by_kind(family.read_columns, history, candidates), 1)
                columns.append(Columns(family.columns, values, None, owner, None))
                continue
            pieces = family.read(history, candidates)
            flags = len(owner) > MANY_ROWS and all(x.dtype == torch.bool for x in pieces)
            if family.costly or flags:
                columns.append(family.evaluate(*distinct(owner, pieces)))
            else:
                features = torch.cat([piece.double() for piece in pieces], 1)
                columns.append(family.evaluate(features, owner, None))
        return columns

    def columns(self, patterns: Sequence[Patterns]) -> list[Columns]:
        """Turn features that have been read already into columns, for `core.intensity`."""
        return [one.evaluate(*own) for one, own in zip(self.families, patterns, strict=True)]

    def forward(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        """Return every column at each (step, sender, receiver): (rows, terms)."""
        columns = torch.zeros(len(step), len(self.terms), dtype=torch.float64)
        for family in self.families:
            features = family.features(history, step, sender, receiver)
            columns[:, family.columns] = family(torch.cat([x.double() for x in features], 1))
        return columns

    def offset(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        """Return what the offsets add to the log rate at each (step, sender, receiver): (rows,)."""
        total = torch.zeros(len(step), dtype=torch.float64)
        for one in self.statistics:
            if isinstance(one, Offset | Lookup):
                total += one.log_rate(read_features(one, history, step, sender, receiver).double())
        return total

    def columns_and_offset(
        self, history: History, step: Tensor, sender: Tensor, receiver: Tensor
    ) -> list[Tensor]:
        """Return the columns and the offset at once, as `by_kind` takes them."""
        return [self(history, step, sender, receiver), self.offset(history, step, sender, receiver)]


def by_kind(
    read: Callable[[History, Tensor, Tensor, Tensor], list[Tensor]],
    history: History,
    candidates: Candidates,
) -> list[Tensor]:
    """Call `read` once for each type of event that is asked about, and keep the rows' order."""
    if (kind := candidates.kind) is None or not len(kind):
        return read(history, *candidates[:3])
    groups = [(one, (kind == one).nonzero()[:, 0]) for one in kind.unique().tolist()]
    parts = [read(history.asking(one), *candidates.at(rows)[:3]) for one, rows in groups]
    order = torch.cat([rows for _, rows in groups]).argsort()
    return [torch.cat(pieces)[order] for pieces in zip(*parts, strict=True)]


def of_next_event(networks: Sequence[IntensityNetwork]) -> list[IntensityNetwork]:
    """Return a model's networks without that of the endings, which stands last."""
    return [network for network in networks if not network.factor.of_endings]


def lookups_of(networks: Sequence[IntensityNetwork]) -> dict[str, Lookup]:
    """Return a model's random effects that take no columns, by label."""
    return {one.prefix + x.label: x for one in networks for x in lookups_in(one.statistics)}


def looking_up(networks: Sequence[IntensityNetwork], effects: Tensor) -> list[IntensityNetwork]:
    """Return the networks with other values in their lookups: (draws, all effects end to end)."""
    lookups = lookups_of(networks).values()
    tables = effects.double().T.split([len(one.keys) for one in lookups])
    # `deepcopy` takes what its memo holds in place of a copy.
    memo = {id(one): one for network in networks for one in network.statistics}
    for lookup, table in zip(lookups, tables, strict=True):
        memo[id(lookup)] = other = copy(lookup)
        other.values = table.contiguous()
    return deepcopy(list(networks), memo)


def split_effects(networks: Sequence[IntensityNetwork], beta: Tensor) -> tuple[Tensor, ...]:
    """Split the last axis of beta, which holds all the terms, into each network's own."""
    return beta.split([len(network.terms) for network in networks], -1)


def _factor(likelihood: Factor | str, data: EventData) -> Factor:
    if isinstance(likelihood, Factor):
        return likelihood
    factors = [one for one in as_likelihood(likelihood).on(data).factors if not one.of_endings]
    if len(factors) > 1:
        formulas = listing(factor.formula for factor in factors)
        raise ModelError(f"{likelihood} has a network for each of {formulas}.")
    return factors[0]


def _pace(hint: frozenset[Change] | None) -> int:
    """Return 0 for no change, 1 for lasting ones, 2 for ones that revert, 3 for any at any time."""
    if hint is None:
        return 3
    return 0 if not hint else 1 + any(change.lag > 1 for change in hint)


def _family(members: list[tuple[Statistic, int, range]]) -> Family:
    statistics, widths, columns = zip(*members, strict=True)
    if isinstance(statistics[0], Lookup):
        none = (0,) * len(statistics)
        return LookupFamily(statistics, (widths[0], *none[1:]), none, [], frozenset(), False)
    hints = [hint_of(statistic) for statistic in statistics]
    hint = None if hints[0] is None else frozenset().union(*filter(None, hints))
    places = [place for some in columns for place in some]
    costly = len(places) > sum(widths) or (has_weights(*statistics) and sum(widths) <= FEW_FEATURES)
    return Family(statistics, widths, tuple(map(len, columns)), places, hint, costly)

"""Define terms about who takes part: an attribute of the actors, or the actors themselves."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor, nn

from torchrem.data.events import EventData, EventSequence
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.statistics.base import Statistic
from torchrem.statistics.composite import MAX_COLUMNS, Derived, Product
from torchrem.statistics.fixed.actor_columns import ActorColumns
from torchrem.statistics.fixed.covariates import CodedCovariate, Coding, PairCovariate
from torchrem.statistics.registry import register

MANY = 64  # beyond this many levels, a feature is a column's number and not a row of indicators
MOST_NUMBERS = 10  # distinct values of a numeric column that `mix` takes as levels


class ActorTerm(CodedCovariate):
    """Add up an attribute of the actors in `roles`. The column `actor` is their own label.

    Attributes:
        placement: which column holds each random effect.
        everyone: whether each sequence has every label's random effect, as in fits of format 1.
        labelled: whether every label gets a column, however many there are.
        keeps_columns: whether other sequences only add columns, since a prior function names them.
    """

    everyone = labelled = keeps_columns = False

    def __init__(
        self,
        column: str,
        level: object = None,
        reference: object = None,
        random: bool = False,
        shared: bool = False,
    ) -> None:
        super().__init__(column, level, reference)
        if not isinstance(random, bool) or (random and (level, reference) != (None, None)):
            raise ModelError("random= is true or false, and takes no level= or reference=.")
        if not isinstance(shared, bool) or (shared and not random):
            raise ModelError("shared= is true or false, and goes with random=true.")
        self.random, self._common = random, shared
        self.placement: ActorColumns | None = None

    def setup(self, data: EventData) -> None:
        super().setup(data)
        if self.random:
            if self.coding is None:
                raise ModelError(f"{self.label}: random effects need `actor` or a text column.")
            self.coding.single = True
            self._place(data)
            self._fitted = self.placement
        self._choose_features(data)

    def _admit(self, data: EventData, actors: bool) -> None:
        if self.random and actors and not self._common:
            self._place(data, self._fitted if self.keeps_columns else None)
            self._choose_features(data)

    def _place(self, data: EventData, earlier: ActorColumns | None = None) -> None:
        assert self.coding is not None
        casts = {sequence.label: self.cast(data, sequence) for sequence in data}
        by_label = self._common or self.everyone or self.labelled
        self.placement = ActorColumns(self._levels(data) or (), casts, by_label, earlier)
        self.levels = self.coding.columns = self.placement.names

    def _choose_features(self, data: EventData) -> None:
        averaged = "receiver" in self.roles and any(sequence.broadcast for sequence in data)
        self.numbered = len(self.levels or ()) > MANY and not averaged

    def cast(self, data: EventData, sequence: EventSequence) -> list[str]:
        """Return the labels, or levels, of a sequence's actors who can take the term's roles."""
        acts = np.zeros(len(sequence.actors), dtype=bool)
        for role in self.roles:
            acts |= sequence.sends if role == "sender" else sequence.receives
        acts[len(sequence.people) :] = False
        if self.column == "actor":
            return sorted(np.array(sequence.actors, dtype=object)[acts])
        values, levels = sequence.attributes[self.column], self._levels(data) or ()
        return [levels[int(code)] for code in np.unique(values.value[acts[values.unit]])]

    def owners(self, data: EventData, sequence: EventSequence) -> Mapping[str, int]:
        """Return the column of each label that the sequence has, or -1 for the reference."""
        assert self.coding is not None
        if self.placement is None:
            position = {label: p for p, label in enumerate(self.coding.columns)}
            return {label: position.get(label, -1) for label in self.cast(data, sequence)}
        columns = self.placement.columns(sequence.label)
        return {label: columns[label] for label in self.cast(data, sequence) if label in columns}

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        if not self.numbered:
            return super().features(history, step, sender, receiver)
        self.require_kind(history.data)
        actors = (sender if role == "sender" else receiver for role in self.roles)
        return torch.stack([self._column(history, step, actor) for actor in actors], 1)

    def forward(self, features: Tensor) -> Tensor:
        if not self.numbered:
            return features
        columns = features.new_zeros(len(features), 1 + len(self.levels or ()))
        return columns.scatter_add_(1, features.long() + 1, torch.ones_like(features))[:, 1:]

    def value(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        actors = [sender if role == "sender" else receiver for role in self.roles]
        if self.coding is None:
            values = [history.attribute(self.column, step, actor) for actor in actors]
        else:
            every = torch.arange(len(self.coding.columns))
            values = [self._column(history, step, actor)[:, None] == every for actor in actors]
        return values[0] if len(values) == 1 else values[0].double() + values[1]

    def _column(self, history: History, step: Tensor, actor: Tensor) -> Tensor:
        """Return each actor's column, or -1."""
        table = history.roster.memo((self, *(self.levels or ())), lambda: self._table(history))
        if self.column == "actor":
            return table[actor]
        code = history.attribute(self.column, step, actor).long()
        return table[history.roster.sequence[actor], code]

    def _table(self, history: History) -> Tensor:
        """Tabulate the column of each actor, or of each sequence's levels."""
        assert self.coding is not None
        data, rows = history.data, []
        levels = self._levels(data) or ()
        usual = (
            {}
            if self.placement
            else dict(zip(levels, self.coding.places(levels).tolist(), strict=True))
        )
        for sequence in data:
            columns = self.placement.columns(sequence.label) if self.placement else usual
            if self.column == "actor":
                cast = set(self.cast(data, sequence))
                rows += [columns.get(x, -1) if x in cast else -1 for x in sequence.actors]
            else:
                rows += [columns.get(level, -1) for level in levels]
        table = torch.tensor(rows, dtype=torch.int64)
        return table if self.column == "actor" else table.view(len(data), -1)

    def _levels(self, data: EventData) -> tuple[str, ...] | None:
        if self.column != "actor":
            return super()._levels(data)
        return tuple(sorted({label for one in data for label in self.cast(data, one)}))

    def require_kind(self, data: EventData) -> None:
        if self.column != "actor":
            super().require_kind(data)


@register("sender")
class Sender(ActorTerm):
    """Give the sender's attribute, x_i.

    Examples:
        >>> values(Sender("team"))
        {'ca': 1.0, 'cb': 1.0}
    """

    roles = ("sender",)
    needs_direction = True


@register("receiver")
class Receiver(ActorTerm):
    """Give the receiver's attribute, x_j.

    Examples:
        >>> values(Receiver("team"))
        {'ac': 1.0, 'bc': 1.0}
    """

    roles = ("receiver",)
    needs_direction = True


@register("member")
class Member(ActorTerm):
    """Add the two actors' attributes, x_i + x_j. For text, count how many of them have each level.

    Examples:
        >>> values(Member("team"))
        {'ac': 1.0, 'bc': 1.0, 'ca': 1.0, 'cb': 1.0}
    """


@register("mix")
class Mix(PairCovariate):
    """Give an indicator for each pair of levels, in order if the events are directed.

    Examples:
        >>> values(Mix("team", level="x->y"))
        {'ac': 1.0, 'bc': 1.0}
    """

    def __init__(self, column: str, level: object = None, reference: object = None) -> None:
        super().__init__(column)
        self.level, self.reference = level, reference

    def setup(self, data: EventData) -> None:
        super().setup(data)
        _, names, possible = self._pairs(data)
        self.coding = Coding(self.label, [names[p] for p in possible], self.level, self.reference)
        self.levels = self.coding.levels

    def _pairs(self, data: EventData) -> tuple[Tensor, list[str], list[int]]:
        """Return the column's values, the names of their pairs, and the pairs that can occur."""
        attributes = [sequence.attributes[self.column] for sequence in data]
        real = [x.unit < len(s.people) for s, x in zip(data, attributes, strict=True)]
        values = np.unique(
            np.concatenate([x.value[k] for x, k in zip(attributes, real, strict=True)])
        )
        text = self._levels(data)
        if len(values) > (MOST_NUMBERS if text is None else MAX_COLUMNS**0.5):
            raise ModelError(
                f"{self.label}: {self.column!r} has {len(values)} values, too many to pair. Group "
                "them, or use same() or difference()."
            )
        levels = [f"{x:.15g}" if text is None else text[int(x)] for x in values]
        possible = np.zeros((len(values),) * 2, dtype=bool)
        for sequence, x, keep in zip(data, attributes, real, strict=True):
            has = np.zeros((len(sequence.actors), len(values)))
            has[x.unit[keep], values.searchsorted(x.value[keep])] = 1
            senders, receivers = has * sequence.sends[:, None], has * sequence.receives[:, None]
            selves = senders.T @ receivers * (not data.self_events)
            possible |= np.outer(senders.sum(0), receivers.sum(0)) > selves
        if data.directed:
            names = [f"{a}->{b}" for a, b in product(levels, levels)]
        else:
            names = ["--".join(sorted(pair)) for pair in product(levels, levels)]
            possible = np.triu(possible | possible.T)
        return torch.from_numpy(values), names, np.flatnonzero(possible).tolist()

    def _table(self, data: EventData) -> tuple[Tensor, Tensor]:
        """Return the column's values, and the column of each pair of them."""
        values, names, possible = self._pairs(data)
        occur = [names[p] for p in possible]
        place = dict(zip(occur, self.coding.places(occur).tolist(), strict=True))
        return values, torch.tensor([place.get(name, -1) for name in names]).view(len(values), -1)

    def value(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        values, table = history.roster.memo(
            (self, *(self.levels or ())), lambda: self._table(history.data)
        )
        own = (history.attribute(self.column, step, actor) for actor in (sender, receiver))
        a, b = (torch.searchsorted(values, x).clamp(max=len(values) - 1) for x in own)
        return table[a, b, None] == torch.arange(len(self.coding.columns))


def actor_terms(modules: Iterable[nn.Module]) -> list[ActorTerm]:
    """Return the terms about actors that these modules hold, at any depth."""
    return [part for one in modules for part in one.modules() if isinstance(part, ActorTerm)]


def labels_in(statistic: Statistic, labels: Sequence[str], sequence: str) -> Sequence[str | None]:
    """Label a term's columns as one sequence has them: by its actors, and None for the absent."""
    if isinstance(statistic, ActorTerm) and statistic.placement and not statistic.everyone:
        names = {p: x for x, p in statistic.placement.casts.get(sequence, {}).items()}
        return [
            f"{statistic.label}[{names[p]}]" if p in names else None for p in range(len(labels))
        ]
    if not isinstance(statistic, Derived) or not statistic.random:
        return labels
    pairs = zip(statistic.parts, statistic.names, strict=True)
    cells = list(product(*(labels_in(part, names, sequence) for part, names in pairs)))
    if isinstance(statistic, Product):
        return [None if None in cell else ":".join(map(str, cell)) for cell in cells]
    (part,) = statistic.parts  # a transform has its part's levels
    inner = (
        x and (x if isinstance(part, Product) else x[len(part.label) + 1 : -1]) for (x,) in cells
    )
    return [level and f"{statistic.label}[{level}]" for level in inner]

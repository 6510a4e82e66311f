"""Define the terms that read the tables of actors and of pairs, and not the events."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.data.sequences import refuse_incomplete
from torchrem.errors import ModelError, flag, listing, suggest
from torchrem.history.history import History
from torchrem.statistics.base import Statistic
from torchrem.statistics.registry import register


class Coding:
    """Turn a text column's level indices into indicators, by the levels' names.

    The fitted data fix the columns, so that other data may hold the levels in any order.
    """

    def __init__(
        self, term: str, known: Sequence[str], level: object = None, reference: object = None
    ) -> None:
        self.term, self.known = term, tuple(known)
        for name in (level, reference):
            if name is not None and str(name) not in known:
                raise ModelError(f"{term}: there is no level {name!r}. {suggest(name, known)}")
        if level is not None and reference is not None:
            raise ModelError(f"{term}: give level= or reference=, not both.")
        self.single = level is not None
        left_out = known[0] if reference is None and known else str(reference)
        self.columns = [str(level)] if self.single else [x for x in known if x != left_out]
        if not self.columns:
            raise ModelError(f"{term} has the one level {listing(known)}. Remove the term.")

    @property
    def levels(self) -> list[str] | None:
        """Return the columns' names, or None for one level that was asked for by name."""
        return None if self.single else self.columns

    def __call__(self, code: Tensor, levels: Sequence[str]) -> Tensor:
        """Turn indices (rows,) into `levels` into indicators (rows, columns)."""
        return self.places(levels)[code.long(), None] == torch.arange(len(self.columns))

    def places(self, levels: Sequence[str]) -> Tensor:
        """Return the column of each level, or -1 for a level that has none."""
        if not self.single and (new := set(levels) - set(self.known)):
            raise ModelError(
                f"{self.term}: the fitted data had no level {listing(sorted(new))}, so it has no "
                f"effect. They had {listing(self.known)}."
            )
        position = {name: index for index, name in enumerate(self.columns)}
        return torch.tensor([position.get(name, -1) for name in levels], dtype=torch.int64)


def level_coding(statistic: Statistic) -> Coding | None:
    """Return a text term's coding, or None if it has one named level or random effects."""
    coding = getattr(statistic, "coding", None)
    return coding if isinstance(coding, Coding) and not coding.single else None


class PairCovariate(Statistic):
    """Compute a function of a pair's covariates. The broadcast actor gets the others' mean."""

    changes: str | None = ""
    table = "actors"

    def __init__(self, column: str) -> None:
        super().__init__()
        if isinstance(column, list | Statistic):
            raise ModelError("This term takes a column's name, not another term.")
        self.column = self.written = str(column)

    def setup(self, data: EventData) -> None:
        self.column = self._match(data)
        self.text = self._levels(data) is not None

    def value(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        """Return the term's value for a receiver who is not the broadcast actor."""
        raise NotImplementedError

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        self.require_kind(history.data)
        value = self.value(history, step, sender, receiver)
        if "receiver" not in self.roles or not history.roster.broadcasts:
            return value
        query = (step, sender, receiver)
        rows, which, *others = history.shared("others", query, lambda: _others(history, *query))
        if not len(rows):
            return value
        value = value.reshape(len(step), -1).double()
        each = self.value(history, *others).reshape(len(which), value.shape[1]).double()
        total = value.new_zeros(len(rows), value.shape[1]).index_add_(0, which, each)
        count = torch.bincount(which, minlength=len(rows)).clamp(min=1)
        return value.index_copy(0, rows, total / count[:, None])

    def require_kind(self, data: EventData) -> None:
        """Refuse numbers where the fitted data had text, and the reverse."""
        if (self._levels(data) is not None) != self.text:
            kind = "text" if self.text else "numbers"
            raise ModelError(f"{self.label}: {self.column!r} held {kind} in the fitted data.")

    def _match(self, data: EventData) -> str:
        """Find the column as written, or else the one that differs just in case and separators."""
        columns = _columns(data, self.table)
        alike = [name for name in columns if _plain(name) == _plain(self.written)]
        if self.written in columns or self.written == "actor" or not alike:
            return self.written
        if len(alike) > 1:
            raise ModelError(f"{self.label} could mean {listing(alike)}. Write one exactly.")
        return alike[0]

    def _levels(self, data: EventData) -> tuple[str, ...] | None:
        return column_levels(data, self.table, self.column, self.label)


def _columns(data: EventData, table: str) -> Mapping[str, object]:
    first = data.sequences[0]
    return first.attributes if table == "actors" else first.dyads


def column_levels(data: EventData, table: str, column: str, term: str) -> tuple[str, ...] | None:
    """Return a text column's levels, or None for numbers. Refuse a column that is missing."""
    if column not in (columns := _columns(data, table)):
        refuse_incomplete(data, table, column, term)
        advice = suggest(column, columns) if columns else f"Give one with {table}=."
        raise ModelError(f"{term}: the {table} table has no column {column!r}. {advice}")
    levels = data.attribute_levels if table == "actors" else data.dyad_levels
    return levels.get(column)


def _plain(name: str) -> str:
    return re.sub(r"[\s_.]", "", unicodedata.normalize("NFKC", name)).casefold()


def _others(history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> tuple[Tensor, ...]:
    """Return the broadcast rows, and a (which, step, sender, receiver) for each listener."""
    rows = history.is_broadcast(receiver).nonzero()[:, 0]
    which, other = history.roster.peers(sender[rows])
    step, sender = step[rows][which], sender[rows][which]
    keep = (other != sender) & ~history.is_broadcast(other) & history.present(step, other)
    return rows, which[keep], step[keep], sender[keep], other[keep]


class CodedCovariate(PairCovariate):
    """Take a column as it is: as a number, or as indicators of a text's levels."""

    def __init__(self, column: str, level: object = None, reference: object = None) -> None:
        super().__init__(column)
        self.level, self.reference = level, reference
        self.coding: Coding | None = None

    def setup(self, data: EventData) -> None:
        super().setup(data)
        levels = self._levels(data)
        if levels is not None:
            self.coding = Coding(self.label, levels, self.level, self.reference)
            self.levels = self.coding.levels
        elif self.level is not None or self.reference is not None:
            raise ModelError(f"{self.label}: {self.column!r} holds numbers, which have no levels.")

    def code(self, history: History, value: Tensor) -> Tensor:
        """Turn a column's stored values into the term's columns."""
        if self.coding is None:
            return value
        return self.coding(value, self._levels(history.data) or ())


@register("same")
class Same(PairCovariate):
    """Indicate whether the two actors have the same value of an attribute: 1 if x_i = x_j.

    Examples:
        >>> values(Same("team"))
        {'ab': 1.0, 'ba': 1.0}
    """

    def value(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        mine = history.attribute(self.column, step, sender)
        return mine == history.attribute(self.column, step, receiver)


@register("dyad")
class Dyad(CodedCovariate):
    """Give the pair's own covariate from the table of dyads: x_ij.

    `dyad(actor, random=true)` is a random effect for each ordered pair. With `symmetric=true` both
    directions have the same one, and with `shared=true` all sequences do.

    Examples:
        >>> values(Dyad("friends"))
        {'ab': 1.0}
    """

    table = "dyads"

    def __init__(
        self,
        column: str,
        level: object = None,
        reference: object = None,
        random: bool = False,
        shared: bool = False,
        symmetric: bool = False,
    ) -> None:
        super().__init__(column, level, reference)
        self.random, self._common = flag("random", random), flag("shared", shared)
        self.symmetric, self._alone = flag("symmetric", symmetric), self.random
        if (shared or symmetric) and not random:
            raise ModelError("shared= and symmetric= go with random=true.")
        if random and (self.column, level, reference) != ("actor", None, None):
            raise ModelError("Write the random effects of pairs as dyad(actor, random=true).")

    def setup(self, data: EventData) -> None:
        if self.random:
            raise ModelError(f"{self.label} is a term by itself, in the formula of a Model.")
        if self.column == "actor" and self.column not in _columns(data, self.table):
            raise ModelError(f"{self.label}: the effects of pairs need random=true.")
        super().setup(data)

    def value(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        return self.code(history, history.dyad(self.column, step, sender, receiver))

"""Define the terms that read what events carry: this event's marks, and those of past events."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrem.data.events import EventData
from torchrem.data.sequences import Mark
from torchrem.errors import ModelError, choose, flag
from torchrem.history.history import History
from torchrem.history.roster import require_mark
from torchrem.history.running import DecayedTotals
from torchrem.statistics.base import Statistic, arguments_of
from torchrem.statistics.composite import MAX_COLUMNS, Derived
from torchrem.statistics.fixed.actors import Receiver, Sender
from torchrem.statistics.fixed.covariates import Coding, level_coding
from torchrem.statistics.fixed.lengths import checked_length, in_units
from torchrem.statistics.fixed.transforms import Term
from torchrem.statistics.registry import register

ROLES = ("sender", "receiver")
NUMBERS_AT_ONCE = 1 << 18  # of the vectors that are compared, so that they stay in the cache
AT_ONCE = 1e-9  # a half-life, in time stamps, that leaves nothing of the one before


class MarkTerm(Statistic):
    """Turn marks into columns: a number is one, a vector several, and levels are indicators."""

    def __init__(self, marks: Sequence[object], level: object, reference: object) -> None:
        super().__init__()
        if not marks or any(isinstance(mark, list | Statistic) for mark in marks):
            raise ModelError("This term takes the names of marks, as in event(kind).")
        self.marks, self.level, self.reference = tuple(map(str, marks)), level, reference
        self.column = self.marks[0]
        self.coding: Coding | None = None

    def setup(self, data: EventData) -> None:
        self.fitted = [require_mark(data, name) for name in self.marks]
        texts = [mark.levels for mark in self.fitted if mark.levels is not None]
        if not texts and (self.level, self.reference) != (None, None):
            raise ModelError(f"{self.label}: level= and reference= are for a mark of text.")
        if texts and len(self.marks) > 1:
            raise ModelError(f"{self.label}: give a mark of text a term of its own.")
        if texts and len(texts[0]) > MAX_COLUMNS and self.level is None:
            raise ModelError(
                f"{self.label}: the mark holds {self.fitted[0]}, too many for a column each. Turn "
                "free text into vectors with embed= when you read the events."
            )
        if texts:
            self.coding = Coding(self.label, texts[0], self.level, self.reference)
            self.levels = self.coding.levels
        elif len(self.marks) > 1:
            self.levels = [
                name if mark.width is None else f"{name}.{k}"
                for name, mark in zip(self.marks, self.fitted, strict=True)
                for k in range(mark.width or 1)
            ]

    def coded(self, history: History, values: Sequence[Tensor]) -> Tensor:
        """Turn each mark's values into the term's columns, (rows, columns)."""
        for name, mark in zip(self.marks, self.fitted, strict=True):
            require_alike(self, history.data, name, mark)
        if self.coding is not None:
            return self.coding(values[0], history.data.marks[self.column].levels or ()).double()
        return torch.column_stack(list(values))


def require_alike(term: Statistic, data: EventData, name: str, fitted: Mark) -> Mark:
    """Return a mark's description, or refuse another kind than the term was set up with."""
    if not (mark := require_mark(data, name)).is_like(fitted):
        raise ModelError(f"{term.label}: {name!r} holds {mark}, and held {fitted} when fitted.")
    return mark


@register("event")
class Event(MarkTerm):
    """Give the marks of the very event whose sender or receiver is in question.

    They are the same for all candidates, so multiply them with a term that is not. Only a
    likelihood that is given the event can read them: `choice`, `ordinal` or `sender`.

    Examples:
        >>> marked = read_events(events.assign(words=[3, 8, 5]), marks=["words"])
        >>> table = Model("event(words):inertia()", "choice").statistics(marked)
        >>> table["event(words):inertia()"].max().item()
        5.0
    """

    roles = ()

    def __init__(self, *marks: str, level: object = None, reference: object = None) -> None:
        super().__init__(marks, level, reference)

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        return self.coded(history, [history.current(name, step) for name in self.marks])


@register("previous")
class Previous(MarkTerm):
    """Give the marks of the last event, or with `of` those of the last that one of the pair sent.

    It is 0 before there is any. Tied events give their mean. With a `half_life` it is the fading
    mean of all such events.

    Examples:
        >>> marked = read_events(events.assign(words=[3, 8, 5]), marks=["words"], end=5)
        >>> values(Previous("words", of="receiver"), marked)
        {'ab': 8.0, 'ba': 5.0, 'ca': 5.0, 'cb': 8.0}
    """

    def __init__(
        self,
        *marks: str,
        of: str | None = None,
        half_life: float | str | None = None,
        level: object = None,
        reference: object = None,
    ) -> None:
        super().__init__(marks, level, reference)
        self.of = of and choose("of", of, ROLES)
        self.roles, self.needs_direction = ((self.of,), True) if self.of else ((), False)
        self.changes = {None: "**", "sender": "A*", "receiver": "*A"}[self.of or None]
        self.written = None if half_life is None else checked_length("half_life", half_life)

    def setup(self, data: EventData) -> None:
        super().setup(data)
        self.half_life = None if self.written is None else in_units(self.written, data, self.label)

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        def counted(history: History, event: Tensor) -> Tensor:
            columns = self.coded(history, [history.mark(name, event) for name in self.marks])
            return torch.constant_pad_nd(columns, (0, 1), 1.0)

        who = {"sender": sender, "receiver": receiver}.get(self.of or "")
        by, key = ("sequence", history.steps.sequence[step]) if who is None else ("sender", who)
        name = self.marks, self.coding and tuple(self.coding.columns)
        table, row = _past_sums(
            history, step, by, key, self.half_life, name, partial(counted, history)
        )
        sums = table.index_select(0, row)
        return sums[:, :-1] / sums[:, -1:].clamp(min=1)


@register("similarity")
class Similarity(Statistic):
    """Give the cosine of this event's vector and that of the last event that the receiver sent.

    With a `half_life`, it takes the fading mean of all that they sent. It is 0 if they sent none.
    `of=sender` compares with the sender's own past, and `received=true` with what was sent to them.

    Examples:
        >>> marked = read_events(events, marks={"text": [[1, 0], [0, 1], [3, 4]]})
        >>> table = Model([Similarity("text")], "choice").statistics(marked)
        >>> table["similarity(text)"].round(2).tolist()
        [0.0, 0.0, 0.0, 0.0, 0.8, 0.0]
    """

    needs_direction = True

    def __init__(
        self,
        mark: str,
        *,
        half_life: float | str | None = None,
        of: str = "receiver",
        received: bool = False,
    ) -> None:
        super().__init__()
        self.mark, self.roles = str(mark), (choose("of", of, ROLES),)
        self.by = "receiver" if flag("received", received) else "sender"
        self.written = None if half_life is None else checked_length("half_life", half_life)

    def setup(self, data: EventData) -> None:
        self.fitted = require_mark(data, self.mark)
        if self.fitted.width is None:
            raise ModelError(
                f"{self.label} compares vectors, and {self.mark!r} holds {self.fitted}. Turn text "
                "into vectors with embed= when you read the events."
            )
        self.half_life = None if self.written is None else in_units(self.written, data, self.label)

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        require_alike(self, history.data, self.mark, self.fitted)
        who, vectors = (
            sender if "sender" in self.roles else receiver,
            partial(history.mark, self.mark),
        )
        wanted = self.half_life, self.mark, vectors, history.roster.marks(self.mark).dtype
        past, row = _past_sums(history, step, self.by, who, *wanted)
        history.current(self.mark, step[:0])  # This refuses a leak even where there is no past yet.
        cosine = torch.zeros(len(step), dtype=torch.float64)
        some = (history.latest(step, self.by, who) >= 0).nonzero()[:, 0]
        steps, place = step[some].unique(return_inverse=True)
        size = max(1, NUMBERS_AT_ONCE // past.shape[1])
        own = torch.cat(
            [normalize(history.current(self.mark, x)).to(past) for x in steps.split(size)]
        )
        for rows, at in zip(some.split(size), place.split(size), strict=True):
            other = past.index_select(0, row[rows])
            length = other.norm(dim=1).clamp(min=1e-30)
            cosine[rows] = (other.mul_(own.index_select(0, at)).sum(1) / length).double()
        return cosine


def _past_sums(
    history: History,
    step: Tensor,
    by: str,
    key: Tensor,
    half_life: float | None,
    name: object,
    values: Callable[[Tensor], Tensor],
    dtype: torch.dtype = torch.float64,
) -> tuple[Tensor, Tensor]:
    """Sum the `values` of each key's past events, faded to its latest, or of its latest time stamp.

    Returns a table (any, width), and each key's row in it. It is kept in `dtype`, under a `name`
    that says what the values are.
    """
    events, name = history.events, ("marks", name, by, half_life)
    time = events.time if half_life else events.stamp
    if history.running is not None:
        totals = history.running.table(
            name,
            history.steps.seen,
            lambda: DecayedTotals(*history.keyed(by, None), time, values, half_life or AT_ONCE),
        )
        return totals.at_latest, key
    index = history.index(by)

    def sums() -> Tensor:
        table = values(torch.cat([index.event.new_full((1,), -1), index.event]))
        table[0] = 0
        age = time[index.event].double().diff(prepend=table.new_zeros(1))
        kept = torch.exp2(-age / (half_life or AT_ONCE))
        _accumulate(table[1:], kept.where(index.key.diff(prepend=index.key[:1] - 1) == 0, 0.0))
        return table.to(dtype)

    low, high = index.span(key, history.steps.seen.index_select(0, step))
    return history.of_events(name, sums), high * (high > low)


def _accumulate(rows: Tensor, kept: Tensor) -> None:
    """Add to each row, in turn and in place, the share `kept` of the one before.

    Neighbours are joined in pairs, so it takes two passes over the rows and no loop over them.
    """
    if len(rows) > 1:
        rows[1::2].addcmul_(kept[1::2, None], rows[:-1:2])
        _accumulate(rows[1::2], kept[1::2] * kept[:-1:2])
        rows[2::2].addcmul_(kept[2::2, None], rows[1:-1:2])


@register("distance")
class Distance(Derived):
    """Give the Euclidean distance between two points, each of them one or more terms.

    Here alone, `sender` and `receiver` take several attributes, as in `receiver(x, y)`.

    Examples:
        >>> values(Distance(Sender("age"), Receiver("age")))["ab"]
        2.0
    """

    def __init__(self, one: Term, other: Term) -> None:
        sides = [_coordinates(side) for side in (one, other)]
        super().__init__([*sides[0], *sides[1]])
        self.split = len(sides[0])

    def take_stock(self, history: History) -> None:
        super().take_stock(history)
        one, other = (
            sum(map(len, x)) for x in (self.names[: self.split], self.names[self.split :])
        )
        if self.random or any(map(level_coding, self.parts)):
            raise ModelError(f"{self.label} needs numbers, and not text or random effects.")
        if one != other:
            raise ModelError(f"{self.label} has points of {one} and of {other} coordinates.")

    def combine(self, features: Tensor) -> Tensor:
        one, other = torch.cat(self.columns(features), 1).chunk(2, 1)
        return torch.linalg.vector_norm(one - other, dim=1)


def _coordinates(side: Term) -> list[Statistic]:
    """List a point's terms, with `receiver(x, y)` as `receiver(x)` and `receiver(y)`."""
    parts: list[Statistic] = []
    for part in side if isinstance(side, Sequence) else [side]:
        if not isinstance(part, Statistic):
            raise ModelError(
                "distance takes two terms, as in distance(event(x, y), receiver(x, y))."
            )
        names, keywords = arguments_of(part)
        several = type(part) in (Sender, Receiver) and len(names) > 1 and not keywords
        parts += [type(part)(name) for name in names] if several else [part]
    return parts

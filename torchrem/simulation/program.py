"""Write a network's terms of the past out for the compiled loop, if it knows them all.

A term is an effect times some `Value`s. What no event changes stays in torch, whoever wrote it, and
enters as part of that effect. csrc/simulation/program.h reads these classes by their fields' names.
"""

from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

from torchrem.design.blocks.changes import simplified
from torchrem.history.history import History
from torchrem.history.roster import joined
from torchrem.statistics.base import Change, Statistic, hint_of, read_columns, read_features
from torchrem.statistics.composite import Product, combinations
from torchrem.statistics.fixed import counts, triads
from torchrem.statistics.fixed.counting.base import CountingTerm
from torchrem.statistics.fixed.counting.tally import Tally
from torchrem.statistics.fixed.elapsed import Elapsed
from torchrem.statistics.fixed.recency import Recency
from torchrem.statistics.fixed.shifts import SHIFTS, Shift, shift_table
from torchrem.statistics.fixed.transforms import AnyOf, Log1p, Offset, Sqrt
from torchrem.statistics.network import Family, IntensityNetwork

GROUPINGS = ("pair", "sender", "receiver", "actor", "sequence")
FUNCTIONS = (Log1p, Sqrt, AnyOf)
# A subclass of these may compute something else, so only the very classes count.
KNOWN = {
    *(counts.Inertia, counts.Reciprocity, counts.InDegree, counts.OutDegree, counts.Degree),
    *(triads.OutgoingTwoPaths, triads.IncomingTwoPaths, triads.SharedPartners),
    *(triads.OutgoingSharedPartners, triads.IncomingSharedPartners),
    *(Elapsed, Recency, Shift, *FUNCTIONS),
}
LETTER = {"sender": "i", "receiver": "j"}


class NotCompiledError(Exception):
    """Say that the compiled loop does not know a term, so that torch must simulate."""


class Form(IntEnum):
    """Name what a value makes of its reads."""

    COUNT, PARTNERS, PATHS, ELAPSED, RANK, SHIFT = range(6)


class TallyTable(NamedTuple):
    """Describe a table of sums. A `type` of -1 is any, and a length of 0 is none."""

    by: int
    type: int
    half_life: float
    window: float
    at_next_time: bool
    remstats_window: bool
    weighted: bool
    ongoing: bool


class RankTable(NamedTuple):
    """Describe a table of each actor's partners by recency."""

    send: bool
    type: int


class Read(NamedTuple):
    """Point into a table. The `key` spells the sender i, the receiver j and a third actor h."""

    table: int
    key: str


class Value(NamedTuple):
    """Describe one number for each candidate.

    Attributes:
        whole, multiple: what a share divides by.
        lag, bit: which shift it is.
        functions: each transform in turn, as its place in FUNCTIONS and its unit.
    """

    form: Form
    reads: tuple[Read, ...] = ()
    whole: tuple[Read, ...] = ()
    multiple: float = 1.0
    unique: bool = False
    lag: int = 0
    bit: int = 0
    functions: tuple[tuple[int, float], ...] = ()


class MovingTerm(NamedTuple):
    """Describe a term as the product of its `values` and of its `standing` factors' columns.

    Attributes:
        effect: its row among the effects that are kept `by_cell`, or else among those by sequence.
        columns: its places in β. An offset has none, and its `known` effect instead.
        kept: the combinations of the standing factors' columns that it has, if not all.
    """

    values: list[Value]
    standing: list[Statistic]
    effect: int
    columns: list[int]
    known: float
    kept: list[int] | None

    @property
    def by_cell(self) -> bool:
        """Tell whether the values' effect differs between a sequence's candidates."""
        return bool(self.standing)

    def effects(self, beta: Tensor) -> Tensor:
        """Return the effects of its columns: (sequences, terms) -> (sequences, columns)."""
        return beta[:, self.columns] if self.columns else beta.new_full((len(beta), 1), self.known)

    def standing_columns(
        self, history: History, step: Tensor, sender: Tensor, receiver: Tensor
    ) -> list[Tensor]:
        """Return its columns as they are where its values are 1, in the form of `by_kind`."""
        at = history, step, sender, receiver
        parts = (read_columns(one, read_features(one, *at).double()) for one in self.standing)
        return [combinations(parts, self.kept)]


class Trigger(NamedTuple):
    """Restate a `Change`. If it comes as an event leaves a window, `tally` has that window."""

    pairs: str
    lag: int
    tally: int
    first: bool
    broadcast: bool
    ongoing: bool


class MovingFamily(NamedTuple):
    """Restate a family: its terms, and when they change, if not `always`."""

    terms: list[MovingTerm]
    triggers: list[Trigger]
    always: bool


class Program:
    """Describe the tables that a network needs, and its `parts`. Without a network it has none."""

    def __init__(self, network: IntensityNetwork | None, history: History) -> None:
        self._history, data = history, history.data
        self.tallies: list[TallyTable] = []
        self.rankings: list[RankTable] = []
        self.terms: list[MovingTerm] = []
        self.partners, self.directed, self.durations = False, data.directed, data.durations
        self.ordered = data.ties == "ordered"
        self.hides_ties = not self.ordered and not history.timed
        self.shifts: list[int] = shift_table(data.directed).tolist()
        self.windows = sorted(network.windows) if network else []
        self._weights = joined([one.weight for one in data])
        moving = [one for one in network.families if one.hint != frozenset()] if network else []
        self.parts = [self._part(family) for family in moving]

    def _part(self, family: Family) -> MovingFamily:
        start, places = len(self.terms), iter(family.columns)
        for statistic, count in zip(family.statistics, family.counts, strict=True):
            self.terms.append(self._term(statistic, [next(places) for _ in range(count)]))
        changes = [] if family.hint is None else simplified(family.hint, self._history)
        return MovingFamily(
            self.terms[start:], list(map(self._trigger, changes)), family.hint is None
        )

    def _term(self, statistic: Statistic, columns: list[int]) -> MovingTerm:
        known, kept, factors = 0.0, None, [statistic]
        if type(statistic) is Offset:
            known, factors = statistic.effect, list(statistic.parts)
        if type(product := factors[0]) is Product:
            kept, factors = product.kept, list(product.parts)
        standing = [one for one in factors if hint_of(one) == frozenset()]
        values = [self._value(one) for one in factors if one not in standing]
        effect = sum(term.by_cell == bool(standing) for term in self.terms)
        return MovingTerm(values, standing, effect, columns, known, kept)

    def _trigger(self, change: Change) -> Trigger:
        tally = -1
        if change.window is not None:
            wanted = change.window, change.clock == "event"
            tally = [(one.window, one.remstats_window) for one in self.tallies].index(wanted)
        only = change.only == "first", change.only == "broadcast"
        return Trigger(change.pairs, change.lag, tally, *only, change.ongoing)

    def _value(self, term: Statistic) -> Value:
        if type(term) not in KNOWN:
            raise NotCompiledError
        if isinstance(term, FUNCTIONS):
            inner = self._value(term.parts[0])
            function = FUNCTIONS.index(type(term)), float(getattr(term, "unit", 1))
            return inner._replace(functions=(*inner.functions, function))
        if isinstance(term, Shift):
            return Value(Form.SHIFT, lag=term.lag, bit=SHIFTS.index(term.shift))
        if isinstance(term, Recency):
            self.rankings.append(RankTable(term.send, self._type(term.event_type)))
            return Value(Form.RANK, (Read(len(self.rankings) - 1, "ij"),))
        assert isinstance(term, CountingTerm)
        if term.scale == "standard":
            raise NotCompiledError
        if isinstance(term, Elapsed):
            key = LETTER.get(term.whose, "ij")
            return Value(Form.ELAPSED, (self._read(term.tally, term.by, key),))
        return self._paths(term) if isinstance(term, triads.Triad) else self._count(term)

    def _count(self, term: CountingTerm) -> Value:
        tally, reads = term.tally, []
        if isinstance(term, counts.PairCount):
            reads.append(self._read(tally, "pair", "ij" if term.outward else "ji"))
            whole = "sender" if term.outward else "receiver", "i"
        else:
            assert isinstance(term, counts.ActorCount)
            whole = "sequence", ""
            for x in map(LETTER.__getitem__, term.whose):
                if term.unique:
                    keys = {"sender": [f"{x}h"] * 2, "receiver": [f"h{x}"] * 2}
                    both = keys.get(term.by, [f"{x}h", f"h{x}"])
                    reads += [self._read(tally, "pair", key) for key in both]
                    continue
                reads.append(self._read(tally, term.by, x))
                if term.by == "actor" and self._history.data.self_events:
                    reads.append(self._read(tally, "pair", x + x))
        share = (self._read(tally, *whole),) if term.scale == "share" else ()
        return Value(Form.PARTNERS if term.unique else Form.COUNT, (*reads,), share, term.multiple)

    def _paths(self, term: triads.Triad) -> Value:
        ends = "ijji" if term.types and not self.directed else "ij"  # either may have either leg
        types = term.types or (term.tally.type,) * 2
        legs = zip(ends, term.outward * 2, types * 2, strict=False)
        reads = (
            self._read(term.tally, "pair", f"{x}h" if out else f"h{x}", t) for x, out, t in legs
        )
        return Value(Form.PATHS, (*reads,), unique=term.unique)

    def _read(self, tally: Tally, by: str, key: str, type: str | None = None) -> Read:
        weighted = tally.weighted and bool((self._weights != 1).any())
        # Taking a large weight out of a sum again would leave its rounding in the small ones.
        shrinks = tally.window is not None or tally.ongoing
        if tally.on is not None or (weighted and (shrinks or bool((self._weights < 0).any()))):
            raise NotCompiledError
        table = TallyTable(
            GROUPINGS.index(by),
            self._type(type or tally.type),
            tally.half_life or 0.0,
            tally.window or 0.0,
            tally.clock != "interval",
            tally.clock == "event",
            weighted,
            tally.ongoing,
        )
        self.tallies += [] if table in self.tallies else [table]
        self.partners |= "h" in key
        return Read(self.tallies.index(table), key)

    def _type(self, type: str | None) -> int:
        if type == "same" and type not in self._history.data.types:
            raise NotCompiledError
        code = self._history.type_code(type)
        return -1 if code is None else code

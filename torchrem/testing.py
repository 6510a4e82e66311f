"""Help the authors of statistics to check them."""

from collections.abc import Collection, Iterator
from copy import deepcopy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrem.core.batch import Candidates
from torchrem.core.factor import Factor
from torchrem.core.observations import Categorical, Poisson
from torchrem.core.risk_sets import Pairs
from torchrem.data.events import Covariate, EventData, EventSequence
from torchrem.design.blocks.candidates import CandidateTable
from torchrem.design.blocks.changes import Changes
from torchrem.errors import ModelError, listing
from torchrem.history.history import History
from torchrem.likelihoods import as_likelihood
from torchrem.simulation.scenarios import classrooms
from torchrem.specification import Terms, require_data, seeded
from torchrem.statistics.base import Statistic, hint_of, read_columns, read_features
from torchrem.statistics.learned.memory import (
    all_updates,
    from_the_start,
    reading_from,
    trained_memories,
)
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import on_host, ranges

__all__ = ["check_statistic"]

_EVENTS = 40
_CELLS = 200_000


def check_statistic(
    statistic: Statistic | str, data: EventData | None = None, likelihood: str | None = None
) -> None:
    """Raise a `TorchremError` that says what is wrong with a statistic, if anything is found.

    It looks for wrong shapes, values that are not finite, rows that depend on one another, use of
    the future, wrong `changes` or `roles`, and weights that get no gradient. It works on a copy.

    Args:
        statistic: a module, or formula text.
        data: the first 40 events of its first two sequences are used. By default, two simulated
            classrooms. Give your own if the statistic reads your columns.
        likelihood: the one that it is meant for. An event's own mark is then the future under
            `temporal` and `rate`, and not under the others. By default it may be read.

    Examples:
        >>> testing.check_statistic(Inertia(), three)
    """
    data = classrooms(rooms=2, events=_EVENTS).data if data is None else data
    require_data(data)
    with seeded(0), on_host():
        for one in deepcopy(Terms.of(statistic).statistics):
            network = IntensityNetwork([one], _any_roles(likelihood, data), data).eval()
            with torch.no_grad():
                for weight in one.parameters():
                    if weight.requires_grad:  # a layer at zero would hide the layers before it
                        weight.add_(0.1 * torch.randn_like(weight))
            sample = replace(data, sequences=data.sequences[:2]).head(_EVENTS)
            history = network.history(sample)
            for kind in range(sample.kinds):
                cells = _Cells(one, history.asking(kind))
                cells.check_rows()
                cells.check_future(network)
                cells.check_changes()
                cells.check_roles()
            cells.check_gradients()


class _AnyRoles(Factor):
    """Take terms of any roles. It is only their setup, and what they may see, that is wanted."""

    def cancels(self, roles: Collection[str]) -> bool:
        return False


def _any_roles(likelihood: str | None, data: EventData) -> Factor:
    timed = not data.marks if likelihood is None else as_likelihood(likelihood).on(data).timed
    return _AnyRoles(likelihood or "temporal", Pairs(), Poisson() if timed else Categorical())


class _Cells:
    """Check a statistic at every step, for every pair or for an even sample of the pairs."""

    def __init__(self, statistic: Statistic, history: History) -> None:
        self.statistic, self.history = statistic, history
        self.candidates = candidates = CandidateTable(history)
        first_step = torch.searchsorted(history.steps.sequence, torch.arange(len(history.data) + 1))
        chosen = torch.arange(history.kind, len(candidates.sender), candidates.kinds)
        most = max(1, _CELLS // int(first_step.diff().max()))
        if len(chosen) > most:  # the pairs with events are those where something happens
            events = history.outcomes
            kind = torch.full_like(events.type, history.kind)
            active = candidates.find(Candidates(events.step, events.sender, events.receiver, kind))
            chosen = torch.cat([chosen[torch.randperm(len(chosen))[:most]], active]).unique()
        sequence = candidates.sequence[chosen]
        which, step = ranges(first_step[sequence], first_step[sequence + 1])
        at_risk = history.at_risk(*candidates.at(step, chosen[which]))
        self.candidate, self.step = chosen[which][at_risk], step[at_risk]
        self.sender = candidates.sender[self.candidate]
        self.receiver = candidates.receiver[self.candidate]
        self.first_step = first_step
        self.features = self.read(history, torch.arange(len(self.step)))
        self.reads_current = history.gave_current()
        if self.features.requires_grad:
            raise self.fault("features() uses weights, which only forward() may do.")
        self.columns = read_columns(statistic, self.features)
        for name, values in (("features", self.features), ("forward", self.columns)):
            self.refuse(~values.isfinite().all(1), f"{name}() is NaN or infinite")

    def read(self, history: History, rows: Tensor, step: Tensor | None = None) -> Tensor:
        step = self.step[rows] if step is None else step
        query = step, self.sender[rows], self.receiver[rows]
        return read_features(self.statistic, history, *query).double()

    def fault(self, problem: str) -> ModelError:
        return ModelError(f"{self.statistic.label}: {problem}")

    def refuse(
        self, wrong: Tensor, problem: str, advice: str = "", rows: Tensor | None = None
    ) -> None:
        """Raise an error that names the first wrong row, if there is one."""
        if not bool(wrong.any()):
            return
        row = wrong.nonzero()[0, 0] if rows is None else rows[wrong][0]
        history, step = self.history, self.step[row]
        sequence, labels = int(history.steps.sequence[step]), history.roster.labels
        seen = int(history.steps.seen[step] - history.first_event[sequence])
        raise self.fault(
            f"{problem}, as for {labels[self.sender[row]]} → {labels[self.receiver[row]]} after "
            f"{seen} events of sequence {history.data.labels[sequence]!r}. {advice}".rstrip()
        )

    def check_rows(self) -> None:
        """Check that no row depends on the others.

        Rows are asked for in any order and in any batch, and equal ones are merged.
        """
        busiest = self.features.abs().sum(1).argmax()[None]
        stages = (
            ("features", self.features, lambda at: self.read(self.history, at)),
            ("forward", self.columns, lambda at: read_columns(self.statistic, self.features[at])),
        )
        for rows in (torch.randperm(len(self.step))[:1000], busiest, busiest[:0]):
            for name, whole, part in stages:
                try:
                    some = part(rows)
                except (RuntimeError, IndexError) as error:
                    raise self.fault(f"{name}() fails for {len(rows)} rows: {error}") from error
                if some.shape[1] != whole.shape[1]:
                    raise self.fault(
                        f"{name}() gives {whole.shape[1]} columns for {len(whole)} rows, but "
                        f"{some.shape[1]} for {len(rows)}."
                    )
                problem = f"{name}() depends on the other rows, or on chance"
                self.refuse(_differ(some, whole[rows]), problem, rows=rows)

    def check_future(self, network: IntensityNetwork) -> None:
        history, steps = self.history, self.history.steps
        sequence, begun = steps.sequence[self.step], history.outcomes.begun
        position = begun[self.step]
        opens = torch.ones(len(steps), dtype=torch.bool)
        opens[1:] = (begun.diff() != 0) | (steps.sequence.diff() != 0)
        longest = max(map(len, history.data))
        looks_ahead = self.reads_current
        for kept in sorted({0, 1, longest // 3, longest // 2, max(0, longest - 1)}):
            pairs = (_other_future(one, kept, history.data, looks_ahead) for one in history.data)
            # The steps up to the one that opens at the last event kept are the same in both.
            same = (position < kept) | ((position == kept) & opens[self.step])
            for cut, sequences in enumerate(zip(*pairs, strict=True)):
                # What may depend on the next event needs one to be there.
                rows = (same & ~(looks_ahead & (position == kept) & bool(cut))).nonzero()[:, 0]
                other = network.history(replace(history.data, sequences=sequences))
                first = torch.searchsorted(other.steps.sequence, sequence[rows])
                step = self.step[rows] - self.first_step[sequence[rows]] + first
                found = self.read(other.asking(history.kind), rows, step)
                self.refuse(
                    _differ(found, self.features[rows]),
                    "it uses the future: changing later events changes its features",
                    "history.events holds all events; reach the past ones through history.last().",
                    rows,
                )

    def check_changes(self) -> None:
        changes = Changes(hint_of(self.statistic), self.history, self.candidates)
        count = len(self.candidates.sender)
        hinted = [step * count + who for step, who in changes.local(0, len(self.history.steps))]
        allowed = changes.everywhere[self.step]
        allowed |= torch.isin(
            self.step * count + self.candidate, torch.cat([*hinted, self.step[:0]])
        )
        moved = torch.zeros_like(allowed)
        moved[1:] = _differ(self.features[1:], self.features[:-1]) & (self.candidate.diff() == 0)
        self.refuse(
            moved & ~allowed,
            f"changes={self.statistic.changes!r} misses a change of its features",
            "Widen it, or leave it at None.",
        )

    def check_roles(self) -> None:
        key = self.step
        for role in self.statistic.roles:
            if role not in ("sender", "receiver"):
                raise self.fault('roles must be a tuple of "sender", "receiver", both or neither.')
            key = key * self.history.roster.n_actors + getattr(self, role)
        keys, number = key.unique(return_inverse=True)
        example = torch.zeros_like(keys).scatter_(0, number, torch.arange(len(key)))
        self.refuse(
            _differ(self.features, self.features[example[number]]),
            f"roles={self.statistic.roles!r} leaves out an actor whom its features depend on",
        )

    def check_gradients(self) -> None:
        free = {name: w for name, w in self.statistic.named_parameters() if w.requires_grad}
        if not free:
            return
        memories, features = trained_memories(self.statistic), self.features
        with torch.enable_grad():
            states = {}
            if memories:  # Their updates get a gradient through the states that they have made.
                self.history.stretch = updates = all_updates(self.history)
                states = {one: from_the_start(one, updates, self.history.data) for one in memories}
                features = self.read(self.history, torch.arange(len(self.step)))
            with reading_from(states):
                columns = read_columns(self.statistic, features)
            total = (columns * torch.randn_like(columns.double())).sum()
        slopes: tuple[Tensor, ...] = tuple(map(torch.zeros_like, free.values()))
        if total.requires_grad:
            slopes = torch.autograd.grad(total, list(free.values()), materialize_grads=True)
        named = list(zip(free, slopes, strict=True))
        if broken := [name for name, slope in named if not slope.isfinite().all()]:
            raise self.fault(f"the gradient of {listing(broken)} is NaN or infinite.")
        if idle := [name for name, slope in named if not slope.any()]:
            raise self.fault(
                f"the weights {listing(idle)} get no gradient. Use them in forward(), without "
                "detach(), item() or rounding."
            )


def _differ(a: Tensor, b: Tensor) -> Tensor:
    return ~torch.isclose(a.double(), b.double(), rtol=1e-9, atol=1e-12).all(1)


def _other_future(
    one: EventSequence, kept: int, data: EventData, given: bool
) -> Iterator[EventSequence]:
    """Yield the sequence with other events after the first `kept`, and then with none.

    If the next event's own marks are `given`, they stay.
    """
    if 0 < kept < len(one) and data.ties != "ordered":
        kept = int(np.searchsorted(one.time, one.time[kept - 1], "right"))
    if kept >= len(one):
        yield from (one, one)
        return
    now = float(one.time[kept - 1]) if kept else min(one.start, float(one.time[0]))
    later, lender = np.arange(len(one)) >= kept, np.roll(np.arange(len(one)), len(one) // 2)
    delay = (one.time[-1] - now) / 3 or 1.0
    types, shown = np.where(later, one.type[lender], one.type), kept + given
    if given and data.unscored:  # The next scored event must stay that, to keep its marks.
        scored = len(data.scored_types)
        types = np.where((types < scored) == (one.type < scored), types, one.type)
        shown += int(np.argmax(one.type[kept:] < scored))

    def moved(covariate: Covariate) -> Covariate:
        return replace(covariate, time=covariate.time + delay * (covariate.time > now))

    yield replace(
        one,
        time=one.time + delay * later,
        finish=None if one.finish is None else one.finish + delay * ((one.finish > now) | later),
        end=one.end + delay,
        weight=one.weight + later,
        sender=np.where(later, one.sender[lender], one.sender),
        receiver=np.where(later, one.receiver[lender], one.receiver),
        type=types,
        marks={name: _other_marks(data, name, x, shown) for name, x in one.marks.items()},
        attributes={name: moved(covariate) for name, covariate in one.attributes.items()},
        dyads={name: moved(covariate) for name, covariate in one.dyads.items()},
    )
    yield one.head(kept)


def _other_marks(data: EventData, name: str, values: np.ndarray, kept: int) -> np.ndarray:
    later, levels = values[kept:] + 1, data.marks[name].levels
    return np.concatenate([values[:kept], later % len(levels) if levels else later])

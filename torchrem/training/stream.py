"""Cut the events into minibatches, each of which has stretches from several places in the data."""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from torchrem.core.batch import Strata
from torchrem.data.events import EventData
from torchrem.design.blocks.sweep import Sweep
from torchrem.design.plan import DesignOptions, Plan
from torchrem.design.rows import with_strata
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.history.updates import Updates
from torchrem.statistics.learned.memory import trained_memories
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import HOST, on_host, ranges, true_indices
from torchrem.training.minibatch import FactorBatch, Minibatch
from torchrem.training.shelf import Shelf

# A minibatch has this many stretches. A memory updates them side by side, so more cost less.
STRETCHES, STRETCHES_WITH_MEMORY = 4, 8
FAR = 64  # steps without strata, across which it is quicker to start a sweep anew


class EventStream(IterableDataset[Minibatch]):
    """Yield minibatches whose log probabilities add up to the data's log-likelihood.

    The scored events are cut into *lanes*, and each lane into as many stretches as there are
    minibatches. If a memory is trained, lanes hold whole sequences and minibatches come in order.
    Otherwise they are shuffled in each epoch. Several processes each take their own lanes.

    Attributes:
        ordered: whether the minibatches must come in order.
    """

    def __init__(
        self,
        networks: Sequence[IntensityNetwork],
        data: EventData,
        options: DesignOptions,
        events: int,
        lanes: int | None = None,
        process: tuple[int, int] = (0, 1),
        like: Tensor | None = None,
    ) -> None:
        """Plan minibatches of about so many `events`, for this `process` (its rank, of so many).

        Those that are kept go to the device and the dtype of `like`.
        """
        if not data.n_scored:
            raise ModelError("There are no events to score.")
        self.data, self.name = data, uuid.uuid4().hex
        self.ordered = any(map(trained_memories, networks))
        if networks[-1].factor.of_endings and trained_memories(networks[-1]):
            raise ModelError("A memory cannot be trained in ending=, as events end out of turn.")
        self._plans = [Plan(network, data, options) for network in networks]
        self._place = (HOST, torch.float64) if like is None else (like.device, like.dtype)
        self._shelf = Shelf(options.max_memory_gb * 1e9)
        lanes = lanes or (STRETCHES_WITH_MEMORY if self.ordered else STRETCHES)
        with on_host():
            history = self._plans[0].history
            self._bounds = _stretches(history, events, lanes, self.ordered, *process)
            self._strata = [_with_weight(plan) for plan in self._plans]

    def __len__(self) -> int:
        return self._bounds.shape[1] - 1

    def __iter__(self) -> Iterator[Minibatch]:
        order, worker = torch.arange(len(self), device="cpu"), get_worker_info()
        if not self.ordered:  # A loader's workers all draw the same order, and take turns in it.
            generator = torch.Generator().manual_seed(worker.seed - worker.id) if worker else None
            order = torch.randperm(len(self), generator=generator, device="cpu")
        own = order if worker is None else order[worker.id :: worker.num_workers]
        return map(self.minibatch, own.tolist())

    def minibatch(self, number: int) -> Minibatch:
        """Build a minibatch, or return it from the last epoch if there was room to keep it."""
        if (kept := self._shelf.get(number)) is not None:
            return kept
        with on_host(), torch.no_grad():
            low, high = self._bounds[:, number], self._bounds[:, number + 1]
            events = ranges(low.contiguous(), high.contiguous())[1]
            parts = zip(self._plans, self._strata, strict=True)
            factors = tuple(_factor(*part, low, high, events, number) for part in parts)
        batch = Minibatch(factors, events, self.name, number)
        # A loader's worker cannot use a GPU.
        batch = batch.to(self._place[0] if get_worker_info() is None else HOST, self._place[1])
        self._shelf.put(batch)
        return batch


def _stretches(
    history: History, events: int, lanes: int, whole: bool, rank: int, processes: int
) -> Tensor:
    """Return (lanes, minibatches + 1) the first scored event of this process's stretches."""
    outcomes = history.outcomes
    total = outcomes.step.new_full((1,), len(outcomes))

    def starts(of: Tensor) -> Tensor:
        return torch.cat([true_indices(of.diff(prepend=of[:1] - 1) != 0), total])

    stamps = starts(outcomes.step)  # Tied events share a stratum, and so a minibatch.
    units = torch.searchsorted(stamps, starts(outcomes.sequence) if whole else stamps)
    if len(units) <= processes:
        what = "sequences, as a memory needs each whole" if whole else "events"
        raise ModelError(
            f"{processes} processes cannot share {len(units) - 1} {what}. Start fewer."
        )
    shares = _evenly(units, processes)
    edges = [_evenly(units[(units >= a) & (units <= b)], lanes) for a, b in shares.unfold(0, 2, 1)]
    # Every process has as many minibatches, and none is empty.
    most = min(int(own.diff().max()) for own in edges)
    count = max(1, min(most, round(len(outcomes) / processes / events)))
    first, length = edges[rank][:-1, None], edges[rank].diff()[:, None]
    return stamps[first + length * torch.arange(count + 1) // count]


def _evenly(edges: Tensor, parts: int) -> Tensor:
    """Choose those of the rising `edges` that cut their range most evenly, with no part empty."""
    parts = min(parts, len(edges) - 1)
    wanted = torch.linspace(int(edges[0]), int(edges[-1]), parts + 1, dtype=torch.float64)
    nearest = torch.searchsorted((edges[1:] + edges[:-1]).double() / 2, wanted)
    ahead = (nearest - torch.arange(parts + 1)).cummax(0).values.clamp(0, len(edges) - 1 - parts)
    return edges[ahead + torch.arange(parts + 1)]


def _with_weight(plan: Plan) -> tuple[Strata, Tensor]:
    """Return the strata that count, and the scored event with which each is to be taken.

    A wait goes with the event that ends it, or else with the last event before it.
    """
    strata = plan.source.strata
    if plan.network.factor.timed and not plan.network.factor.of_endings:
        seen = torch.isin(strata.step, plan.history.outcomes.step)
        strata = strata[(strata.closes > strata.opens) | seen]
    return strata, (strata.first - (strata.count == 0).long()).clamp(min=0)


def _factor(
    plan: Plan,
    counted: tuple[Strata, Tensor],
    low: Tensor,
    high: Tensor,
    events: Tensor,
    number: int,
) -> FactorBatch:
    """Build one factor's rows for the scored events [low, high) of each lane."""
    (strata, owner), history = counted, plan.history
    chosen = ranges(*torch.searchsorted(owner, torch.stack([low, high])))[1]
    updates, fresh = None, None
    if trained_memories(plan.network):
        updates, fresh = _updates(history, strata, chosen)
    pieces: Sequence[Tensor] = [chosen]
    if isinstance(plan.source, Sweep):  # It evaluates every step between its first and its last.
        pieces = chosen.tensor_split(1 + true_indices(strata.step[chosen].diff() > FAR))
    parts = [part for piece in pieces if len(piece) for part in plan.cut(strata[piece])[0]]
    history.stretch = updates
    rows, place = with_strata(plan, parts, number)
    history.stretch = None
    rows = replace(rows, sums=rows.sums and replace(rows.sums, in_logs=True))
    chosen = chosen[place]
    sharing = strata.count[chosen].clamp(min=1)
    stratum, of_stratum = ranges(owner[chosen], owner[chosen] + sharing)
    of_row = rows.event.where(rows.event >= 0, owner[chosen[rows.event_stratum]])
    of_row, of_stratum = (torch.searchsorted(events, x) for x in (of_row, of_stratum))
    share = 1 / sharing[stratum].double()
    return FactorBatch(rows, of_row, stratum, of_stratum, share, updates, fresh)


def _updates(history: History, strata: Strata, chosen: Tensor) -> tuple[Updates, Tensor]:
    """List the updates that the chosen strata see, and that no earlier stratum has seen."""
    sequence, sizes = strata.sequence[chosen].unique_consecutive(return_counts=True)
    last = sizes.cumsum(0) - 1
    before, seen = chosen[last + 1 - sizes] - 1, history.steps.seen
    goes_on = (before >= 0) & (strata.sequence[before] == sequence)
    done = seen[strata.step[before]].where(goes_on, history.first_event[sequence])
    event = ranges(done, seen[strata.step[chosen[last]]])[1]
    which, actors = history.roster.actors_of(sequence)
    index = history.index("actor")
    latest = history.time_of(index.last(*index.span(actors, done[which])))
    return Updates.of(history, event, actors, latest).alone(), ~goes_on[which]

"""Scores each event with its sequence's effects updated on all the events before it.

The effects are β = mean + R u, with u standard normal before any event. After each time stamp u
moves to its mode, with a normal standing in for all that came before. That drifts, so whenever the
events have doubled in number, u and its precision are worked out afresh from all of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.blocks.block import Block, step_bounds
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions, Plan, plans
from torchrem.design.risk_set_sums import Cover
from torchrem.errors import ModelError
from torchrem.evaluation.prediction.ranks import TIE, joint_ranks
from torchrem.evaluation.prediction.scores import EventScores
from torchrem.inference.geometry.conditional import modes, root_of
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import on_host

FIRST = 4  # events, after which the mode is first worked out
MOST_FREE = 500
MOST_STEPS, SETTLED = 100, 0.3  # Newton's steps for a time stamp, and the last one's reach
SLOTS_AT_ONCE = 64


class RiskSet(NamedTuple):
    """A slot's distinct rows: log λ = base + columns · u.

    Attributes:
        size: how many candidates have each row. happened: the rows of the slot's events.
        length: of its step, under a likelihood with a clock.
    """

    base: np.ndarray
    columns: np.ndarray
    size: np.ndarray
    happened: np.ndarray
    length: float | None

    def expected(self, u: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """log Σ_risk λ, each row's share of that sum, and its log λ."""
        eta = self.base + self.columns @ u
        rate = self.size * np.exp(eta - (top := eta.max()))
        return top + np.log(total := rate.sum()), rate / total, eta

    def events(self, log_total: float) -> float:
        """How many are expected."""
        return len(self.happened) if self.length is None else self.length * np.exp(log_total)

    def derivatives(self, log_total: float, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood's gradient in u and its information, from `expected`."""
        events, mean = self.events(log_total), share @ self.columns
        spread = self.columns - mean if self.length is None else self.columns
        gradient = self.columns[self.happened].sum(0) - events * mean
        return gradient, (spread.T * (events * share)) @ spread


class Filter:
    """One sequence's u and its precision, and the risk sets that they have yet to learn from."""

    def __init__(self, u: np.ndarray, precision: np.ndarray) -> None:
        self.u, self.precision = u, precision
        self.waiting: list[tuple[RiskSet, float, np.ndarray]] = []

    def score(self, one: RiskSet, hazard: float) -> tuple[np.ndarray, float]:
        """(4, events) log-likelihood, log probability, and the candidates higher and tied.

        Also the `hazard` since the last scored event, with this step's.
        """
        log_total, share, eta = one.expected(self.u)
        self.waiting.append((one, log_total, share))
        hazard += one.events(log_total)
        own = eta[one.happened]
        gap = eta - own[:, None]
        value = own - (log_total if one.length is None else hazard / max(1, len(own)))
        ranks = (gap > TIE) @ one.size, (abs(gap) <= TIE) @ one.size
        return np.stack([value, own - log_total, *ranks]), hazard

    def learn(self) -> None:
        """Move to the mode of the normal so far times the likelihood of what is waiting."""
        sets, start, before = self.waiting, self.u, self.precision
        self.waiting = []
        for _ in range(MOST_STEPS):
            force, precision = before @ (start - self.u), before
            for one, log_total, share in sets:
                gradient, information = one.derivatives(log_total, share)
                force, precision = force + gradient, precision + information
            if not np.isfinite(precision).all():
                return
            step = np.linalg.solve(precision, force)
            # The quadratic holds only while the log rates move by less than about 1.
            reach = max(abs(one.columns @ step).max() for one, *_ in sets)
            self.u, self.precision = self.u + step / max(1.0, reach), precision
            if reach < SETTLED:
                return
            sets = [(one, *one.expected(self.u)[:2]) for one, *_ in sets]


def online_scores(
    networks: Sequence[IntensityNetwork],
    data: EventData,
    mean: Tensor,
    covariance: Tensor,
    max_memory_gb: float,
) -> EventScores:
    """From the effects' prior `mean` (sequences, terms) and `covariance`."""
    if data.durations or data.sets:
        raise ModelError(
            "using='online' cannot follow events with durations or with sets of receivers. Score "
            "with using='partial', after fit.update for new sequences."
        )
    if (free := int((covariance.diagonal() > 0).sum())) > MOST_FREE:
        raise ModelError(
            f"using='online' would update {free:,} effects after every event, over its limit of "
            f"{MOST_FREE}. Leave the actors' effects out, or score with using='partial'."
        )
    with on_host(), torch.no_grad(), np.errstate(over="ignore", invalid="ignore"):
        each, start, found, paths = (
            plans(networks, data, DesignOptions(None, 0, max_memory_gb)),
            0,
            [],
            [],
        )
        outcomes, tail = each[0].history.outcomes, np.zeros(len(data))
        sequence, position = outcomes.sequence, outcomes.position
        for plan in each:
            own = slice(start, start := start + len(plan.network.terms))
            root = root_of(covariance[own, own])
            scores, path = _filtered(plan, mean[:, own], root, tail)
            found.append(torch.from_numpy(scores))
            paths.append(mean[sequence, own] + torch.from_numpy(path) @ root.T)
        value, probability, higher, tied = torch.stack(found).sum(0)
        if len(each) > 1:
            higher, tied = joint_ranks(each[0], each[1], paths[0], paths[1], by_event=True).T
        return EventScores(
            sequence, position, value, probability, higher, tied, torch.from_numpy(tail)
        )


def _filtered(
    plan: Plan, mean: Tensor, root: Tensor, tail: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The events' scores (4, events), and the u (events, free) that each was scored with."""
    exact, free = _modes(plan, mean, root), root.shape[1]
    scores, path, now = [np.zeros((4, 0))], [np.zeros((0, free))], (-1, -1)
    for block in plan:
        for moment, risk_set in _risk_sets(plan, block, mean, root):
            if moment in exact:
                state = Filter(*exact.pop(moment))
            elif moment[0] != now[0]:
                state = Filter(np.zeros(free), np.eye(free))
            elif moment != now:
                state.learn()
            now = moment
            found, hazard = state.score(risk_set, tail[now[0]])
            scores.append(found)
            path.append(np.broadcast_to(state.u, (len(risk_set.happened), free)))
            if risk_set.length is not None:
                tail[now[0]] = 0.0 if len(risk_set.happened) else hazard
    return np.concatenate(scores, 1), np.concatenate(path)


def _modes(
    plan: Plan, mean: Tensor, root: Tensor
) -> dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]:
    """By sequence and number of events seen, the mode of u and its precision."""
    data, found, count = plan.history.data, {}, FIRST
    u, scored = mean.new_zeros(len(data), root.shape[1]), [data.scored(one) for one in data]
    while root.shape[1] and (places := [k for k, own in enumerate(scored) if len(own) > count]):
        heads = []
        for k in places:
            one, seen = data.sequences[k], int(scored[k][count])
            if data.ties != "ordered":  # simultaneous events are learned from together
                seen = max(one.history, int(one.time.searchsorted(one.time[seen])))
            heads.append(one.head(seen))
        design = Design.build([plan.network], replace(data, sequences=tuple(heads)), plan.options)
        u[places], precision = modes(design, mean[places], root, u[places], 1e-3)
        for k, head, own in zip(places, heads, precision, strict=True):
            found[k, len(head)] = u[k].numpy().copy(), own.numpy()
        count *= 2
    return found


def _risk_sets(
    plan: Plan, block: Block, mean: Tensor, root: Tensor
) -> Iterator[tuple[tuple[int, int], RiskSet]]:
    """Each slot that counts, with its sequence and the number of that one's events before it."""
    history, parts = plan.history, []
    for family, found in zip(plan.network.families, block.patterns, strict=True):
        columns, offset = family(found.features), family.offset(found.features)
        base = (columns * mean[:, family.columns][found.sequence]).sum(1)
        base = base if offset is None else base + offset
        parts.append(torch.cat([base[:, None], columns @ root[family.columns]], 1).numpy())
    cover, slots, rows = Cover.of(block), len(block.slot_step), block.rows.numpy()
    counts = sparse.csr_array(
        (cover.count.double(), (cover.node, cover.row)), (cover.nodes, rows.shape[1])
    )
    starts = np.arange(slots + 1) * cover.above.shape[1]
    above = sparse.csr_array(
        (np.ones(starts[-1]), cover.above.flatten(), starts), (slots, cover.nodes)
    )
    sequence = history.steps.sequence[block.slot_step]
    seen = history.steps.seen[block.slot_step] - history.first_event[sequence]
    moments, lengths = list(zip(sequence.tolist(), seen.tolist(), strict=True)), [None] * slots
    if plan.network.likelihood.timed:
        opens, closes = step_bounds(history)
        lengths = (closes - opens)[block.slot_step].tolist()
    first, happened = (
        block.event_slot.numpy().searchsorted(np.arange(slots + 1)),
        block.event_row.numpy(),
    )
    for low in range(0, slots, SLOTS_AT_ONCE):
        some = above[low : low + SLOTS_AT_ONCE] @ counts
        some.sort_indices()
        for slot, a, b in zip(range(low, slots), some.indptr, some.indptr[1:], strict=False):
            own, row = happened[first[slot] : first[slot + 1]], some.indices[a:b]
            if len(own) or (lengths[slot] and b > a):
                values = reduce(add, (x[at[row]] for x, at in zip(parts, rows, strict=True)))
                where = row.searchsorted(own), lengths[slot]
                yield moments[slot], RiskSet(values[:, 0], values[:, 1:], some.data[a:b], *where)

"""Score each event with its sequence's effects updated on all the events before it.

The effects are β = mean + R u, with u standard normal before any event. After each time stamp u
moves to its mode, with a normal standing in for all that came before. That drifts, so whenever the
events have doubled in number, u and its precision are worked out afresh from all of them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrem.core.batch import Strata
from torchrem.data.events import EventData
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions, Plan
from torchrem.errors import ModelError
from torchrem.evaluation.prediction.evidence import Evidence, Part, gather_evidence
from torchrem.evaluation.prediction.ranks import count_rivals, rivals_among_pairs
from torchrem.evaluation.prediction.scores import EventScores, ScoreSheet
from torchrem.inference.geometry.conditional import modes, root_of
from torchrem.statistics.network import IntensityNetwork, split_effects
from torchrem.tensors import offsets, on_host

FIRST = 4  # events, after which the mode is first worked out
MOST_FREE = 500
MOST_STEPS, SETTLED = 100, 0.3  # Newton's steps for a time stamp, and the last one's reach


class Filter:
    """Follow one factor's u through the strata, which it must be given in order of step."""

    def __init__(self, plan: Plan, mean: Tensor, root: Tensor) -> None:
        history, self.free = plan.history, root.shape[1]
        self.stamp, self.begun = history.steps.follows_event.cumsum(0), history.outcomes.begun
        self.exact, self.now = _modes(plan, mean, root), (-1, -1)
        self.u, self.precision = np.zeros(self.free), np.eye(self.free)
        self.waiting: list[tuple[Evidence, Part]] = []

    def follow(self, strata: Strata, evidence: Evidence) -> Tensor:
        """Return the u (strata, free) that stood before each of these strata."""
        moments = torch.stack([strata.sequence, self.stamp[strata.step], self.begun[strata.step]])
        moments, sizes = moments.T.unique_consecutive(dim=0, return_counts=True)
        path, parts = [], evidence.parts(offsets(sizes))
        for (sequence, stamp, begun), part in zip(moments.tolist(), parts, strict=True):
            if (sequence, begun) in self.exact:
                (self.u, self.precision), self.waiting = self.exact.pop((sequence, begun)), []
            elif sequence != self.now[0]:
                self.u, self.precision, self.waiting = np.zeros(self.free), np.eye(self.free), []
            elif stamp != self.now[1] and self.free:
                self._learn()
            self.now = sequence, stamp
            self.waiting.append((evidence, part))
            path.append(self.u)
        return torch.from_numpy(np.stack(path)).repeat_interleave(sizes, 0)

    def _learn(self) -> None:
        """Move to the mode of the normal so far times the likelihood of what is waiting."""
        waiting, start, before, self.waiting = self.waiting, self.u, self.precision, []
        for _ in range(MOST_STEPS):
            force, precision = before @ (start - self.u), before
            for evidence, part in waiting:
                gradient, information = evidence.derivatives(part, self.u)
                force, precision = force + gradient, precision + information
            if not np.isfinite(precision).all():
                return
            try:
                step = np.linalg.solve(precision, force)
            except np.linalg.LinAlgError:  # Rates are so large that rounding has lost the prior.
                return
            # The quadratic holds only while the log rates move by less than about 1.
            reach = max(abs(one.slope[part.rows] @ step).max(initial=0) for one, part in waiting)
            self.u, self.precision = self.u + step / max(1.0, reach), precision
            if reach < SETTLED:
                return


def online_scores(
    networks: Sequence[IntensityNetwork],
    data: EventData,
    mean: Tensor,
    covariance: Tensor,
    max_memory_gb: float,
) -> EventScores:
    """Score online, starting from the effects' prior `mean` (sequences, terms) and `covariance`."""
    if (free := int((covariance.diagonal() > 0).sum())) > MOST_FREE:
        raise ModelError(
            f"using='online' would update {free:,} effects after every event, over its limit of "
            f"{MOST_FREE}. Leave the actors' effects out, or score with using='partial'."
        )
    with on_host(), torch.no_grad(), np.errstate(over="ignore", invalid="ignore"):
        each = [Plan(one, data, DesignOptions(max_memory_gb=max_memory_gb)) for one in networks]
        sheet, paths = ScoreSheet(each, 1), []
        columns = split_effects(networks, torch.arange(len(covariance)))
        for plan, own in zip(each, columns, strict=True):
            root, factor = root_of(covariance[own][:, own]), plan.network.factor
            state = Filter(plan, mean[:, own], root)
            paths.append(mean[plan.history.outcomes.sequence][:, own])
            for strata, evidence in gather_evidence(plan, mean[:, own], root):
                u, batch = state.follow(strata, evidence), evidence.batch
                rate = evidence.log_rates(u)
                sheet.add(factor, strata, batch, rate[:, None])
                if sheet.joint:
                    paths[-1][batch.event] += u[batch.event_stratum] @ root.T
                elif sheet.ranks_by(factor):
                    first = batch.member_stratum
                    members = rate[batch.member_row], first, first + 1, batch.member_weight
                    seen = rate[batch.event_row]
                    sheet.rivals[0].append(count_rivals(seen, batch.event_stratum, *members))
        if sheet.joint:
            sheet.rivals[0].append(rivals_among_pairs(sheet.joint, paths[:2]))
        return sheet.results()[0]


def _modes(
    plan: Plan, mean: Tensor, root: Tensor
) -> dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]:
    """Return the mode of u and its precision, by sequence and number of events that have begun."""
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
            # With ordered ties, the head may hold an ending that comes after its last start.
            if head.finish is None or data.ties != "ordered" or head.finish[-1] > head.time[-1]:
                found[k, len(head)] = u[k].numpy().copy(), own.numpy()
        count *= 2
    return found

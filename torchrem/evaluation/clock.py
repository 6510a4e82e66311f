"""Check how a model with a clock treats the waits between events."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import torch
from torch import Tensor

from torchrem.core.intensity import log_rates
from torchrem.data.events import EventData
from torchrem.design.plan import Plan
from torchrem.errors import listing
from torchrem.evaluation.shuffle import first_events
from torchrem.history.history import History
from torchrem.statistics.base import Statistic, read_columns, read_features, time_scales_of
from torchrem.statistics.network import IntensityNetwork, by_kind, split_effects
from torchrem.tensors import on_host

CHECKED_EVENTS = 2000
# A term is named if, within the waits, it loses this share of what it adds to the events' log
# rates, and if the losses' squares add up to this much, which the noise of no effect does not.
FADED_SHARE, FADED_SQUARES = 0.1, 4.0


@torch.no_grad()
def clock_warnings(
    networks: Sequence[IntensityNetwork], data: EventData, beta: Tensor
) -> list[str]:
    """Warn about terms that are held still through waits in which they would fade much."""
    found = []
    for network, own in zip(networks, split_effects(networks, beta), strict=True):
        aged = [one for one in network.statistics if time_scales_of([one], "interval")]
        if network.factor.timed and aged:
            sample, place = (
                first_events(data, CHECKED_EVENTS),
                {x: k for k, x in enumerate(data.labels)},
            )
            with on_host():
                found += _fading(network, aged, sample, own[[place[x] for x in sample.labels]])
    if not found:
        return []
    return [
        f"The terms {listing(label for label, _ in found)} take their ages at the start of each "
        "wait, and stay at that value until the next event. They would fade by up to "
        f"{max(share for _, share in found):.0%} by then, which biases their effects. If the rates "
        "fade between events too, give them clock=continuous, as in inertia(half_life=5, "
        "clock=continuous)."
    ]


def _fading(
    network: IntensityNetwork, aged: list[Statistic], data: EventData, beta: Tensor
) -> list[tuple[str, float]]:
    """Return the label of each term that fades much by the time of the events, and the share."""
    history, found = network.history(data), []
    seen = network.factor.risk_set.happened(history, network.factor.strata(history))[2]
    later = copy(history).advanced(replace(history.steps, begin=history.steps.finish))
    later.timeline = history.timeline._replace(steps=later.steps)
    for term in aged:
        effects = beta[:, [p for p, one in enumerate(network.source) if one is term]]

        def read(at: History, *query: Tensor, term: Statistic = term) -> list[Tensor]:
            return [read_columns(term, read_features(term, at, *query).double())]

        effects = effects[history.steps.sequence[seen.step]]
        held, faded = ((by_kind(read, at, seen)[0] * effects).sum(1) for at in (history, later))
        loss, size = (held - faded).abs(), held.abs().maximum(faded.abs()).sum()
        if loss.sum() > FADED_SHARE * size and loss.square().sum() > FADED_SQUARES:
            found.append((network.prefix + term.label, float(loss.sum() / size)))
    return found


@torch.no_grad()
def rescaled_waits(plan: Plan, beta: Tensor) -> Tensor:
    """Return the number of events that the rates expect in the wait before each time stamp.

    If the model is right, these are independent and exponential with a mean of 1 (Brown, Barbieri,
    Ventura, Kass and Frank 2002). `beta` is (sequences, the network's terms).
    """
    step = plan.history.outcomes.step
    with on_host():
        expected = torch.zeros(len(step), dtype=torch.float64)
        for strata, block in zip(plan.parts, plan, strict=True):
            log_rate = log_rates(plan.network.columns(block.patterns), beta[None])
            hazard = (block.exposure.log() + block.log_total(log_rate)[:, 0]).exp()
            expected.index_add_(0, strata.first[strata.count > 0], hazard[strata.count > 0])
    return expected[step.diff(prepend=step[:1] - 1) != 0]

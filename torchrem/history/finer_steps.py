"""Divide a timeline's steps further, where a rate is not the same all through one of them."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrem.history.timeline import Steps, Timeline
from torchrem.tensors import offsets, ranges

# A wait gets FEWEST_POINTS, and POINTS_PER_UNIT more for each unit of log(1 + length / time scale).
FEWEST_POINTS, POINTS_PER_UNIT, MOST_POINTS = 2, 2.5, 48


def with_step_for_each_event(timeline: Timeline) -> Timeline:
    """Give tied events a step each, so that each has its own marks. All see the same history."""
    outcomes = timeline.outcomes
    if outcomes is None or bool(outcomes.step.diff().all()):
        return timeline
    copies = torch.bincount(outcomes.step, minlength=len(timeline.steps)).clamp(min=1)
    later = torch.searchsorted(outcomes.step, outcomes.step, right=True) - 1
    later -= torch.arange(len(outcomes))
    found = _repeated(timeline, copies)
    assert found.outcomes is not None
    return found._replace(outcomes=replace(found.outcomes, step=found.outcomes.step - later))


def with_quadrature(timeline: Timeline, time_scale: float) -> Timeline:
    """Divide each wait so that Σ length × rate is the integral of a rate whose ages run on.

    The points are Gauss and Legendre's in log(1 + time since the wait began / `time_scale`), so
    they crowd towards the start, where the rate changes fastest. Each point is a step, whose length
    is its weight. A last step, of no length, has the rate at the event that ends the wait.
    """
    steps = timeline.steps
    length = steps.finish - steps.begin
    reach = (length / time_scale).log1p()
    points = (FEWEST_POINTS + POINTS_PER_UNIT * reach).round().clamp(max=MOST_POINTS).long()
    points *= length > 0
    share = torch.ones(int((points + 1).sum()), 3, dtype=torch.float64)  # opens, instant, finish
    first = offsets(points + 1)
    for count in points[points > 0].unique().tolist():
        step = (points == count).nonzero()
        node, weight = map(torch.from_numpy, np.polynomial.legendre.leggauss(count))
        position = reach[step] * (node + 1) / 2
        finish = (weight * position.exp()).cumsum(1)
        finish = finish / finish[:, -1:]  # The lengths add up exactly, so a constant rate is exact.
        opens = torch.constant_pad_nd(finish[:, :-1], (1, 0))
        instant = position.expm1() / reach[step].expm1()
        share[first[step] + torch.arange(count)] = torch.stack([opens, instant, finish], 2)
    found = _repeated(timeline, points + 1)
    steps = found.steps
    opens, instant, finish = steps.begin.lerp(steps.finish, share.T.contiguous())
    return found._replace(steps=replace(steps, finish=finish, opens=opens, instant=instant))


def quadrature(edges: Tensor, time_scale: float | None) -> tuple[Tensor, Tensor]:
    """Return the times and the lengths of such points between these edges.

    Without a `time_scale` the rate is constant between two edges, and one point is enough.
    """
    begin, finish = edges[:-1], edges[1:]
    if time_scale is None:
        return (begin + finish) / 2, finish - begin
    none = torch.zeros_like(begin, dtype=torch.int64)
    waits = Steps(none, none, begin, finish, finish, none.bool(), none.bool())
    steps = with_quadrature(Timeline(None, waits), time_scale).steps  # type: ignore[arg-type]
    assert steps.instant is not None and steps.opens is not None
    length = steps.finish - steps.opens
    return steps.instant[length > 0], length[length > 0]


def _repeated(timeline: Timeline, copies: Tensor) -> Timeline:
    """Repeat each step. Anything new is so in its first copy, and its events end the last."""
    events, steps, progress, outcomes, spans = timeline
    step, copy = ranges(torch.zeros_like(copies), copies)
    first = offsets(copies)
    steps = Steps(*(x[step] for x in vars(steps).values() if x is not None))
    new = copy == 0
    steps = replace(steps, changed=steps.changed & new, follows_event=steps.follows_event & new)
    if outcomes is not None:
        outcomes = replace(outcomes, step=first[outcomes.step + 1] - 1, begun=outcomes.begun[step])
    spans = spans and replace(spans, first=first[spans.first], stop=first[spans.stop])
    progress = progress and progress._replace(seen=progress.seen[step])
    return Timeline(events, steps, progress, outcomes, spans)

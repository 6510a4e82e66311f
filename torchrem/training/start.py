"""Find where training starts: seeded weights, and the effects that suit them best."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.design import Design
from torchrem.design.plan import BLOCK_CELLS, DesignOptions, Plan
from torchrem.design.rows import gather
from torchrem.evaluation.posterior.looked_up import by_kind
from torchrem.inference.methods.map import posterior_mode
from torchrem.inference.run import Run, Target
from torchrem.inference.units import data_scales
from torchrem.priors.analytic import WRITTEN_OUT
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.layout import Layout
from torchrem.priors.sites import RANDOM_SD
from torchrem.priors.tracing.choice import is_traced, traced_prior
from torchrem.priors.tracing.density import TracedPrior
from torchrem.specification import BoundModel
from torchrem.statistics.base import Statistic, arguments_of, is_learned, walk_of
from torchrem.statistics.learned.base import Learned
from torchrem.tensors import on_host
from torchrem.training.scale import Gain, find_gain

TRIAL_ROWS = 512
MOST_CELLS = 1 << 18  # candidates from which the start is found. Larger data lend it some blocks.


@dataclass(frozen=True)
class Start:
    """Hold the posterior mode at the first weights. Tensors are on the hierarchy's device.

    Attributes:
        values: the Pyro model's population sites, and "beta" (sequences, terms).
        information: (sequences, terms) the likelihood's curvature in each effect.
        held: the columns whose mean effect stays at 1.
        gains: the statistics of those columns, with the weights that scale them.
        traced: the model's prior, if the hierarchy has only stood in for it.
    """

    hierarchy: Hierarchy
    values: dict[str, Tensor]
    information: Tensor
    events: float
    held: list[int]
    gains: list[tuple[Statistic, Gain]]
    traced: TracedPrior | None


def draw_weights(bound: BoundModel, data: EventData, kept: Collection[Statistic] = ()) -> None:
    """Draw the weights afresh from torch's stream, unless the user built the module.

    Those of a built-in statistic are drawn in any case, unless it is among the `kept`.
    """
    with on_host():
        for network in bound.networks:
            for module in list(network.modules()):
                if not isinstance(module, Statistic) or not is_learned(module):
                    continue
                alone = sum(isinstance(part, Statistic) for part in module.modules()) == 1
                if any(module is part for one in kept for part in one.modules()):
                    continue
                if isinstance(module, Learned):
                    module.restart(module.survey(data))
                elif module.formula_text and alone:
                    # The formula ran its constructor before the seed was known.
                    args, kwargs = arguments_of(module)
                    fresh = type(module)(*args, **kwargs)
                    fresh.setup(data)
                    module.load_state_dict(fresh.state_dict())


def start(
    bound: BoundModel, data: EventData, options: DesignOptions, device: torch.device
) -> Start:
    """Fit the effects, then move the size of a freely scaled term from its effect into it."""
    plans = [Plan(network, data, options) for network in bound.networks]
    # Effects that are looked up stay where they start, so they need all the events.
    every = 1 if bound.layout.lookups else max(1 + sum(plan.costs) // MOST_CELLS for plan in plans)
    if every > 1:  # Small blocks let the share come from all over the data.
        plans = [Plan(one, data, options, BLOCK_CELLS // 32) for one in bound.networks]
    rows = [gather(plan, range(len(plan) // 2 % every, len(plan), every), True) for plan in plans]
    design = Design.of(bound.networks, rows, bool(bound.layout.walks), cells=True)
    samples = [sample for plan in plans for sample in _sample_features(plan)]
    layout, scales = bound.layout, data_scales(design, bound.likelihood)
    if layout.prior.family not in WRITTEN_OUT:  # One that is finds the start.
        normal = replace(layout.prior, family="normal")
        layout = Layout(normal, layout.pooling, bound.networks, data)
    # What a learned column's spread will be is unknown, and its first weights say nothing of it.
    source = [one for network in bound.networks for one in network.source]
    spread = [1.0 if is_learned(one) else s for one, s in zip(source, scales.spread, strict=True)]
    scales = replace(scales, spread=tuple(spread))
    hierarchy = Hierarchy(layout, layout.predictors(data), scales, device)
    target = Target.of(design, hierarchy)
    with torch.no_grad():
        mode = posterior_mode(target, Run())
        if mode.looked_up is not None:  # These effects stay where they are while the weights train.
            for label, found in by_kind(mode.looked_up, layout).items():
                layout.lookups[label].values = found.mean[:, None]
            target = Target.of(Design.of(bound.networks, rows, bool(layout.walks)), hierarchy)
        own = ((name, value) for name, value in mode.parameters.items() if name != RANDOM_SD)
        values = {name: value[0, 0].to(device).clone() for name, value in own}
        values = hierarchy.to_terms(values, inverse=True)
        information = target.design.information(values["beta"]).diagonal(dim1=1, dim2=2) * every

    held, gains = list[int](), []
    for statistic, features in samples:
        with on_host():
            gain = find_gain(statistic, features)
        if gain is None or statistic.random or walk_of(statistic):
            continue
        columns = [p for p, one in enumerate(source) if one is statistic]
        size = values["beta"][:, columns].mean(0)
        size = size[:1] if gain.axis is None else size
        # A weight of exactly zero could cut the gradient off from the layers before it.
        least = 0.1 / target.design.magnitude[:, columns[: len(size)]].amax(0).clamp(min=1)
        size = torch.where(size.abs() < least, least, size)
        gain.multiply(statistic, size.cpu())
        values["beta"][:, columns] /= size
        information[:, columns] *= size**2
        values["beta"][:, columns[: len(size)]] = 1.0
        held += columns[: len(size)]
        gains.append((statistic, gain))
    traced = None
    if is_traced(bound.layout):
        own_prior = Hierarchy(bound.layout, bound.layout.predictors(data), scales, device)
        traced = traced_prior(own_prior, bound.networks, data, brief=True)
    return Start(
        hierarchy, values, information, float(design.events.sum()) * every, held, gains, traced
    )


def _sample_features(plan: Plan) -> Iterator[tuple[Statistic, Tensor]]:
    """Yield each learned statistic, with some of the features that it will see."""
    if not len(plan) or not is_learned(plan.network):
        return
    for family, found in zip(plan.network.families, plan[len(plan) // 2].patterns, strict=True):
        some = found.features[:: 1 + len(found.features) // TRIAL_ROWS].clone()
        pieces = zip(family.statistics, some.split(list(family.widths), 1), strict=True)
        yield from ((one, piece) for one, piece in pieces if is_learned(one))

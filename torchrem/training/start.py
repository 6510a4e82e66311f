"""Find where training starts: seeded weights, and the effects that suit them best."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions, Plan
from torchrem.design.rows import Rows, gather
from torchrem.evaluation.posterior.looked_up import by_kind
from torchrem.inference.methods.map import posterior_mode
from torchrem.inference.run import Run, Target
from torchrem.inference.units import data_scales
from torchrem.priors.analytic import WRITTEN_OUT
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.layout import Layout
from torchrem.priors.sites import RANDOM_SD
from torchrem.specification import BoundModel
from torchrem.statistics.base import Statistic, arguments_of, is_learned, walk_of
from torchrem.statistics.learned.base import Learned
from torchrem.tensors import on_host
from torchrem.training.scale import find_gain

TRIAL_ROWS = 512


@dataclass(frozen=True)
class Start:
    """Hold the posterior mode at the first weights. Tensors are on the hierarchy's device.

    Attributes:
        values: the Pyro model's population sites, and "beta" (sequences, terms).
        information: (sequences, terms) the likelihood's curvature in each effect.
        held: the columns whose mean effect stays at 1.
    """

    hierarchy: Hierarchy
    values: dict[str, Tensor]
    information: Tensor
    events: float
    held: list[int]


def draw_weights(bound: BoundModel, data: EventData) -> None:
    """Draw the weights afresh from torch's stream, unless the user built the module."""
    with on_host():
        for network in bound.networks:
            for module in list(network.modules()):
                if not isinstance(module, Statistic) or not is_learned(module):
                    continue
                alone = sum(isinstance(part, Statistic) for part in module.modules()) == 1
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
    rows = [gather(Plan(network, data, options)) for network in bound.networks]
    design = Design.of(bound.networks, rows, bool(bound.layout.walks), cells=True)
    samples = _sample_features(bound, rows)
    layout, scales = bound.layout, data_scales(design, bound.likelihood)
    if layout.prior.family not in WRITTEN_OUT:  # The weights train under one that is.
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
        information = target.design.information(values["beta"]).diagonal(dim1=1, dim2=2).clone()

    held: list[int] = []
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
    return Start(hierarchy, values, information, float(design.events.sum()), held)


def _sample_features(bound: BoundModel, rows: list[Rows]) -> list[tuple[Statistic, Tensor]]:
    """Return each learned statistic, with some of the features that it will see."""
    samples = []
    for network, own in zip(bound.networks, rows, strict=True):
        for family, found in zip(network.families, own.patterns, strict=True):
            some = found.features[:: 1 + len(found.features) // TRIAL_ROWS].clone()
            pieces = zip(family.statistics, some.split(list(family.widths), 1), strict=True)
            samples += [(one, piece) for one, piece in pieces if is_learned(one)]
    return samples

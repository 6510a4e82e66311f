"""Fit a model again to shuffled events. An effect that survives may be a stable difference."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions
from torchrem.errors import ModelError, TorchremError, listing
from torchrem.evaluation.shuffle import first_events, history_columns, shuffled
from torchrem.inference.geometry.marginal import marginal_scales
from torchrem.inference.geometry.newton import Newton
from torchrem.inference.heterogeneity.expansion import RandomEffects
from torchrem.inference.heterogeneity.laplace import HierarchySolver, find_mode, first_anchor
from torchrem.inference.methods.map import with_errors
from torchrem.inference.run import Run, Target
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.layout import Layout
from torchrem.priors.scales import Scales
from torchrem.progress import tracked
from torchrem.specification import BoundModel
from torchrem.statistics.base import has_weights, stands_alone
from torchrem.statistics.fixed.lookups import Lookup, lookups_in
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import HOST

COLUMNS = ["term", "estimate", "shuffled", "shuffled_sd", "p_value"]
NEARLY_ALL, CLEAR = 0.75, 3.0  # the share of an effect that is left, and its size in sds
# A fit's own check takes this share of the events, or else that many. A report's takes more.
CHECKED, REPORTED, REPORTED_SHUFFLES = (0.03, 2500), (0.1, 6000), 5


class Effects(NamedTuple):
    """Hold each term's effect, averaged over the sequences, and its sd. Both are (terms,)."""

    value: Tensor
    sd: Tensor


@torch.no_grad()
def quick_effects(bound: BoundModel, scales: Scales, data: EventData, tolerance: float) -> Effects:
    """Find the posterior mode on the host, under the built-in hierarchy and in the fit's units."""
    s, layout = bound.specification, bound.layout
    options = DesignOptions(s.controls, 0, s.max_memory_gb, walks=bool(layout.walks), cells=True)
    hierarchy = Hierarchy(layout, layout.predictors(data), scales, HOST)
    target, point = Target.of(Design.build(bound.networks, data, options), hierarchy), None
    if target.design.cells:
        model, solver = RandomEffects(target), HierarchySolver(target)
        mode = find_mode(model, first_anchor(target, model), solver, 2 * tolerance, 60)
        target, point = mode.quadratic.in_place_of(target), solver.point
    newton = Newton(target)
    point = newton.run(partial(marginal_scales, newton), tolerance, 100, Run(), point)
    values, errors, _ = with_errors(newton, point)
    sd = errors["beta"].square().mean(0).div(len(data)).sqrt()
    if layout.with_mu:
        sd[layout.with_mu] = errors["mu"]
    return Effects(values["beta"].mean(0), sd)


def testable_columns(bound: BoundModel, data: EventData) -> list[int]:
    """Return the columns of the history's terms. Refuse data that cannot be shuffled."""
    if data.durations:
        raise ModelError(
            "The order test shuffles events while the risk set stands still, and with durations it "
            "changes at every event. Test a fit of the starts alone, read with durations=False."
        )
    return history_columns(bound.networks, data)


def order_table(
    layout: Layout,
    columns: list[int],
    data: EventData,
    fit: Callable[[EventData], Effects],
    shuffles: int,
    seed: int,
) -> pd.DataFrame:
    """Tabulate the effects of these columns, as they are and after each of the `shuffles`.

    The last column says whether shuffling leaves nearly all of a clear effect.
    """
    if not columns:
        return pd.DataFrame({name: [] for name in (*COLUMNS, "survives")}).astype(
            {"survives": bool}
        )
    random, real = np.random.default_rng(seed), fit(data)
    others = [
        fit(shuffled(data, random)).value for _ in tracked(range(shuffles), "shuffles", shuffles)
    ]
    values = torch.stack([real.value, *others])[:, columns]
    # The real order is one of the shuffles if the past does not matter, so it counts in the centre.
    distance, mean = (values - values.mean(0)).abs(), values[1:].mean(0)
    p_value = (distance >= distance[0] - 1e-12).double().mean(0).where(~mean.isnan(), torch.nan)
    survives = _survives(values[0], mean, real.sd[columns])
    figures = (x.numpy() for x in (values[0], mean, values[1:].std(0), p_value))
    table = pd.DataFrame(dict(zip(COLUMNS, [layout.labels(columns), *figures], strict=True)))
    return table.assign(survives=survives.numpy())


def _survives(real: Tensor, left: Tensor, sd: Tensor) -> Tensor:
    return (left / real > NEARLY_ALL) & (real.abs().minimum(left.abs()) > CLEAR * sd)


def sample_of(data: EventData, size: tuple[float, int]) -> EventData:
    """Return a share of the events, or else a least number of them."""
    return first_events(data, max(round(size[0] * data.n_scored), size[1]))


def order_warnings(bound: BoundModel, scales: Scales, data: EventData, beta: Tensor) -> list[str]:
    """Shuffle some of the events once, and warn about the effects that this leaves nearly whole.

    `beta` (sequences, terms) is the fit's estimate.
    """
    layout = bound.layout
    if data.durations or has_weights(*bound.networks) or _allows_for_stable_rates(bound):
        return []
    curves = {
        p for one in layout.statistics().values() if stands_alone(one) for p in layout.of(one)
    }
    if not (columns := [p for p in history_columns(bound.networks, data) if p not in curves]):
        return []
    sample = sample_of(data, CHECKED)
    try:
        left = quick_effects(bound, scales, shuffled(sample, np.random.default_rng(0)), 0.3)
        real = beta.mean(0) if sample is data else quick_effects(bound, scales, sample, 0.3).value
    except (TorchremError, torch.linalg.LinAlgError) as error:
        return [
            f"The effects could not be checked against shuffled events, which met this: {error}"
        ]
    found = _survives(real, left.value, left.sd)
    if not (terms := [layout.terms[p] for p in columns if found[p]]):
        return []
    return [
        f"Shuffling the order of the events leaves nearly all of the effect of {listing(terms)}, so "
        "it cannot be told from stable differences between actors or pairs. Add heterogeneity() to "
        "the formula, and give counts a half-life, as in inertia(half_life=...). "
        "fit.order_test() has the figures."
    ]


def _allows_for_stable_rates(bound: BoundModel) -> bool:
    """Tell whether every candidate has a random effect of its own, in each network."""

    def covers(lookup: Lookup, network: IntensityNetwork) -> bool:
        of_senders = "receiver" not in network.factor.risk_set.roles
        return not lookup.shared and (lookup.of_pairs or of_senders)

    return all(any(covers(x, one) for x in lookups_in(one.statistics)) for one in bound.networks)

"""Fit a model again to shuffled events. An effect that survives may be a stable difference."""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions
from torchrem.errors import ModelError, listing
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
# Shuffling leaves 77% to 88% of the true effects of recency in simulated classrooms.
NEARLY_ALL = 0.9
MOST = 0.8  # Once one effect has survived, those with this much left are named beside it.
CLEAR = 3.0  # sds from 0
SHARE, LEAST_EVENTS = 0.15, 4000  # A short test takes that share of the events, or else so many.
SHORT_SHUFFLES = 4


class MeanEffects(NamedTuple):
    """Hold each term's mean effect over the sequences, and its sd. Both are (terms,)."""

    value: Tensor
    sd: Tensor


@torch.no_grad()
def quick_effects(
    bound: BoundModel, scales: Scales, data: EventData, tolerance: float
) -> MeanEffects:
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
        # Where pooling is strong, the sequences' errors are mostly that of μ, which they share.
        of_mu = errors["mu"].square()
        if "sigma" in values:
            between = values["sigma"] ** 2 @ hierarchy.membership / len(data)
            of_mu = of_mu - hierarchy.effects(between, 0 * sd)[layout.with_mu]
        sd[layout.with_mu] = sd[layout.with_mu].maximum(of_mu.clamp(min=0).sqrt())
    return MeanEffects(values["beta"].mean(0), sd)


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
    fit: Callable[[EventData], MeanEffects],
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
    survives = _surviving(values[0], mean, real.sd[columns], shuffles)
    figures = (x.numpy() for x in (values[0], mean, values[1:].std(0), p_value))
    table = pd.DataFrame(dict(zip(COLUMNS, [layout.labels(columns), *figures], strict=True)))
    return table.assign(survives=survives.numpy())


def _margin(real: Tensor, left: Tensor, sd: Tensor, share: float = NEARLY_ALL) -> Tensor:
    """Return by how many sds what is left exceeds this share of an effect, if that is clear."""
    margin = (left * real.sign() - share * real.abs()) / sd
    return margin.where(real.abs() > CLEAR * sd, -torch.inf)


def _surviving(real: Tensor, left: Tensor, sd: Tensor, shuffles: int) -> Tensor:
    """Tell which effects survive. One must do so by more than its own and the shuffles' error."""
    surely = _margin(real, left, sd) > (1 + 1 / shuffles) ** 0.5
    return (_margin(real, left, sd, MOST) > 0) & surely.any()


def sample_of(data: EventData) -> EventData:
    """Return the events for a short test."""
    return first_events(data, max(round(SHARE * data.n_scored), LEAST_EVENTS))


def order_warnings(bound: BoundModel, scales: Scales, data: EventData, beta: Tensor) -> list[str]:
    """Warn about the effects that shuffling leaves nearly whole. `beta` is the fit's estimate."""
    if data.durations or has_weights(*bound.networks) or _allows_for_stable_rates(bound):
        return []
    try:
        terms = _surviving_terms(bound, scales, data, beta)
    except Exception as error:  # A user's code runs here, and nothing in it may cost the fit.
        return [f"The effects could not be checked against shuffled events: {error}"]
    if not terms:
        return []
    return [
        f"Shuffling the order of the events leaves nearly all of the effect of {listing(terms)}, "
        "so it cannot be told from stable differences between actors or pairs. Add "
        "heterogeneity() to the formula, and give counts a half-life, as in "
        "inertia(half_life=...). fit.order_test() has the figures."
    ]


def _surviving_terms(bound: BoundModel, scales: Scales, data: EventData, beta: Tensor) -> list[str]:
    """Shuffle some of the events once, and again only while the outcome is in the balance."""
    layout = bound.layout
    curves = {p for x in layout.statistics().values() if stands_alone(x) for p in layout.of(x)}
    if not (columns := [p for p in history_columns(bound.networks, data) if p not in curves]):
        return []
    sample, random = sample_of(data), np.random.default_rng(0)
    fit, whole = partial(quick_effects, bound, scales, tolerance=0.3), set(sample.sequences)
    own = [k for k, one in enumerate(data) if one in whole]
    real = (beta[own].mean(0) if len(own) == len(sample) else fit(sample).value)[columns]
    total = torch.zeros_like(real)
    for count in range(1, SHORT_SHUFFLES + 1):
        left, sd = (one[columns] for one in fit(shuffled(sample, random)))
        total += left
        if not 0.5 < _margin(real, total / count, sd).max() < 2:
            break
    return layout.labels(compress(columns, _surviving(real, total / count, sd, count)))


def _allows_for_stable_rates(bound: BoundModel) -> bool:
    """Tell whether every candidate has a random effect of its own, in each network."""

    def covers(lookup: Lookup, network: IntensityNetwork) -> bool:
        of_senders = "receiver" not in network.factor.risk_set.roles
        return not lookup.shared and (lookup.of_pairs or of_senders)

    return all(any(covers(x, one) for x in lookups_in(one.statistics)) for one in bound.networks)

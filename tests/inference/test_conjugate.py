"""The closed forms of the slice and tempering samplers, against the Pyro model."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.distributions import InverseGamma, MultivariateNormal

from tests.inference.cases import model_named, pyro_density, small, target_of
from torchrem.inference.methods.collapsed import Collapsed
from torchrem.inference.methods.tempering import Replicas, Tempering
from torchrem.inference.moves.conjugate import Conjugate
from torchrem.inference.run import Run
from torchrem.inference.runtime.loop import Randomness

close = partial(torch.testing.assert_close, rtol=1e-8, atol=1e-8)
CONJUGATE = ["default", "per_term", "pooled", "covariates", "groups", "everything", "random"]


def setting(name, **prior):
    """A target, and five values of each of its sites."""
    target = target_of(model_named(name, **prior), small())
    random = Randomness(0, 0, torch.device("cpu")).at(0)
    values = target.coordinates.values(random.normal((5, target.coordinates.size)) / 2)
    return target, values, random.normal((5, 4, len(target.hierarchy.varying))) / 2


def held(values, but=()):
    """The first of the five values throughout, but for some sites."""
    return {name: v if name in but else v[:1].expand_as(v) for name, v in values.items()}


def tempered(target, values, t):
    """The density of the sites when that of μ, log σ and the standard scores has the power 1/t."""
    h = target.hierarchy
    counts = {"sigma": 4 * h.membership.sum(1), "tau": h.n_groups}
    jacobian = sum(((n + 1) * values[k].log()).sum(1) for k, n in counts.items() if k in values)
    return (pyro_density(target, values) + jacobian) / t - jacobian


@pytest.mark.parametrize("t", [1.0, 2.5])
@pytest.mark.parametrize("name", CONJUGATE)
def test_the_spreads_conditionals(name, t):
    target, values, beta = setting(name, sigma="inverse_gamma")
    values, conjugate = held(values | {"beta": beta}, ["sigma", "tau"]), Conjugate(target)
    total = 0
    for site, squares in conjugate.squares(values, values["beta"]).items():
        variance = InverseGamma(*conjugate.inverse_gamma(site, squares, beta.new_full((5,), t)))
        total += (variance.log_prob(values[site] ** 2) + values[site].log()).sum(1)
    close(total.diff(), tempered(target, values, t).diff())


@pytest.mark.parametrize("name", CONJUGATE)
def test_the_coefficients_conditional(name):
    target, values, beta = setting(name)
    values, conjugate = held(values | {"beta": beta}), Conjugate(target)
    mean, factor = conjugate.normal(values, values["beta"])
    random = Randomness(1, 0, torch.device("cpu")).at(0)
    values = conjugate.draw_coefficients(values, values["beta"], beta.new_ones(5), random)
    rows = target.hierarchy.coefficients(values)[..., conjugate.partial].mT
    conditional = MultivariateNormal(mean[..., 0], precision_matrix=factor @ factor.mT)
    assert rows.std(0).min() > 0
    close(conditional.log_prob(rows).sum(1).diff(), pyro_density(target, values).diff())


@pytest.mark.parametrize("name", ["per_term", "random_complete"])
def test_the_collapsed_factor_is_the_integral_over_sigma(name):
    target, values, beta = setting(name, sigma="inverse_gamma")
    values, sampler = held(values), Collapsed(target, Run())
    sigma = torch.tensor(np.geomspace(0.02, 50, 200))
    index, integrals = torch.arange(values["sigma"].shape[1]), []
    for one in beta:
        # The density is a product over the σs, so each is integrated with the others held.
        at = {k: v[:1].expand(200, *v.shape[1:]) for k, v in values.items()}
        at["beta"] = one.expand(200, -1, -1)
        base = pyro_density(target, at)[0]
        grids = [{"sigma": at["sigma"].where(index != j, sigma[:, None])} for j in index]
        gains = [pyro_density(target, at | grid) - base + sigma.log() for grid in grids]
        integrals.append(base + sum(gain.logsumexp(0) for gain in gains))
    theta = target.coordinates.theta(values, (5,))
    value, squares = sampler._evaluate(target.coordinates.population(theta).location, beta)
    found = value.sum(1) + sampler.collapsed(squares.sum(1))
    close(found.diff(), torch.stack(integrals).diff())


@pytest.mark.parametrize("name", [*CONJUGATE, "everything_inverse_gamma", "random_none"])
def test_the_tempered_density(name):
    target, values, beta = setting(name)
    theta = target.coordinates.theta(values, (5,))
    effects = target.hierarchy.effects(beta, target.coordinates.population(theta).location)
    replicas = Replicas(theta, beta, target.design.value(effects))
    value, jacobian = Tempering(target, Run(), 2, 1).log_density(replicas)
    expected = tempered(target, values | {"beta": beta}, 2.5)
    expected += target.coordinates.log_jacobian(theta)
    close((value / 2.5 - jacobian).diff(), expected.diff())

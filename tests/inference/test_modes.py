"""map and mle, against a generic optimiser and against single fits."""

import re

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.autograd.functional import hessian

import torchrem
from tests.inference.cases import FORMULA, model_named, pyro_density, simulated, small, target_of

SD_SITES = ("sigma", "tau")


def flat_density(target, names, fixed):
    """The Pyro density as a function of some sites, flattened, with the spreads in logs."""
    shapes = target.coordinates.shapes | {"beta": (4, len(target.hierarchy.varying))}
    sizes = [int(np.prod(shapes[name])) for name in names]

    def values(flat):
        parts = zip(names, flat.split(sizes), strict=True)
        return fixed | {n: (v.exp() if n in SD_SITES else v).view(1, *shapes[n]) for n, v in parts}

    return values, lambda flat: pyro_density(target, values(flat))[0], sum(sizes)


@pytest.mark.parametrize(
    "name",
    ["default", "per_term", "everything", "none", "complete", "random_complete", "actor"],
)
def test_map_is_the_mode_of_the_pyro_model(name):
    model, data = model_named(name, sigma="inverse_gamma"), small(events=40)
    target, found = target_of(model, data), model.fit(data, "map")._estimate
    h = target.hierarchy
    names = [*target.coordinates.shapes, *["beta"] * bool(len(h.varying))]
    values, density, size = flat_density(target, names, {})

    def cost(flat):
        flat = torch.tensor(flat, requires_grad=True)
        # The mode is that of σ², on which the paper puts its prior, and dσ/dσ² = 1 / 2σ.
        value = sum(v.log().sum() for n, v in values(flat).items() if n in SD_SITES) - density(flat)
        return value.item(), torch.autograd.grad(value, flat)[0].numpy()

    best = values(torch.tensor(minimize(cost, np.zeros(size), jac=True, method="BFGS").x))
    for site, value in best.items():
        ours = found.parameters[site][0]
        ours = h.take_varying(ours) if site == "beta" else ours
        torch.testing.assert_close(ours, value, rtol=0, atol=1e-4, msg=site)

    # The errors of the effects are those of the inverse Hessian, with the spreads held.
    linear = [site for site in names if site not in SD_SITES]
    values, density, _ = flat_density(target, linear, best)
    curvature = -hessian(density, torch.cat([best[site].flatten() for site in linear]))
    sd = values(curvature.inverse().diagonal().sqrt())
    for site in linear:
        ours = h.take_varying(found.sd[site]) if site == "beta" else found.sd[site]
        torch.testing.assert_close(ours, sd[site][0], rtol=1e-3, atol=0, msg=site)


@pytest.mark.parametrize("sigma", [0.0, 0.5])
@pytest.mark.slow
def test_map_takes_a_half_normal_sigma_near_the_posteriors_own(sigma):
    """Its joint mode with the effects is at 0."""
    beta = [-1, 0.5, 1] + sigma * np.random.default_rng(0).standard_normal((12, 3))
    data, model = simulated(beta, 60), torchrem.Model(FORMULA)
    exact, mode = (
        model.fit(data, m).summary().query("parameter != 'beta'") for m in ("mcmc", "map")
    )
    assert (abs(mode["estimate"] - exact["estimate"]) < 0.7 * exact["sd"]).all()
    np.testing.assert_allclose(mode["sd"][:3], exact["sd"][:3], rtol=0.2)


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal"])
def test_mle_for_each_sequence_equals_single_fits(likelihood):
    data = small(events=60)
    together = torchrem.Model(FORMULA, likelihood, "none").fit(data, "mle")
    singles = [torchrem.Model(FORMULA, likelihood).fit(data.select(k), "mle") for k in data.labels]
    for column in ("estimate", "sd"):
        expected = np.concatenate([fit.summary()[column] for fit in singles])
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(together.summary()[column], expected, atol=1e-5)
    for criterion in ("log_likelihood", "aic"):
        expected = sum(fit.criteria()[criterion] for fit in singles)
        assert together.criteria()[criterion] == pytest.approx(expected)


def test_map_converges_where_the_data_push_a_small_sigma_towards_zero(films):
    formula = "sender(female) + receiver(female) + sender(actor,random=true) + pshift(AB-BA)"
    steps = []
    fit = torchrem.Model(formula).fit(films.head(150), "map", callbacks=[steps.append])
    assert len(steps) < 60 and not any("converge" in text for text in fit.warnings)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("sequences", "warns"), [(600, True), (12, False)])
def test_map_says_where_the_skew_of_many_sequences_has_moved_mu(sequences, warns):
    model = torchrem.Model("pshift(AB-BA)", "ordinal")
    data = model.simulate(
        {"pshift(AB-BA)": 0.0}, sigma=1.0, sequences=sequences, actors=5, events=20
    )
    said = [line for line in model.fit(data, "map").warnings if "far from the posterior" in line]
    assert bool(said) == warns
    if warns:
        mode, mean = map(float, re.search(r"is (\S+) for a mean of about (\S+),", said[0]).groups())
        exact = float(model.fit(data, draws=300).draws["mu"].mean())
        assert abs(mean - exact) < abs(mode - exact) / 3

"""Each build of the compiled kernel against the same density in torch."""

from dataclasses import replace
from functools import partial
from importlib import import_module

import numpy as np
import pytest
import torch

import torchrem
from tests.effects.planted import casts
from tests.evaluation import dense
from tests.inference.cases import EVERYTHING, MODELS, model_named, poisson, small, target_of
from torchrem.data.events import EventData
from torchrem.errors import FitFileError
from torchrem.inference import compiled
from torchrem.inference.compiled import Compiled
from torchrem.inference.density import Plain
from torchrem.inference.geometry.whitening import laplace
from torchrem.simulation.scenarios import classrooms

pytestmark = pytest.mark.skipif(compiled.library() is None, reason="the kernel was not built")
close = partial(torch.testing.assert_close, rtol=1e-9, atol=1e-8)


@pytest.fixture(params=["portable", "best"])
def module(request):
    portable = import_module("torchrem.inference._kernel")
    return portable if request.param == "portable" else compiled.library()


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def assert_same(target, module, chains=3):
    whitening = laplace(target)
    x, z = normal(chains, target.coordinates.size), normal(chains, *whitening.natural.shape)
    found = []
    for density in (Plain(target), Compiled(target, module)):
        at = density.frame(whitening, x)
        effects = density.effects(whitening, at, z)
        back = density.effects_of(whitening, at, target.hierarchy.take_varying(effects.beta))
        close(back, effects)
        found.append([*effects[:-1], density.by_population(whitening, at, effects)])
    close(*found)


@pytest.mark.parametrize("name", MODELS)
def test_every_prior_and_likelihood(name, module):
    assert_same(target_of(model_named(name), small()), module)


@pytest.mark.parametrize("controls", [None, 3])
@pytest.mark.parametrize("likelihood", dense.FORMULAS)
def test_awkward_data_and_sampled_controls(likelihood, controls, module):
    data = dense.awkward(typed=True).head({"a": 0})
    assert_same(target_of(dense.model(likelihood, controls=controls), data), module)


@pytest.fixture(scope="module")
def rooms():
    scenario = classrooms(12, events=60)
    return target_of(torchrem.Model(scenario.formula), scenario.data)


@pytest.mark.parametrize("chains", [1, 4, 5, 11])
def test_many_terms_with_any_number_of_chains(rooms, chains, module):
    assert_same(rooms, module, chains)


def test_threads_change_no_bit(rooms, module, monkeypatch):
    density, whitening = Compiled(rooms, module), laplace(rooms)
    at, found = density.frame(whitening, normal(8, rooms.coordinates.size)), []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        found.append(density.effects(whitening, at, normal(8, *whitening.natural.shape)))
    close(*found, rtol=0, atol=0)


def test_exp_and_log_are_right_to_rounding(module):
    random = np.random.default_rng(0)
    x = np.concatenate([random.uniform(-708, 709, 10**5), random.normal(0, 1, 10**5), [0]])
    np.testing.assert_array_max_ulp(module.exp(x), np.exp(x), 3)
    y = np.concatenate([np.exp(x), np.sqrt(2) + np.arange(-4, 5) * 2e-16, [np.finfo(float).max]])
    np.testing.assert_array_max_ulp(module.log(y), np.log(y), 4)
    edges = [-np.inf, -1e300, -709, 710, 1e300, np.inf, np.nan]
    np.testing.assert_array_equal(module.exp(edges), [0, 0, 0, np.inf, np.inf, np.inf, np.nan])
    assert np.isnan(module.log([0, -1, 1e-320, np.inf, np.nan])).all()


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal"])
@pytest.mark.parametrize("wild", [1e4, torch.nan])
def test_a_chain_that_overflows_is_refused_and_leaves_the_others_alone(likelihood, wild, module):
    target = target_of(torchrem.Model("sender(x) + pshift(AB-BA)", likelihood), small())
    density, whitening = Compiled(target, module), laplace(target)
    at = density.frame(whitening, normal(4, target.coordinates.size))
    beta = normal(4, *target.design.shape)
    beta[1, 2] = wild
    value = density.effects_of(whitening, at, beta).log_likelihood
    assert (value == -torch.inf).nonzero().tolist() == [[1, 2]]
    close(value, target.design.value(beta))


def test_rates_in_range_whose_factors_are_not(module):
    """The one factor's log rate is 800 for all pairs, and the other's about −800."""
    data = EventData((replace(poisson([40], x=[1] * 5).sequences[0], history=1),))
    model = torchrem.Model("sender(x) + pshifts() + pshift(AB-AB)", "ordinal", "none")
    target = target_of(model, data)
    density, whitening = Compiled(target, module), laplace(target)
    beta = normal(1, *target.design.shape) - 800
    beta[..., 0] = 800
    found = density.effects_of(whitening, density.frame(whitening, normal(1, 0)), beta)
    assert found.log_likelihood.isfinite().all()
    close((found.log_likelihood, found.gradient), target.design.value_and_gradient(beta))


def test_arrays_of_the_wrong_shape_are_refused(rooms, module):
    density, whitening = Compiled(rooms, module), laplace(rooms)
    at = density.frame(whitening, normal(2, rooms.coordinates.size))
    for z in (normal(3, 12, 23), normal(2, 11, 23), normal(2, 12, 24)):
        with pytest.raises(ValueError, match="wrong"):
            density.effects(whitening, at, z)


@pytest.mark.parametrize(
    "prior", [{}, EVERYTHING | {"family": "student_t", "sigma": "half_normal"}]
)
def test_one_seed_gives_the_same_chains_with_the_kernel_and_without(prior, monkeypatch):
    fit = partial(torchrem.Model("sender(x) + pshift(AB-BA)", prior=prior).fit, small(60))
    fast = fit(warmup=40, draws=4)
    monkeypatch.setattr(compiled, "library", lambda: None)
    plain = fit(warmup=40, draws=4)
    assert (fast.diagnostics["compiled"], plain.diagnostics["compiled"]) == (True, False)
    close(fast._estimate.parameters, plain._estimate.parameters, atol=1e-4)


def test_torch_takes_what_the_kernel_does_not_suit(monkeypatch):
    def used(sequences=4, **settings):
        fit = model_named("default").fit(small(sequences=sequences), warmup=0, draws=1, **settings)
        return fit.diagnostics["compiled"]

    assert used() and used(method="nuts") and not used(dtype="float32")
    monkeypatch.setattr(compiled, "MOST_ENTRIES", 1)
    assert used(5) and not used(4)
    monkeypatch.setattr(compiled, "MOST_VARYING", 2)
    assert not used(5)


def test_a_checkpoint_of_the_other_build_is_refused(tmp_path, monkeypatch):
    settings = {"warmup": 2, "draws": 2, "checkpoint": tmp_path, "checkpoint_seconds": 0}
    model_named("default").fit(small(), **settings)
    monkeypatch.setattr(compiled, "library", lambda: None)
    with pytest.raises(FitFileError, match="another build"):
        model_named("default").fit(small(), resume=True, **settings)


@pytest.mark.parametrize("prior", [{}, {"family": "student_t", "pooled": ["pshift(AB-BA)"]}])
def test_empty_seats_stay_out_of_the_matrices_and_change_nothing(prior, module):
    formula = "sender(actor,random=true) + pshift(AB-BA) + receiver(actor,random=true)"
    target = target_of(torchrem.Model(formula, prior=prior), casts(0, 4, 12, 6, 30)[0])
    assert (target.design.magnitude == 0).sum() > 20
    assert_same(target, module)

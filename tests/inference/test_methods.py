"""What every method promises: seeds, units of time, and plain refusals."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import invgamma

import torchrem
from tests.inference.cases import FORMULA, MODELS, model_named, small, target_of
from torchrem.errors import ModelError
from torchrem.inference.methods.registry import METHODS
from torchrem.inference.methods.tempering import Tempering
from torchrem.inference.run import Run
from torchrem.inference.runtime.loop import Randomness


def quick_fit(method, data, seed=0, **settings):
    model = torchrem.Model(FORMULA, pooling="complete" if method == "mle" else "partial")
    settings |= {"steps": 5} if method == "svi" else {}
    return model.fit(data, method, chains=2, warmup=3, draws=4, seed=seed, **settings)


@pytest.mark.parametrize("method", METHODS)
def test_the_seed_alone_decides_the_result(method):
    data = small()
    with torch.random.fork_rng([]):
        torch.manual_seed(1)
        first = quick_fit(method, data).summary()
        before = torch.manual_seed(2).get_state()
        assert first.equals(quick_fit(method, data).summary())
        assert torch.equal(before, torch.get_rng_state())
    assert first.equals(quick_fit(method, data, seed=1).summary()) == (method in ("map", "mle"))


@pytest.mark.parametrize("method", METHODS)
def test_the_unit_of_time_changes_only_the_intercept(method):
    hours = small()
    rescaled = (replace(s, time=s.time * 3600, end=s.end * 3600) for s in hours)
    seconds = replace(hours, sequences=tuple(rescaled))
    before, after = (quick_fit(method, data).summary() for data in (hours, seconds))
    moves = (before["term"] == "intercept") & (before["parameter"] != "sigma")
    expected = before["estimate"] - moves * np.log(3600)
    np.testing.assert_allclose(after["estimate"], expected, atol=1e-5)
    np.testing.assert_allclose(after["sd"], before["sd"], atol=1e-5)


@pytest.mark.parametrize("method", ["slice", "tempering"])
@pytest.mark.parametrize("name", MODELS)
def test_every_model_runs_or_is_refused_plainly(name, method):
    def fit():
        return model_named(name).fit(small(), method, chains=1, warmup=1, draws=2)

    if "student_t" in name or ("half_normal" in name and method == "slice"):
        with pytest.raises(ModelError, match="Use mcmc for this prior"):
            fit()
    elif name in ("shared_actors", "curve", "curve_pooled"):
        with pytest.raises(ModelError, match="no step for the sd"):
            fit()
    else:
        assert np.isfinite(fit().summary()["estimate"]).all()


@pytest.mark.parametrize("method", ["slice", "tempering"])
def test_tensors_are_made_on_the_targets_device(method):
    data = small()
    expected = quick_fit(method, data).summary()
    with torch.device("meta"):  # a tensor that names no device cannot be computed with
        fit = quick_fit(method, data, device="cpu")
    assert fit.summary().equals(expected)


@pytest.mark.parametrize("method", ["slice", "tempering"])
def test_float32_follows_float64(method):
    double, single = (quick_fit(method, small(), dtype=d).summary() for d in ("float64", "float32"))
    np.testing.assert_allclose(single["estimate"], double["estimate"], atol=1e-3)


def test_swaps_are_reported_and_fall_with_the_gap():
    ladder = [1, 1.01, 1.6, 30]
    fit = torchrem.Model(FORMULA).fit(
        small(), "tempering", warmup=10, draws=40, temperatures=ladder
    )
    found = fit.diagnostics
    assert found["temperatures"] == ladder
    assert found["swap_rate_1_2"] > 0.9 > found["swap_rate_2_3"] > 0.1 > found["swap_rate_3_4"]
    assert not any(
        "swap" in name for name in quick_fit("tempering", small(), temperatures=1).diagnostics
    )


def test_hot_chains_stay_proper_without_data():
    """The plain power of this posterior has no integral at t = 4, and σ would run away."""
    data = small(sequences=12).head({f"s{k}": 0 for k in range(1, 12)})
    target = target_of(torchrem.Model(FORMULA, prior="inverse_gamma"), data)
    sampler = Tempering(target, Run(chains=200, warmup=0), [4.0], 1)
    random = Randomness(0, 0, torch.device("cpu"))
    state = sampler.init(random.at(-1))
    for iteration in range(60):
        state, draw = sampler.step(state, iteration, random.at(iteration))
    # One sequence says almost nothing of σ, which keeps its tempered prior: InverseGamma(5/4, 1/4).
    median = target.coordinates.values(draw.theta)["sigma"].median()
    assert float(median) == pytest.approx(invgamma(5 / 4, scale=1 / 4).median() ** 0.5, rel=0.1)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("tempering", {"temperatures": [2, 3]}, "start at 1 and rise"),
        ("tempering", {"temperatures": [1, 2, 2]}, "start at 1 and rise"),
        ("tempering", {"temperatures": []}, "start at 1 and rise"),
        ("tempering", {"temperatures": [1, np.inf]}, "positive number"),
        ("tempering", {"temperatures": "hot"}, "whole number"),
        ("tempering", {"temperatures": 0}, "whole number"),
        ("tempering", {"sweeps": 0}, "whole number"),
        ("tempering", {"temperature": 2}, "Did you mean 'temperatures'"),
        ("slice", {"sweeps": 2}, "has no option 'sweeps'"),
        ("nuts", {"target_acceptance": 1}, "below 1"),
    ],
)
def test_bad_options(method, options, message):
    with pytest.raises(ModelError, match=message):
        quick_fit(method, small(), **options)

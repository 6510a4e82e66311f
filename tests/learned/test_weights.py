"""Weights that are sampled, against quadrature, and weights with a normal guide."""

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import torchrem
from torchrem.errors import ModelError
from torchrem.inference.weights.density import WeightSampler
from torchrem.simulation.simulator import simulate

HALF_LIFE = "decay(reciprocity(),shortest=0.5,longest=50).half_life"
FORMULA = "log1p(decay(reciprocity(), shortest=0.5, longest=50))"


def simulated(seed, sequences=1, events=300):
    frame = pd.DataFrame({"sequence": range(sequences), "sender": "a", "receiver": "b"})
    template = torchrem.read_events(frame, actors=pd.DataFrame({"actor": list("abcde")}))
    networks = (
        torchrem.Model("log1p(reciprocity(half_life=4))")._specification.bind(template).networks
    )
    return simulate(networks, template, torch.full((sequences, 1), 1.5), [events] * sequences, seed)


@pytest.fixture(scope="module")
def data():
    return simulated(0)


@pytest.fixture(scope="module")
def grid(data):
    """The posterior of (β, half-life) on a grid, from counts that are faded in a plain loop."""
    one, beta = data.sequences[0], np.linspace(0, 4, 161)
    weight, reach = np.linspace(-2.5, 2.5, 201), np.log(100) / 2
    half_life = 5 * np.exp(reach * np.tanh(3 * weight / reach))
    counts, density = np.zeros((len(weight), 5, 5)), -(beta[:, None] ** 2) / 8 - weight**2 / 2
    for i, j in zip(one.sender, one.receiver, strict=True):
        rates = np.exp(beta[:, None, None, None] * np.log1p(counts)) * (1 - np.eye(5))
        density += np.log(rates[..., j, i] / rates.sum((2, 3)))
        counts *= 0.5 ** (1 / half_life)[:, None, None]
        counts[:, i, j] += 1
    density = np.exp(density - density.max())
    density /= density.sum()
    moments = []
    for values in (beta[:, None], np.log(half_life)):
        mean = (density * values).sum()
        moments.append((mean, np.sqrt((density * (values - mean) ** 2).sum())))
    return moments


@pytest.mark.parametrize(
    "method", ["mcmc", *(pytest.param(x, marks=pytest.mark.slow) for x in ("nuts", "hmc"))]
)
def test_a_half_life_and_its_effect_equal_quadrature(method, data, grid, tmp_path):
    model = torchrem.Model(FORMULA, prior={"mu_sd": 2})
    fit = model.fit(data, method, warmup=100, draws=300)
    draws = fit.draws["beta"], fit.draws["learned.weight"].log()
    for found, (mean, sd) in zip(draws, grid, strict=True):
        assert float(found.mean()) == pytest.approx(mean, abs=0.2 * sd)
        assert float(found.std()) == pytest.approx(sd, rel=0.15)
    (row,) = fit.summary().query("parameter == 'weight'").itertuples()
    (term,) = fit.statistics.values()
    assert row.term == HALF_LIFE and row.lower < term.parts[0].half_life < row.upper
    assert not any("conditional" in warning for warning in fit.warnings)
    fit.save(tmp_path / "sampled.fit")
    loaded = torchrem.load(tmp_path / "sampled.fit")
    assert loaded.summary().equals(fit.summary()) and loaded.log_score() == fit.log_score()
    assert list(loaded.to_arviz().posterior["weight"].values) == [HALF_LIFE]
    assert HALF_LIFE in torchrem.plots.report(loaded, tmp_path / "report.html").read_text()
    # Given the mean weight, the effect is one parameter, and no more uncertain than such.
    assert loaded.loo()["p_loo"] == pytest.approx(1, abs=0.4)


def own_prior(terms, sequences):
    return pyro.distributions.Normal(torch.zeros(len(terms)), 2.0).to_event(1)


@pytest.mark.parametrize("options", [{}, {"prior": own_prior, "pooling": "complete"}])
def test_the_density_has_the_gradient_of_its_value(options, monkeypatch):
    def check(sampler, random):
        whitening, size = sampler.density.whitening(), sum(sampler.density.sizes)
        position, direction = torch.randn(
            2, 3, size, generator=torch.Generator().manual_seed(0)
        ).double()
        above, here, below = (
            sampler.density.point(whitening, position + x * direction) for x in (1e-6, 0, -1e-6)
        )
        slope = (above.log_density - below.log_density) / 2e-6
        torch.testing.assert_close(slope, (here.gradient * direction).sum(1), rtol=1e-4, atol=1e-4)
        assert sampler.density.sizes[1] == 1 + 2  # One of the curve's three weights is its scale.
        raise InterruptedError

    monkeypatch.setattr(WeightSampler, "init", check)
    formula = f"{FORMULA} + rank_curve(send, ranks=3) + varying(pshift(AB-BA), pieces=3)"
    with pytest.raises(InterruptedError):
        torchrem.Model(formula, **options).fit(simulated(1, 3, 60), epochs=2)


def test_too_many_weights_are_refused_by_the_samplers(data):
    with pytest.raises(ModelError, match=r"more than 64 weights \(96 here\).*freeze"):
        torchrem.Model("mlp(inertia())").fit(data)


def test_svi_gives_any_number_of_weights_a_normal(data, grid, tmp_path):
    options = {"epochs": 10, "validation": 0, "weight_guide": "normal", "steps": 20, "draws": 20}
    fit = torchrem.Model(FORMULA).fit(data, "svi", **options)
    (row,), (mean, sd) = fit.summary().query("parameter == 'weight'").itertuples(), grid[1]
    assert np.log(row.estimate) == pytest.approx(mean, abs=sd / 2)
    assert 0.6 * sd < np.log(row.upper / row.lower) / 3.92 < 1.2 * sd
    assert any("too narrow" in warning for warning in fit.warnings)
    torchrem.Model("mlp(reciprocity(half_life=4))").fit(data, "svi", **options).save(tmp_path / "f")
    weights = torchrem.load(tmp_path / "f").summary().query("parameter == 'weight'")
    assert weights["term"].nunique() == 96 and weights["sd"].between(0.005, 1.5).all()

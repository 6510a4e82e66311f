"""Tiles are chosen where rows seldom repeat, and give the sparse design's numbers."""

import pytest
import torch
from torch.testing import assert_close

import torchrem
from torchrem.design import tiling
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions
from torchrem.design.tiles import Tiled
from torchrem.errors import ModelError
from torchrem.fit import results_of
from torchrem.inference.geometry import newton
from torchrem.inference.methods import mcmc, svi
from torchrem.model import specification_of
from torchrem.scenarios import classrooms

AGEING = "log1p(inertia(half_life=9)) + pshift(AB-BA) + same(race) + offset(recency(send))"


@pytest.fixture(scope="module")
def rooms():
    return classrooms(rooms=5, events=80).data


@pytest.fixture
def small(monkeypatch):
    for name, value in {"LEAST_ROWS": 0, "LEAST_DISTINCT": 0, "SLAB_ROWS": 3000}.items():
        monkeypatch.setattr(tiling, name, value)
    return monkeypatch


def build(model, data):
    networks = specification_of(model).bind(data).networks
    return Design.build(networks, data, DesignOptions(walks=True))


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal", "choice"])
def test_all_that_a_design_offers(rooms, small, likelihood):
    model = torchrem.Model(
        f"{AGEING} + smooth(indegree(receiver), knots=3) + inertia()", likelihood
    )
    tiles = build(model, rooms)
    small.setattr(tiling, "MOST_TERMS", 0)
    sparse = build(model, rooms)
    assert [isinstance(x.kernels[0], Tiled) for x in (tiles, sparse)] == [True, False]
    generator = torch.Generator().manual_seed(0)
    beta, direction = torch.randn(2, 3, *tiles.shape, generator=generator).double() / 30

    def figures(design):
        pooled = design.pooled().derivatives(beta[0, :1])
        time = design.time_at_risk * (likelihood == "temporal")  # Only a clock gives it a meaning.
        totals = design.events, time, design.summary.spread(), design.magnitude > 0
        return design.value_and_gradient(beta), design.curved(beta, direction), pooled, totals

    assert_close(figures(tiles), figures(sparse), rtol=1e-9, atol=1e-8)
    single = tiles.to(torch.device("cpu"), torch.float32)
    assert_close(
        single.value_and_gradient(beta), sparse.value_and_gradient(beta), rtol=1e-3, atol=0.1
    )


def test_tiles_are_taken_only_where_rows_seldom_repeat(rooms, monkeypatch):
    monkeypatch.setattr(tiling, "LEAST_ROWS", 0)
    for formula, tiled in (("indegree(receiver, half_life=9)", True), ("pshift(AB-BA)", False)):
        design = build(torchrem.Model(formula, "choice"), rooms)
        assert isinstance(design.kernels[0], Tiled) == tiled


def test_a_term_that_is_not_finite_is_named(rooms, small):
    class Broken(torchrem.Statistic):
        def features(self, history, step, sender, receiver):
            return 1 / history.count(step, sender, receiver).double()

    with pytest.raises(ModelError, match=r"Broken\(\) is NaN or infinite"):
        build(torchrem.Model([Broken()], "choice"), rooms)


@pytest.mark.filterwarnings("ignore")
def test_a_costly_designs_mode_is_the_same_in_fewer_evaluations(rooms, monkeypatch):
    found, counts = [], []
    for costly in (newton.COSTLY, 0):
        monkeypatch.setattr(newton, "COSTLY", costly)
        counts.append([])
        fit = torchrem.Model(AGEING, "choice").fit(rooms, "map", callbacks=[counts[-1].append])
        found.append(fit.summary()[["estimate", "sd"]].to_numpy())
    assert_close(*found, rtol=1e-4, atol=1e-5)
    assert len(counts[1]) < len(counts[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_single_steps_on_tiles_give_the_same_posterior(small):
    data, model = classrooms(rooms=8, events=600).data, torchrem.Model(AGEING, "choice")
    step, counts = mcmc.Mcmc.step, set()
    small.setattr(mcmc, "COSTLY", 0)
    small.setattr(mcmc.Mcmc, "step", lambda *x: counts.add(int(x[1].tuning.steps[0])) or step(*x))
    found = model.fit(data, draws=2000).summary()
    small.undo()
    expected = model.fit(data, draws=2000, seed=1).summary()
    assert 1 in counts
    assert ((found["estimate"] - expected["estimate"]).abs() / expected["sd"]).max() < 0.15
    assert (found["sd"] / expected["sd"]).between(0.85, 1.15).all()


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal"])
def test_svi_on_a_large_design_has_the_same_draws_and_log_likelihoods(rooms, small, likelihood):
    model = torchrem.Model(f"{AGEING} + smooth(indegree(receiver), knots=3)", likelihood)
    plain = results_of(model.fit(rooms, "svi", steps=30, draws=30)).estimate
    small.setattr(svi, "MANY_ENTRIES", 0)
    quick = results_of(model.fit(rooms, "svi", steps=30, draws=30)).estimate
    assert_close(quick.parameters, plain.parameters)
    assert_close(quick.stats, plain.stats, rtol=0, atol=1e-3)
    assert not quick.stats["log_likelihood"].equal(plain.stats["log_likelihood"])


def test_rates_beyond_float32_are_taken_in_float64(rooms, small):
    design = build(torchrem.Model(AGEING, "temporal"), rooms)
    beta = torch.zeros(3, *design.shape, dtype=torch.float64)
    beta[1, :, 0], beta[2, :, 0] = 100, -120
    assert_close(design.values_of_draws(beta), design.value(beta).sum(1), rtol=1e-6, atol=0)

"""Kinds of sequence against importance sampling from the prior, and as users meet them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

import torchrem
from tests.answers.grids import MODEL, TERM, marginals
from torchrem import Model, Prior, TorchremError
from torchrem.inference import kinds

TWO = Model(TERM, "ordinal", prior=Prior(kinds=2))


def planted(sizes, means, events, sigma=0.15):
    parts = [
        MODEL.simulate({TERM: mean}, sigma, sequences=size, actors=4, events=events, seed=k)
        for k, (size, mean) in enumerate(zip(sizes, means, strict=True))
    ]
    named = (replace(x, label=f"{k}-{x.label}") for k, part in enumerate(parts) for x in part)
    return replace(parts[0], sequences=tuple(named))


@pytest.fixture(scope="module")
def clear():
    return TWO.fit(planted((8, 16), (2.0, 0.0), 150), draws=500)


@pytest.mark.parametrize("more", ["", pytest.param(" + heterogeneity()", marks=pytest.mark.slow)])
def test_the_posterior_is_that_of_importance_sampling(more):
    data, random, count = planted((3, 4), (1.3, 0.0), 80), np.random.default_rng(0), 600_000
    means, sds = np.linspace(-4, 4, 201), np.linspace(0, 3, 91)
    table = RegularGridInterpolator(
        (sds, means), marginals(data, means, sds), bounds_error=False, fill_value=0
    )
    sigma, tau = np.abs(random.normal(size=(2, count)))
    mean = random.normal(0, 2, count) + tau * random.normal(size=(2, count))
    share = random.dirichlet([2, 2], count).T
    parts = np.stack(
        [x[:, None] * table(np.stack([sigma, y], 1)) for x, y in zip(share, mean, strict=True)]
    )
    weight = parts.sum(0).prod(1)
    first = parts[0] / (parts.sum(0) + 1e-300)
    together = first[:, 0] * first[:, -1] + (1 - first[:, 0]) * (1 - first[:, -1])
    exact = [(share * mean).sum(0), sigma, tau, np.ptp(mean, axis=0), share.max(0), together]

    # A prior that leaves the actors' and pairs' effects next to no room leaves the answer as it is.
    prior = Prior(kinds=2, sigma_scale=1e-3, terms={TERM: {"sigma_scale": 1.0}})
    fit = Model(TERM + more, "ordinal", prior=prior).fit(data, draws=4000)
    draws = {name: value.flatten(0, 1) for name, value in fit.draws.items()}
    mean, share = draws["kind.mean"][..., 0], draws["kind.share"]
    score = (draws["beta"] - mean[:, None]) / draws["sigma"][:, None]
    chance = (share.log()[:, None] - score**2 / 2).softmax(2)
    found = [draws[x] for x in ("mu", "sigma", "tau")]
    found += [mean.diff().abs(), share.amax(1), (chance[:, 0] * chance[:, -1]).sum(1)]
    expected = [np.average(x, weights=weight) for x in exact]
    assert [float(x.mean()) for x in found] == pytest.approx(expected, abs=0.05)


def test_kinds_are_found_with_the_same_labels_in_all_chains(clear):
    table = clear.membership()
    assert table.groupby("sequence")["probability"].sum().tolist() == pytest.approx([1] * 24)
    second = table[table["kind"] == 2]
    assert (second["probability"] > 0.5).tolist() == [True] * 8 + [False] * 16
    by_chain = clear.draws["kind.mean"].mean(1)[..., 0]
    assert torch.allclose(by_chain, torch.tensor([0.0, 2.0]).double(), atol=0.3)
    rows = clear.summary().set_index(["parameter", "term"])
    assert rows.loc[("share", "kind 1"), "estimate"] == pytest.approx(18 / 28, abs=0.03)
    assert rows["r_hat"].max() < 1.02 and "kind" not in str(clear.warnings)


def test_chains_start_apart_and_their_labels_are_matched_afterwards(clear, monkeypatch):
    first_kinds, starts = kinds._first_kinds, []

    def swapped(target, run):
        reference, first = first_kinds(target, run)
        starts.append(first)
        return 1 - reference, 1 - first

    monkeypatch.setattr(kinds, "_first_kinds", swapped)
    other = TWO.fit(clear.data, draws=200)
    assert len(starts[0].unique(dim=0)) == 4
    assert other.membership()["probability"].to_numpy() == pytest.approx(
        clear.membership()["probability"], abs=0.1
    )


def test_whole_sequences_choose_the_number_of_kinds(clear):
    one = MODEL.fit(clear.data, draws=300)
    table = torchrem.compare({"one": one, "two": clear})
    assert table.index.tolist() == ["two", "one"]
    assert table["elpd_sequences_diff"]["one"] < -2 * table["se_sequences_diff"]["one"]
    assert table["elpd_sequences"]["one"] == pytest.approx(one.loo(by="sequence")["elpd_loo"])
    assert "elpd_sequences" not in torchrem.compare([one])


def test_leaving_out_a_sequence_is_that_of_quadrature():
    data = planted((10,), (0.5,), 150, 0.5)
    mu, sigma = np.linspace(-2, 3, 126), np.linspace(0.01, 3, 100)
    each = marginals(data, mu, sigma)
    joint = each.prod(2) * np.exp(-(mu**2) / 8 - sigma[:, None] ** 2 / 2)
    peaks = MODEL.log_likelihood(
        data, torch.linspace(-5, 5, 1001)[:, None, None].expand(-1, 10, 1).double()
    )
    exact = np.log(joint.sum() / (joint[..., None] / (each + 1e-300)).sum((0, 1))).sum()
    found = MODEL.fit(data, draws=500).loo(by="sequence")["elpd_loo"]
    assert found == pytest.approx(exact + float(peaks.amax(0).sum()), abs=0.4)


def test_one_population_gives_no_kinds():
    data = planted((30,), (0.5,), 100, 0.3)
    fit = TWO.fit(data, draws=300)
    assert "may not have 2 kinds" in str(fit.warnings)
    assert torchrem.compare([MODEL.fit(data, draws=300), fit])["elpd_sequences_diff"].min() > -4


def test_a_fit_with_kinds_is_saved_resumed_scored_and_reported(clear, tmp_path):
    clear.save(tmp_path / "fit")
    assert torchrem.load(tmp_path / "fit").membership().equals(clear.membership())
    assert clear.to_arviz().posterior["kind.mean"].shape == (4, 500, 2, 1)
    assert clear.log_score(using="online") > clear.log_score(using="population")
    page = torchrem.plots.report(clear, tmp_path / "report.html").read_text()
    assert "<h2>Kinds of sequence" in page and "kind[2]" in page and "Dirichlet(2)" in page

    def stop(progress):
        if progress.done == 50:
            raise KeyboardInterrupt

    short = {"warmup": 40, "draws": 30}
    TWO.fit(clear.data, checkpoint=tmp_path / "state", callbacks=[stop], **short)
    resumed = TWO.fit(clear.data, checkpoint=tmp_path / "state", resume=True, **short)
    assert torch.equal(resumed.draws["beta"], TWO.fit(clear.data, **short).draws["beta"])


def test_it_is_refused_where_it_does_not_apply(clear):
    for call, message in [
        (lambda: TWO.fit(clear.data, "map"), "need method='mcmc'"),
        (lambda: TWO.fit(clear.data.select(clear.data.labels[:3])), "at least 4 sequences"),
        (lambda: Model(TERM, pooling="none", prior=Prior(kinds=2)).fit(clear.data), "its kinds"),
        (lambda: Prior(kinds=2, groups="school"), "take the place of groups"),
        (lambda: Prior(kinds=1.5), "whole number"),
        (lambda: MODEL.fit(clear.data, "map").membership(), "kinds=2"),
        (lambda: clear.update(clear.data), "cannot sort"),
    ]:
        with pytest.raises(TorchremError, match=message):
            call()

"""New and growing sequences: `update`, and scores with effects that learn as events arrive."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

import torchrem
from tests.effects import planted
from tests.evaluation import dense
from tests.inference.cases import FORMULA, small
from tests.priors import functions
from torchrem.evaluation.prediction.online import online_scores
from torchrem.fit import results_of

dist = torch.distributions


def renamed(data, **covariates):
    first = data.sequences[0]
    return replace(
        data, sequences=(replace(first, label="new", covariates=first.covariates | covariates),)
    )


def laplace(terms, sequences):
    mu = functions.pyro.sample("mu", functions.dist.Normal(torch.zeros(3), 2))
    return functions.dist.SoftLaplace(mu, 0.4).to_event(1)


def prior_at(name, sites, w):
    """The distribution of a new sequence's effects at each draw, written out."""
    mu = sites["mu"]
    if name == "regression":
        return dist.StudentT(6.0, mu + w * sites["slope"], 0.5 * np.exp(w / 2))
    if name == "laplace":
        return functions.dist.SoftLaplace(mu, 0.4)
    if name == "correlated":
        root = sites["sigma"][..., None] * torch.linalg.cholesky(sites["correlation"])
        return dist.MultivariateNormal(mu, scale_tril=root)
    if name == "groups":
        return dist.Normal(
            mu + w * sites["slope"][:, 0], (sites["sigma"] ** 2 + sites["tau"] ** 2).sqrt()
        )
    return dist.Normal(mu, sites["sigma"])


PRIORS = {
    "default": None,
    "correlated": "correlated",
    "groups": {"groups": "school", "covariates": ["w"]},
}
PRIORS |= {"regression": functions.regression, "laplace": laplace}


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.slow
def test_update_meets_importance_sampling_at_each_draw_of_an_uncertain_population(name, tmp_path):
    model, new = (
        torchrem.Model(FORMULA, prior=PRIORS[name]),
        renamed(small(4), school="other", w=0.8),
    )
    fit = model.fit(small(12), warmup=30, draws=10).update(new, draws=400)
    sites = {site: value.flatten(0, 1)[::40] for site, value in fit.draws.items()}
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        beta = prior_at(name, sites, 0.8).sample((5000,))
    weight = (
        torchrem.Model(FORMULA).bind(new)(beta[..., None, :])[..., 0].softmax(0)[..., None] / 40
    )
    mean = (weight * beta).sum((0, 1))
    sd = (weight * (beta - mean) ** 2).sum((0, 1)).sqrt()
    rows = fit.summary().query("parameter == 'beta'")
    assert set(rows["sequence"]) == {"new"}
    assert (abs(rows["estimate"] - mean.numpy()) / sd.numpy()).max() < 0.15
    assert list(rows["sd"]) == pytest.approx(sd.tolist(), rel=0.12)
    fit.save(tmp_path / "a.fit")
    loaded = torchrem.load(tmp_path / "a.fit")
    assert loaded.summary().equals(fit.summary()) and loaded.log_score() == fit.log_score()


def test_an_updated_fit_still_gives_other_sequences_the_mean_of_their_covariates():
    data = small()
    old = torchrem.Model(FORMULA, prior=functions.regression).fit(data.select(["s0", "s1"]), "map")
    fit, other = old.update(data.select("s2"), draws=1), data.select("s3")
    assert fit.log_score(other) == pytest.approx(old.log_score(other))


def test_update_agrees_with_a_refit_when_the_population_is_well_known():
    data, model = planted.replies(planted.constant, 80, 0, 80, 0.5, True), torchrem.Model(FORMULA)
    before = data.select(data.labels[1:]).head({"s1": 20})
    fit = model.fit(before, draws=250).update(data.select(["s0", "s1"]))
    assert fit.warnings == [] and fit.data.labels == ("s0", "s1")
    found, refit = (
        one.summary().query("sequence in ('s0', 's1')").reset_index()
        for one in (fit, model.fit(data, draws=500))
    )
    assert (abs(found["estimate"] - refit["estimate"]) / refit["sd"]).max() < 0.25
    assert list(found["sd"]) == pytest.approx(list(refit["sd"]), rel=0.15)
    assert fit.criteria()["log_likelihood"] == pytest.approx(
        float(model.log_likelihood(fit.data, dense.mean_effects(fit)).sum())
    )


def test_a_new_sequence_gets_seats_for_its_actors_and_keeps_the_fitted_knots(tmp_path):
    data, truth = planted.casts(0, 26, 200, 7, 120)
    model = torchrem.Model(
        "sender(actor,random=true) + smooth(inertia(),knots=3) + varying(pshift(AB-BA),pieces=2)"
    )
    old = model.fit(data.select(data.labels[1:]), "map")
    fit = old.update(data.select("s0"))
    assert fit.terms[-4:] == old.terms[-4:] and "#" in old.terms[0] and "#" not in fit.terms[0]
    table = fit.ranking()
    assert np.corrcoef(table["estimate"], [truth["s0", x] for x in table["actor"]])[0, 1] > 0.7
    fit.save(tmp_path / "a.fit")
    loaded = torchrem.load(tmp_path / "a.fit")
    pd.testing.assert_frame_equal(
        loaded.update(data.select("s1")).ranking(), fit.update(data.select("s1")).ranking()
    )
    assert loaded.log_score() == fit.log_score() > old.log_score(fit.data) + 0.05
    assert old.log_score(fit.data, using="online") > old.log_score(fit.data) + 0.02
    assert loaded.simulate(events=3).n_events == 3


def test_update_says_what_it_cannot_do_or_would_lose():
    data = small()
    for pooling, method, words in [("complete", "map", "share this fit's"), ("none", "mle", "mle")]:
        fit = torchrem.Model(FORMULA, pooling=pooling).fit(data, method)
        for call in (fit.update, lambda data, fit=fit: fit.log_score(data, using="online")):
            with pytest.raises(torchrem.TorchremError, match=words):
                call(data)
    fit = torchrem.Model(FORMULA, pooling="none").fit(data, "map")
    with pytest.warns(torchrem.TorchremWarning, match="do not begin with the events"):
        fit.update(data.head(3), draws=20)
    league = planted.casts(0, 3, 30, 5, 20, shared=True)[0]
    model = torchrem.Model("sender(actor,random=true,shared=true) + pshift(AB-BA)")
    with pytest.warns(torchrem.TorchremWarning, match="taken to be average"):
        model.fit(league.select(["s0", "s1"]), "map").update(league.select("s2"), draws=20)


@pytest.mark.parametrize("options", [{"typed": True}, {"ties": "ordered", "history": 3}])
@pytest.mark.parametrize("likelihood", dense.FORMULAS)
def test_effects_that_cannot_move_get_the_plain_scores(likelihood, options):
    data = dense.awkward(**options)
    fit = dense.model(likelihood).fit(data, "map")
    beta = dense.mean_effects(fit)
    found = online_scores(
        fit._bound.networks, data, beta, 1e-26 * torch.eye(beta.shape[1]).double(), 8
    )
    expected, tails = dense.scores(fit, data, beta)
    for name in list(expected)[1:]:
        assert getattr(found, name).numpy() == pytest.approx(expected[name].to_numpy(), abs=1e-9)
    assert found.tail.numpy() == pytest.approx(tails)


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal"])
def test_online_scores_are_those_of_the_mode_given_the_events_before(likelihood):
    data = planted.replies(planted.constant, 60, 0, 6, 0.7, True)
    model = torchrem.Model(FORMULA, likelihood)
    fit, one = model.fit(data, "map"), data.select("s2")
    mu, sigma = (fit.draws[name][0, 0] for name in ("mu", "sigma"))
    found = results_of(fit).all_scores(one, "online").log_likelihood
    for event in (0, 3, 8, 15, 31, 32, 59):
        before, with_it = model.bind(one.head(event)), model.bind(one.head(event + 1))

        def loss(beta, before=before):
            return ((beta - mu) / sigma).square().sum() / 2 - before(beta[None]).sum()

        def both(x, loss=loss):
            return [v.numpy() for v in torch.func.grad_and_value(loss)(torch.from_numpy(x))[::-1]]

        beta = torch.from_numpy(optimize.minimize(both, mu.numpy(), jac=True).x)[None]
        close = 2e-3 if event in (0, 8, 32) else 0.06
        assert float(found[event]) == pytest.approx(float(with_it(beta) - before(beta)), abs=close)


@pytest.mark.parametrize("likelihood", dense.FORMULAS)
def test_changing_a_later_event_changes_no_earlier_score(likelihood):
    data = dense.awkward(events=60)
    results, first = (
        results_of(dense.model(likelihood).fit(data.head(10), "map")),
        data.sequences[0],
    )
    before = results.all_scores(data, "online")
    tied = np.flatnonzero(np.diff(first.time) == 0)
    for event in (15, 16, int(tied[tied > 20][0]) + 1):
        sender, receiver = first.sender.copy(), first.receiver.copy()
        sender[event] = sender[event] in (0, 3)  # the other value of x
        receiver[event] = (sender[event] + 1) % 4
        other = replace(first, sender=sender, receiver=receiver)
        after = results.all_scores(replace(data, sequences=(other, *data.sequences[1:])), "online")
        same = (before.position < event) | (before.sequence > 0)
        for name in ("log_likelihood", "higher"):
            torch.testing.assert_close(
                getattr(after, name)[same], getattr(before, name)[same], rtol=0, atol=1e-10
            )
        assert (after.log_likelihood - before.log_likelihood)[event + 2 :].abs().max() > 1e-3


def test_one_sequence_learns_from_its_prior():
    data = planted.replies(planted.step, 600, 0)
    fit = torchrem.Model(FORMULA).fit(data.head(200), "map")
    assert fit.log_score(data, 400, "online") > fit.log_score(data, 400) + 0.1
    assert fit.recall(data, 1, 400, "online")[1] > 0.3


@pytest.mark.slow
def test_online_gains_on_the_films(films):
    formula = "sender(female) + receiver(female) + same(female) + broadcast() + recency(send)"
    fit = torchrem.Model(f"{formula} + recency(receive) + pshifts()").fit(
        films.head(200), draws=100
    )
    assert fit.log_score(films, 200, "online") > fit.log_score(films, 200) + 0.03

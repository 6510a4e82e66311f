"""A user's own loop: minibatches, loaders, optimisers, priors, and the way to a fit."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

import torchrem
from tests.marks.marked import read, table
from torchrem.errors import ModelError
from torchrem.training import stream as streams

FORMULA = "pshift(AB-BA) + decay(inertia()) + recency(receive)"


def recorded(kind):
    frame, options = table(sequences=3, ties=kind != "durations"), {}
    if kind == "durations":
        frame["end"] = (
            frame.groupby(["sequence", "sender", "receiver"])["time"].shift(-1).fillna(99) - 1e-3
        )
        options = {"durations": True, "end": 60, "history": 3}
    elif kind == "sets":
        frame["receiver"] += np.where(np.arange(90) % 3, "", ";b")
        options = {"several_receivers": "set"}
    elif kind == "gaps":
        options = {
            "gaps": [[3, 5]],
            "history": 4,
            "end": 60,
            "sequences": frame[["sequence"]].drop_duplicates(),
        }
        frame = frame[frame["sequence"] != "s1"]
        options |= {
            "actors": frame[["sender"]].drop_duplicates().set_axis(["actor"], axis=1),
            "history": {"s0": 4},
            "start": None,
        }
    return read(frame, **options)


@pytest.mark.parametrize(
    ("likelihood", "kind"),
    [
        *((name, "ties") for name in ("temporal", "ordinal", "choice", "actor")),
        ("temporal", "durations"),
        ("temporal", "gaps"),
        ("choice", "sets"),
    ],
)
def test_an_epochs_scores_are_those_of_the_fit(likelihood, kind):
    data = recorded(kind)
    module = torchrem.Model(FORMULA, likelihood).module(data)
    found = torch.full((data.n_scored,), torch.nan).double()
    for batch in module.dataset(data, 20):
        scores = module(batch)
        found[batch.events] = scores.log_prob.detach()
        if likelihood in ("ordinal", "choice") and kind == "ties":
            each = cross_entropy(scores.log_rates, scores.observed, reduction="none")
            torch.testing.assert_close(each, -scores.log_prob)
            assert scores.log_rates.shape[1] == {"ordinal": 12, "choice": 3}[likelihood]
        assert scores.log_rates.gather(1, scores.observed[:, None]).isfinite().all()
    fit = module.to_fit()
    deviance = fit.residuals(tails=True)["deviance"].sum()
    assert -2 * float(found.sum()) == pytest.approx(deviance)
    assert fit.criteria()["log_likelihood"] == pytest.approx(-deviance / 2)
    if kind in ("ties", "sets"):
        np.testing.assert_allclose(-2 * found, fit.residuals()["deviance"])


@pytest.mark.parametrize("likelihood", ["temporal", "choice"])
def test_sampled_controls_are_close_to_the_whole_risk_set(likelihood, groups):
    module = torchrem.Model(FORMULA, likelihood, controls=200).module(groups)
    module.effects.data.normal_(0, 0.3)
    total = sum(module(batch).log_prob.sum() for batch in module.dataset(groups, 40))
    (by_effects,) = torch.autograd.grad(total, module.effects)
    beta = module.beta()
    exact = module.to_fit().freeze()._specification.formula.statistics
    whole = torchrem.Model(list(exact), likelihood).log_likelihood(groups, beta).sum()
    (wanted,) = torch.autograd.grad(whole, module.effects)
    assert torch.cosine_similarity(by_effects, wanted) > 0.97


def test_argmax_does_not_favour_the_event_among_equal_candidates(groups):
    module = torchrem.Model("pshift(AB-BA)", "choice").module(groups)
    (batch,) = module.dataset(groups, 1000)
    scores = module(batch)
    hits = (scores.log_rates.argmax(1) == scores.observed).double().mean()
    assert float(hits) == pytest.approx(module.to_fit().recall(at=1)[1], abs=0.07)


@pytest.mark.parametrize("formula", [FORMULA, "memory(size=3, marks=[vector])"])
def test_workers_of_a_loader_yield_each_minibatch_once(formula):
    module = torchrem.Model(formula, "choice").module(data := read())
    module.effects.data += 0.1
    totals = []
    for workers in (0, 2):
        loader = DataLoader(module.dataset(data, 10), batch_size=None, num_workers=workers)
        batches = list(loader)
        assert len(batches) == len(loader) == 6
        assert sorted(torch.cat([batch.events for batch in batches]).tolist()) == list(range(60))
        totals.append(float(sum(module(batch).log_prob.sum().detach() for batch in batches)))
    assert totals[0] == pytest.approx(totals[1])
    with pytest.raises(ModelError, match="batch_size=None"):
        module(batches)


def pinned(terms, sequences):
    """Hold every mean effect at 0.3, with a fitted sd."""
    sd = pyro.sample("sd", dist.HalfNormal(0.01))
    return dist.Normal(torch.full((len(terms),), 0.3), sd).to_event(1)


def free(terms, sequences):
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0).expand([len(terms)]).to_event(1))
    return dist.Normal(mean, pyro.sample("sd", dist.HalfNormal(1.0))).to_event(1)


@pytest.mark.parametrize(
    "options",
    [
        {"pooling": "complete"},
        {"pooling": "none"},
        {},
        {"prior": free},
        {"prior": free, "pooling": "complete"},
    ],
)
def test_lbfgs_on_the_loss_finds_the_posterior_mode(options, groups):
    model = torchrem.Model("pshift(AB-BA) + recency(send) + sender(core)", **options)
    module = model.module(groups)
    module.effects.data += 0.2
    (batch,) = module.dataset(groups, 1000)
    optimiser = torch.optim.LBFGS(module.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        (loss := module.penalty() - module(batch).log_prob.sum()).backward()
        return loss

    optimiser.step(closure)
    mode, fit = model.fit(groups, "map").draws["beta"], module.to_fit()
    torch.testing.assert_close(
        fit.draws["beta"], mode, atol=0.15 if "prior" in options else 2e-3, rtol=0
    )
    assert not any("not yet the best" in warning for warning in fit.warnings)
    module.effects.data += 1
    with pytest.warns(torchrem.TorchremWarning, match="to_fit\\(method='map'\\)"):
        module.to_fit()
    torch.testing.assert_close(module.to_fit("map").draws["beta"], mode)


@pytest.mark.parametrize("method", ["map", "svi"])
def test_training_runs_under_the_users_prior(method, groups):
    seen = []
    watch = [lambda progress: progress.phase == "learning" and seen.append(progress.look().beta)]
    model = torchrem.Model(FORMULA, "ordinal", prior=pinned)
    model.fit(groups, method, epochs=25, validation=0, draws=10, callbacks=watch)
    assert (seen[-1] - 0.3).abs().max() < 0.05


def test_the_interfaces_loop_learns_and_its_fit_saves_and_simulates(tmp_path):
    data = torchrem.scenarios.core_periphery(sequences=6, events=150).data
    train, test = data.select(data.labels[:4]), data.select(data.labels[4:])
    module = (
        torchrem.Model("mlp(pshifts() + same(core) + sender(core), hidden=8)").module(train).float()
    )
    held_out = module.dataset(test)

    def score():
        with torch.no_grad():
            return float(torch.cat([module(batch).log_prob for batch in held_out]).mean())

    before, optimiser = score(), torch.optim.AdamW(module.parameters(), 0.02)
    loader = DataLoader(module.dataset(train, events=200), batch_size=None)
    for batch in (batch for _ in range(30) for batch in loader):
        scores = module(batch)
        optimiser.zero_grad()
        (module.penalty() / train.n_events - scores.log_prob.mean()).backward()
        optimiser.step()
    assert score() > before + 0.3
    module.to_fit().save(tmp_path / "own.fit")
    fit = torchrem.load(tmp_path / "own.fit")
    assert fit.log_score(test) == pytest.approx(score(), abs=0.01)
    assert fit.simulate(10).n_events == 40
    assert fit.freeze().fit(train, "map").log_score() > fit.log_score() - 0.05


def test_minibatches_are_kept_within_the_limit_and_come_back_the_same(groups, monkeypatch):
    module = torchrem.Model(FORMULA, max_memory_gb=0.004).module(groups)
    stream, built, build = module.dataset(groups, 5), [], streams.with_strata
    first = [stream.minibatch(k) for k in range(len(stream))]
    monkeypatch.setattr(streams, "with_strata", lambda *args: built.append(1) or build(*args))
    again = [stream.minibatch(k) for k in range(len(stream))]
    whole = sum(one is other for one, other in zip(first, again, strict=True))
    assert min(whole, len(built), len(stream) - whole - len(built)) > 0  # The last are from a file.
    for one, other in zip(first, again, strict=True):
        assert torch.equal(module(one).log_prob, module(other).log_prob)

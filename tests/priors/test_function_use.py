"""A prior function's errors, and all that follows a fit under one."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torchrem
from tests.inference.cases import FORMULA, small
from tests.priors import functions
from torchrem.commands.main import main
from torchrem.errors import FitFileError, ModelError
from torchrem.fit import results_of
from torchrem.reporting.population import overall

QUICK = {"warmup": 10, "draws": 20}
DATA = small(sequences=3)  # as many sequences as terms


def fit(prior, method="mcmc", pooling=None, **settings):
    return torchrem.Model(FORMULA, None, pooling, prior).fit(DATA, method, **QUICK | settings)


def around(site, name="odd"):
    """A prior whose mean is this site."""
    return lambda terms, _: dist.Normal(torch.zeros(3) + pyro.sample(name, site()), 1).to_event(1)


class Shapeless(dist.Normal):
    support = dist.constraints.dependent


MISTAKES = {
    "'odd' is discrete": around(lambda: dist.Bernoulli(0.5)),
    "'odd' .* unknown support": around(lambda: Shapeless(0, 1)),
    "'odd' .* unknown support, Sphere": around(lambda: dist.ProjectedNormal(torch.ones(3))),
    "size of tensor.*'odd' \\(4,\\)": around(lambda: dist.Normal(torch.zeros(4), 1)),
    "event shape \\(2, 3\\).*'odd' \\(2, 3\\)": lambda *_: dist.Normal(
        pyro.sample("odd", dist.Normal(torch.zeros(2, 3), 1)), 1
    ).to_event(2),
    "batch shape \\(2,\\).*'odd' \\(2, 3\\)": around(lambda: dist.Normal(torch.zeros(2, 3), 1)),
    "'beta' needs another name": around(lambda: dist.Normal(0, 1), "beta"),
    "'odd' is a pyro.param": lambda *_: dist.Normal(pyro.param("odd", torch.zeros(3)), 1),
    "Add .to_event": lambda *_: dist.Normal(torch.zeros(3), 1),
    "returned NoneType": lambda *_: None,
    "not all real": lambda *_: dist.HalfNormal(torch.ones(3)).to_event(1),
    "pooling='complete'": lambda *_: dist.Delta(torch.ones(3)).to_event(1),
    "another density each time": lambda *_: dist.Normal(torch.randn(3), 1).to_event(1),
    "KeyError: 'size'": lambda _, sequences: sequences["size"],
    "takes 1 positional argument": lambda terms: None,
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_before_any_work(message, monkeypatch):
    monkeypatch.setattr("torchrem.fitting.estimation.estimate", None)
    with pytest.raises(ModelError, match=message):
        fit(MISTAKES[message])
    assert torch.get_default_dtype() == torch.float32


def test_what_a_prior_cannot_be_combined_with_is_refused():
    with pytest.raises(ModelError, match="Use mcmc, nuts"):
        fit(functions.paper, "slice")
    with pytest.raises(ModelError, match="together through 'mu', 'variance'"):
        fit(functions.paper, pooling="none")
    with pytest.raises(ModelError, match="needs several sequences"):
        fit("correlated", pooling="complete")
    assert "ignores the prior" in fit(functions.fixed, "mle", "complete").warnings[0]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_it_gets_the_labels_the_covariates_and_the_dtype_and_each_site_is_labelled(dtype):
    seen = []

    def prior(terms, sequences):
        seen.append((terms, sequences, torch.get_default_dtype()))
        pyro.deterministic("square", torch.eye(len(terms)))
        return functions.by_covariance(terms, sequences)

    made = fit(prior, dtype=dtype)
    terms, table, _ = seen[-1]
    assert terms == made.terms and {one[2] for one in seen} == {getattr(torch, dtype)}
    assert list(table.index) == list(DATA.labels) and list(table["w"]) == [-1, -0.25, 0.5]
    rows = made.summary().groupby("parameter", sort=False)
    assert list(rows.groups) == ["square", "own", "common", "beta"]
    assert set(made.draws) == set(rows.groups)
    assert list(rows.get_group("own")["sequence"]) == list(DATA.labels)
    assert rows.get_group("square")["term"].iloc[1] == "intercept ~ sender(x)"
    assert not any("undefined" in warning for warning in made.warnings)
    assert made.to_arviz().posterior["own"].dims == ("chain", "draw", "sequence")


def renamed(data, **covariates):
    return replace(
        data,
        sequences=tuple(
            replace(s, label=f"new {s.label}", covariates=covariates or s.covariates) for s in data
        ),
    )


def test_reports_and_new_sequences_take_the_returned_mean_and_not_a_sites_name(tmp_path):
    def halved(terms, sequences):
        mu = pyro.sample("mu", dist.Normal(torch.zeros(len(terms)), 4).to_event(1))
        return dist.Normal(mu / 2, 0.5).to_event(1)

    made = fit(halved)
    made.save(tmp_path / "a.fit")
    loaded, mean = torchrem.load(tmp_path / "a.fit"), made.draws["mu"].mean((0, 1)) / 2
    assert loaded.summary().equals(made.summary())
    assert list(overall(loaded)["estimate"]) == pytest.approx(mean.tolist())
    assert_close(results_of(loaded).effects(renamed(DATA)), mean.expand(3, 3))
    assert loaded.predict(renamed(DATA)).equals(made.predict(renamed(DATA)))
    assert "what halved returns" in torchrem.plots.report(loaded, tmp_path / "a.html").read_text()


def test_new_sequences_get_the_means_of_their_covariates_if_the_function_is_there(tmp_path):
    made, new = fit(functions.regression), renamed(DATA, w=3.0, school="a")
    expected = (made.draws["mu"] + 3 * made.draws["slope"]).mean((0, 1)).expand(3, 3)
    assert_close(results_of(made).effects(new), expected)
    made.save(path := tmp_path / "a.fit")
    assert torchrem.load(path).log_score(using="population") == made.log_score(using="population")
    with pytest.raises(ModelError, match="prior=regression"):
        torchrem.load(path).predict(new)
    assert_close(results_of(torchrem.load(path, functions.regression)).effects(new), expected)

    def centring(terms, sequences):
        return functions.regression(
            terms, sequences.assign(w=sequences["w"] - sequences["w"].mean())
        )

    with pytest.raises(ModelError, match="other means"):
        torchrem.load(path, centring).predict(new)


def test_a_run_resumes_to_the_same_draws_and_only_under_the_same_function(tmp_path):
    def stop(progress):
        if progress.done == 15:
            raise KeyboardInterrupt

    def other(terms, sequences):
        return dist.Normal(functions.correlated(terms, sequences).mean, 1).to_event(1)

    other.__name__ = "correlated"
    fit(functions.correlated, checkpoint=tmp_path, callbacks=[stop])
    with pytest.raises(FitFileError, match="its prior"):
        fit(other, checkpoint=tmp_path, resume=True)
    resumed = fit(functions.correlated, checkpoint=tmp_path, resume=True)
    assert_close(resumed.draws, fit(functions.correlated).draws, rtol=0, atol=0)


@pytest.mark.parametrize("prior", [functions.paper, "correlated"])
def test_learned_statistics_train_and_their_effects_take_the_prior(prior):
    model = torchrem.Model("sender(x) + rank_curve(send)", prior=prior)
    trained = model.fit(DATA, "map", epochs=1)
    assert trained.draws.keys() & {"variance", "correlation"}
    assert trained.diagnostics["epochs"] >= 1


OWN = """
import pyro, pyro.distributions as dist, torch

def wide(terms, sequences, sd=1.0):
    centre = pyro.sample("centre", dist.Normal(torch.zeros(len(terms)), 3).to_event(1))
    return dist.Normal(centre, pyro.deterministic("sd", torch.tensor(sd))).to_event(1)

def make(sd):
    return lambda terms, sequences: wide(terms, sequences, sd)
"""


@pytest.mark.parametrize("target", ["wide", "make"])
def test_hydra_names_a_function_or_its_maker(target, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path(f"own_{target}.py").write_text(OWN)
    words = "fit data=core_periphery data.sequences=3 data.events=30 inference=map out=run"
    assert main([*words.split(), f"prior._target_=own_{target}.{target}", "prior.sd=0.25"]) == 0
    assert "Population effects" in capsys.readouterr().out
    assert pd.read_csv("run/summary.csv").query("parameter == 'sd'")["estimate"].item() == 0.25
    assert Path("run/report.html").is_file()
    assert main(["predict", "fit=run"]) == 0

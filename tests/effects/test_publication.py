"""Contrasts, covariances, the long table, tables for a paper, and ArviZ's criteria."""

import html
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import torchrem
from tests.effects import planted
from tests.evaluation import dense
from tests.inference.cases import FORMULA, small
from tests.priors import functions
from torchrem.evaluation.posterior.inference_data import arviz
from torchrem.fitting import results
from torchrem.statistics import Sender

WEIGHTS = {"sender(x)": 1, "pshift( AB-BA )": -2}


@pytest.fixture(scope="module")
def fit():
    return torchrem.Model(FORMULA).fit(small(40), draws=250)


def test_a_contrast_and_the_covariance_are_those_of_the_draws(fit):
    mu = fit.draws["mu"].flatten(0, 1).numpy()
    assert list(fit.covariance()) == list(fit.covariance().index) == fit.terms
    assert fit.covariance().to_numpy() == pytest.approx(np.cov(mu.T))
    table, values = fit.contrast(WEIGHTS), mu @ [0, 1, -2]
    assert list(table) == [*fit.summary(), "p_positive"]
    assert list(table.iloc[0, :2]) == ["mu", "sender(x) - 2 * pshift(AB-BA)"]
    expected = [values.mean(), values.std(ddof=1), *np.quantile(values, [0.025, 0.975])]
    assert list(table.iloc[0, 3:7]) == pytest.approx(expected)
    assert table["p_positive"].item() == (values > 0).mean()


@pytest.mark.parametrize(
    ("method", "prior"), [("mle", None), ("map", None), ("map", functions.fixed)]
)
def test_a_point_estimates_covariance_is_the_inverse_of_the_curvature(method, prior):
    data = small(40)
    model = torchrem.Model(FORMULA, None, "complete", prior)
    fit, likelihood = model.fit(data, method), model.bind(data)
    beta = fit.draws["beta"][0, 0, 0]
    information = -torch.func.hessian(lambda b: likelihood(b.expand(4, -1)).sum())(beta)
    expected = (information + torch.eye(3) / 4 * (method == "map")).inverse().numpy()
    assert fit.covariance().to_numpy() == pytest.approx(expected, rel=1e-3)
    weights = np.array([0, 1, -2])
    assert fit.contrast(WEIGHTS)["sd"].item() ** 2 == pytest.approx(
        weights @ expected @ weights, 1e-3
    )


def test_separate_fits_and_actors_have_a_contrast_for_each_sequence():
    separate = torchrem.Model(FORMULA, pooling="none").fit(small(40), "mle")
    rows = separate.summary().query("term == 'sender(x)'")
    assert list(separate.contrast({"sender(x)": 1})["sd"]) == pytest.approx(list(rows["sd"]))
    with pytest.raises(torchrem.TorchremError, match="no effect in common"):
        separate.covariance()
    data = planted.casts(0, 20, 200, 5, 20)[0]
    fit = torchrem.Model("sender(actor,random=true)").fit(data, "map")
    a, b = (row for row in fit.ranking().query("sequence == 's3'")[:2].itertuples())
    found = fit.contrast({f"sender(actor,random=true)[{x.actor}]": w for x, w in ((a, 1), (b, -1))})
    assert found.set_index("sequence").loc["s3", "estimate"] == pytest.approx(
        a.estimate - b.estimate
    )


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ({"sender(y)": 1}, "Did you mean"),
        ({}, "not all 0"),
        ({"sender(x)": "1"}, "numbers"),
        ("x", "weights"),
    ],
)
def test_a_wrong_contrast_says_why(fit, weights, words):
    with pytest.raises(torchrem.TorchremError, match=words):
        fit.contrast(weights)


def test_a_point_estimate_of_format_1_has_a_covariance():
    fit = torchrem.load(Path(__file__).parents[1] / "storage" / "formats" / "1-learned.fit")
    sd = fit.summary().query("parameter == 'mu'")["sd"]
    assert np.diag(fit.covariance()) ** 0.5 == pytest.approx(sd.to_numpy(), rel=1e-3)


@pytest.mark.parametrize("options", [{"typed": True}, {"ties": "ordered", "history": 3}])
@pytest.mark.parametrize("likelihood", dense.FORMULAS)
def test_the_long_table_gives_the_likelihood(likelihood, options):
    data = dense.awkward(**options).head({"a": 0})
    role = "sender" if likelihood in ("rate", "sender") else "receiver"
    model = dense.model(likelihood, f" + offset(indegree({role}), effect=0.1)")
    table, terms = model.statistics(data), model.terms(data)
    beta = np.sin(np.arange(len(terms)))
    table["eta"] = table[terms].fillna(0).to_numpy() @ beta + table["offset"].fillna(0)
    total = (table["observed"] * table["eta"]).sum()
    for senders, rows in table.groupby(table["receiver"].isna()):
        rate = np.exp(rows["eta"]) * rows["exposure"]
        timed = likelihood == "temporal" or (senders and likelihood != "sender")
        total -= (
            rate.sum()
            if timed
            else np.log(rate.groupby([rows["sequence"], rows["event"]]).sum()).sum()
        )
        one, seen = data.sequences[0], rows.query("observed == 1 and sequence == 'b'")
        assert list(seen["event"]) == list(range(one.history + 1, len(one) + 1))
        assert list(seen["sender"]) == [one.actors[i] for i in one.sender[one.history :]]
    expected = model.log_likelihood(data, torch.from_numpy(beta).expand(3, -1)).sum()
    assert total == pytest.approx(float(expected))


def test_the_long_table_has_a_size_limit():
    with pytest.raises(torchrem.TorchremError, match=r"about \d.* rows .* data.head"):
        torchrem.Model(FORMULA).statistics(small(), max_memory_gb=1e-6)


def test_labels_stay_text_in_every_format(fit):
    label, term = "[a] <b>&\\input{x}_$1|%\n*--*", Sender("x")
    term.label = label
    other = torchrem.Model([term], pooling="complete").fit(small(40), "mle")
    fits, shown = {"A": fit, "<B|$>": other}, label.replace("\n", " ")
    page, markdown, latex = (torchrem.table(fits, format=x) for x in ("html", "markdown", "latex"))
    cells = [
        [html.unescape(x) for x in re.findall(r"<t[hd][^<>]*>([^<>]*)</t[hd]>", row)]
        for row in re.findall("<tr>(.*)</tr>", page)
    ]
    mu = fit.summary().iloc[1]
    assert cells[0] == ["", "A", "<B|$>"] and [row[0] for row in cells[1:5]] == [*fit.terms, shown]
    assert cells[2][1:] == [f"{mu.estimate:.2f} [{mu.lower:.2f}, {mu.upper:.2f}]", ""]
    assert ["Events", "160", "160"] in cells and "sigma: intercept" in [row[0] for row in cells]
    rows = [re.split(r"(?<!\\)\|", line)[1:-1] for line in markdown.splitlines()[:-2]]
    plain = [[html.unescape(re.sub(r"\\(.)", r"\1", x.strip())) for x in row] for row in rows]
    assert plain[:1] + plain[2:] == cells and "<" not in markdown
    assert (
        r"{[}a{]} \textless{}b\textgreater{}\&\textbackslash{}input\{x\}\_\$1\textbar{}\% "
        r"{*}-{}-{*} &"
    ) in latex
    with pytest.raises(torchrem.TorchremError, match="Unknown format"):
        torchrem.table(fits, "word")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_arviz_computes_our_criteria(fit):
    fits = {"both": fit, "one": torchrem.Model("sender(x)").fit(fit.data, draws=250)}
    exact = {} if arviz().__version__.startswith("0.") else {"round_to": "none"}
    theirs = arviz().compare({name: one.to_arviz() for name, one in fits.items()}, **exact)
    columns = ["elpd", "p", "se"] if exact else ["elpd_loo", "p_loo", "se"]
    for name, one in fits.items():
        ours = one.loo()
        expected = [ours["elpd_loo"], ours["p_loo"], ours["se_loo"]]
        if exact:  # ArviZ 1 divides the variance by n − 1
            expected[2] *= (1 - 1 / one.data.n_events) ** -0.5
        assert list(theirs.loc[name, columns]) == pytest.approx(expected, abs=0.02)
    idata = fit.to_arviz()
    total = idata.log_likelihood["events"].sum("observation").values
    assert total == pytest.approx(idata.sample_stats["total_log_likelihood"].values)


def test_a_large_fit_has_log_likelihoods_only_on_request(fit, monkeypatch):
    monkeypatch.setattr(results, "FEW_NUMBERS", 1000)
    assert "log_likelihood" not in fit.to_arviz() and "log_likelihood" in fit.to_arviz(True)
    point = torchrem.Model(FORMULA).fit(fit.data, "map")
    assert "log_likelihood" not in point.to_arviz()
    with pytest.raises(torchrem.TorchremError, match="need draws"):
        point.to_arviz(log_likelihood=True)

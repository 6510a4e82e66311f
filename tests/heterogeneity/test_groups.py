"""Crossed groups of sequences, and their rankings."""

from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchrem
from torchrem.data.events import Covariate, EventData, EventSequence
from torchrem.simulation.simulator import simulate
from torchrem.statistics import Sender

TEAMS, OPPONENTS = np.linspace(-1, 1, 6), np.array([0.3, -0.3, 0.0, 0.1, -0.1])
CROSSED = torchrem.Prior(groups=["team", "opponent"])


@pytest.fixture(scope="module")
def data():
    x, matches = {"x": Covariate.constant([1, 1, 0, 0])}, list(np.ndindex(6, 5))
    empty = (EventSequence.empty(f"{i}-{j}", "abcd") for i, j in matches)
    facts = ({"team": f"t{i}", "opponent": f"o{j}"} for i, j in matches)
    template = EventData(
        tuple(replace(s, attributes=x, covariates=c) for s, c in zip(empty, facts, strict=True)),
        timed=False,
    )
    beta = torch.tensor([[0.4 + TEAMS[i] + OPPONENTS[j]] for i, j in matches])
    network = torchrem.IntensityNetwork([Sender("x")], "ordinal", template)
    return simulate([network], template, beta, [120] * len(matches), 0)


@pytest.fixture(scope="module")
def fit(data):
    return torchrem.Model("sender(x)", prior=CROSSED).fit(data)


@pytest.mark.slow
def test_crossed_groups_have_the_posterior_of_a_pyro_function(data, fit):
    def crossed(terms, sequences):
        mean = pyro.sample("mu", dist.Normal(0.0, 2.0))
        for name in ("team", "opponent"):
            codes = torch.tensor(sequences[name].factorize(sort=True)[0])
            tau = pyro.sample(f"tau {name}", dist.HalfNormal(1.0))
            effects = dist.Normal(torch.zeros(int(codes.max()) + 1), tau).to_event(1)
            mean = mean + pyro.sample(name, effects)[codes]
        return dist.Normal(mean[:, None], pyro.sample("sigma", dist.HalfNormal(1.0))).to_event(1)

    other = (
        torchrem.Model("sender(x)", prior=crossed)
        .fit(data, warmup=100, draws=300)
        .summary()
        .set_index("parameter")
    )
    wanted = other.loc[["mu", "sigma", "tau team", "tau opponent", "team", "opponent"]]
    found = fit.summary()[: len(wanted)].set_index(wanted.index)
    assert found["term"][2:4].tolist() == ["sender(x)|team", "sender(x)|opponent"]
    error = np.sqrt(sum(x["sd"] ** 2 / x["ess_bulk"] for x in (found, wanted)))
    assert ((found["estimate"] - wanted["estimate"]).abs() < 4.5 * error).all()
    assert found["ess_bulk"].min() > 1000


@pytest.mark.parametrize("method", ["map", "svi", "slice", "tempering"])
def test_the_other_methods_agree(method, data, fit):
    other = torchrem.Model("sender(x)", prior=CROSSED).fit(data, method, chains=2, draws=300)
    found, wanted = (one.summary().query("parameter == 'tau'") for one in (other, fit))
    assert ((found["estimate"] - wanted["estimate"]).abs() < 0.7 * wanted["sd"]).all()
    assert other.ranking(by="team")["group"].tolist() == fit.ranking(by="team")["group"].tolist()


def test_groups_are_ranked_by_their_effects(fit):
    table = fit.ranking("sender(x)", by="team")
    assert table["group"].tolist() == [f"t{i}" for i in range(5, -1, -1)]
    np.testing.assert_allclose(table["estimate"], 0.4 + TEAMS[::-1], atol=0.3)
    assert (table["lower"] < table["estimate"]).all() and table["rank_upper"][0] <= 2
    assert fit.ranking(by="opponent")["group"].iloc[[0, -1]].isin(["o0", "o1", "o3", "o4"]).all()
    for arguments, message in (
        (("sender(x)", "day"), r"Prior\(groups='day'\)"),
        (("x", "team"), "no effect"),
    ):
        with pytest.raises(torchrem.TorchremError, match=message):
            fit.ranking(*arguments)


def test_a_new_team_keeps_its_opponents_effect_and_has_a_wider_prior(data, fit, tmp_path):
    fit.save(tmp_path / "a.fit")
    teams = {"known": "t5", "new": "t9"}
    sequences = (
        replace(data.sequences[0].head(1), label=label, covariates={"team": team, "opponent": "o0"})
        for label, team in teams.items()
    )
    updated = torchrem.load(tmp_path / "a.fit").update(replace(data, sequences=tuple(sequences)))
    known, new = updated.summary().query("parameter == 'beta'").itertuples()
    assert known.estimate == pytest.approx(1.7, abs=0.3) and known.sd < 0.3 < 0.6 < new.sd


def test_a_list_of_one_grouping_is_that_grouping():
    assert torchrem.Prior(groups=["team", "team"]) == torchrem.Prior(groups="team")
    assert torchrem.Prior(groups=[]) == torchrem.Prior()

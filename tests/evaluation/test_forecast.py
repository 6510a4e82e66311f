"""The chances within a horizon, and of one sender's receivers, against `log_rate`."""

import numpy as np
import pandas as pd
import pytest

import torchrem
from tests.evaluation.test_live import assert_same_forecast, messages
from torchrem.errors import ModelError
from torchrem.evaluation.prediction import log_rates

pytestmark = pytest.mark.filterwarnings("ignore::torchrem.TorchremWarning")
RATE = "log1p(outdegree(sender, half_life=3, clock=continuous)) + indegree(sender, window=9)"
CHOICE = "fading(reverse, 2) + since(dyad)"
MODELS = {
    "temporal": torchrem.Model("inertia(window=9) + reciprocity(half_life=3, clock=continuous)"),
    "constant": torchrem.Model("pshift(AB-BA)"),
    "actor": torchrem.Model(CHOICE, rate=RATE),
    "next_event": torchrem.Model(CHOICE, "next_event", rate=RATE),
}


@pytest.fixture(scope="module")
def data():
    return torchrem.read_events(messages())


@pytest.mark.parametrize("name", MODELS)
def test_the_chance_within_a_horizon_is_that_of_the_integrated_rate(name, data):
    fit, end = MODELS[name].fit(data, "map"), data.sequences[0].end
    found = fit.predict(top=5, horizon=12)
    times = pd.DataFrame({"time": end + (np.arange(1200) + 0.5) / 100})
    rates = np.exp(fit.log_rate(found[["sender", "receiver"]].merge(times, "cross")))
    np.testing.assert_allclose(found["within"], -np.expm1(-rates.reshape(5, -1).sum(1) / 100), 1e-3)
    assert found["within"].is_monotonic_decreasing


@pytest.mark.parametrize("horizon", [None, 12])
def test_the_likeliest_senders_hold_the_likeliest_pairs(data, horizon, monkeypatch):
    monkeypatch.setattr(log_rates, "NUMBERS_AT_ONCE", 1)  # One sender is taken at a time.
    plain, pruned = (MODELS[name].fit(data, "map") for name in ("actor", "next_event"))
    for top in (1, 4, 99):
        assert_same_forecast(*(fit.predict(top=top, horizon=horizon) for fit in (plain, pruned)))
    assert plain.log_score() == pytest.approx(pruned.log_score())


@pytest.mark.parametrize("name", MODELS)
def test_given_the_sender(name, data):
    fit = MODELS[name].fit(data, "map")
    every, own = fit.predict(top=99).query("sender == '3'"), fit.predict(top=99, sender=3)
    shares = every["probability"] / every["probability"].sum()
    assert_same_forecast(own, every.assign(probability=shares, given="sender"))
    pairs = own[["sender", "receiver"]].assign(time=100.5)
    rates = np.exp(fit.log_rate(pairs))
    np.testing.assert_allclose(np.exp(fit.log_rate(pairs, given="sender")), rates / rates.sum())


def test_without_times_the_forecast_is_what_the_next_event_is_scored_by():
    data = torchrem.read_events(messages().drop(columns="time"))
    fit = torchrem.Model("sinces()").fit(data, "map")
    event = fit.residuals().iloc[100]
    found = fit.predict(data.head(100), top=99).set_index(["sender", "receiver"])["probability"]
    assert found[event["sender"], event["receiver"]] == pytest.approx(event["probability"])


def test_what_a_likelihood_cannot_say_is_refused(data):
    with pytest.raises(ModelError, match="models when"):
        torchrem.Model("inertia()", "choice").fit(data, "map").predict(horizon=1)
    fit = torchrem.Model(RATE, "rate").fit(data, "map")
    assert fit.predict(top=2, horizon=1)["within"].between(0, 1).all()
    with pytest.raises(ModelError, match="positive number"):
        fit.predict(horizon=-1)
    with pytest.raises(ModelError, match="has receivers"):
        fit.predict(sender=1)
    with pytest.raises(ModelError, match="has receivers"):
        fit.log_rate(messages(), given="sender")

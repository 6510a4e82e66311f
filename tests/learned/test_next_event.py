"""`model=next_event`: its inputs, its samples of actors, its shortcut, and a known truth."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given

import torchrem
from tests import strategies
from tests.evaluation.test_live import messages
from torchrem import plots
from torchrem.core.risk_sets import Pairs
from torchrem.design.controls.recent import RecentProposal
from torchrem.evaluation.prediction import listed
from torchrem.fit import results_of
from torchrem.history.history import History
from torchrem.statistics import IntensityNetwork, Mlp, Neighbours, ReceiverNetwork, SenderNetwork
from torchrem.training import train

pytestmark = pytest.mark.filterwarnings("ignore::torchrem.TorchremWarning")
RATE = "log1p(indegree(sender, half_life=2, clock=continuous), unit=0.1)"
CHOICE = "log1p(reciprocity(half_life=5), unit=0.1)"
TRUTH = {"rate.intercept": -4.0, "rate." + RATE.replace(" ", ""): 1.0, CHOICE.replace(" ", ""): 1.8}
FIRST = 1200


def next_event(**changes):
    options = {"likelihood": "next_event", "rate": "sender_network()", "controls": 12} | changes
    return torchrem.Model("receiver_network()", **options)


@pytest.fixture(scope="module")
def replies():
    """Thirty actors, who send soon after they receive, and mostly in reply."""
    return torchrem.Model(CHOICE, rate=RATE).simulate(TRUTH, actors=30, events=1600)


@pytest.fixture(scope="module")
def fit(replies):
    return next_event().fit(replies.head(FIRST), "map")


@strategies.examples(25)
@given(world=strategies.worlds(off=["ordered"]))
def test_neighbours_are_the_products_of_the_matrix_of_latest_partners(world):
    history = History.of(strategies.read(world))
    events, n, size = history.events, history.roster.n_actors, 2
    step = torch.arange(len(history.steps))
    _, (step, sender, receiver, _) = Pairs().members(history, step)
    found = Neighbours(size).features(history, step, sender, receiver)
    for one in step.unique().tolist():
        last, w = np.full((n, n), -np.inf), np.zeros((n, n))
        for k in range(int(history.steps.seen[one])):
            i, j = int(events.sender[k]), int(events.receiver[k])
            last[i, j] = last[j, i] = events.time[k] if i != j else -np.inf
        for i in range(n):
            latest = sorted(np.flatnonzero(last[i] > -np.inf), key=lambda j: (-last[i, j], -j))
            w[i, latest[:size]] = [rank**-0.5 for rank in range(1, size + 1)][: len(latest)]
        sums = np.stack([w, w.T, w @ w, w @ w.T, w @ w @ w.T], 2)
        expected = np.log1p(10 * sums)[sender[step == one].numpy(), receiver[step == one].numpy()]
        np.testing.assert_allclose(found[step == one], expected, atol=1e-6)


@pytest.mark.parametrize("likelihood", ["ordinal", "choice", "rate"])
@strategies.examples(8)
@given(world=strategies.worlds(off=["undirected", "untimed"]))
def test_the_shortcut_gives_the_columns_of_the_features(likelihood, world):
    data, more = (
        strategies.read(world),
        "recency(send) + agos() + receiver(x) + rank_curve(receive)",
    )
    terms = [ReceiverNetwork(more, 4), Mlp("pshifts() + inertia() + since(reverse)", columns=2)]
    terms = [SenderNetwork("sender(x)", 4)] if likelihood == "rate" else terms
    network = IntensityNetwork(terms, likelihood, data)
    for weight in network.parameters():
        torch.nn.init.normal_(weight)
    beta = torch.randn(1, len(data), len(network.terms), dtype=torch.float64)
    assert any(family.has_shortcut for family in network.families)
    plain = network.factor.log_likelihood(network, data, beta)
    with torch.no_grad():
        torch.testing.assert_close(network.factor.log_likelihood(network, data, beta), plain)


@pytest.mark.parametrize("step", [0, 1, 70, 110])
def test_actors_are_drawn_with_the_chances_that_are_claimed(step):
    table = messages(actors=30, sequence=["a"] * 100 + ["b"] * 50)
    history = History.of(torchrem.read_events(table, start=0))
    proposal, steps = RecentProposal(history, ("sender",)), torch.full((400_000,), step)
    drawn = proposal.draw(steps, None, torch.Generator().manual_seed(step))[0]
    actors = history.roster.actors_of(history.steps.sequence[[step]])[1]
    chance = proposal.chance(steps[: len(actors)], actors, actors, False)
    counts = torch.bincount(drawn[drawn >= 0], minlength=history.roster.n_actors)
    assert counts[actors].sum() == counts.sum()
    assert ((counts[actors] - 400_000 * chance) / (400_000 * chance).sqrt()).abs().max() < 4.5


@pytest.mark.parametrize("timed", [True, False])
def test_sampled_senders_and_receivers_give_the_exact_estimates(replies, timed):
    events = replies.tables()["events"]
    data = replies if timed else torchrem.read_events(events[["sender", "receiver"]])
    exact, sampled = (
        torchrem.Model(CHOICE, "next_event", rate=RATE, controls=controls)
        .fit(data, "mle")
        .summary()
        for controls in (None, 12)
    )
    assert ((sampled["estimate"] - exact["estimate"]).abs() < 2.5 * exact["sd"]).all()
    assert (sampled["sd"] / exact["sd"]).between(0.97, 1.4).all()


def test_a_survey_of_the_senders_scores_as_all_of_them_do(monkeypatch):
    truth = TRUTH | {"rate.intercept": -6.0}
    data = torchrem.Model(CHOICE, rate=RATE).simulate(truth, actors=400, events=400)
    results = results_of(
        torchrem.Model(CHOICE, "next_event", rate=RATE, controls=8).fit(data, "map")
    )
    assert listed.is_surveyed(results.scorer(data).plans[0])
    surveyed = results.scorer(data).scores(results.effects(data))
    monkeypatch.setattr(listed, "SURVEYED", 10**6)
    exact = results.scorer(data).scores(results.effects(data))
    error = surveyed.log_likelihood - exact.log_likelihood
    assert error.mean().abs() < 0.005 and 0 < error.std() < 0.05
    assert (surveyed.log_probability - exact.log_probability).abs().max() < 0.15
    assert surveyed.higher.equal(exact.higher)


def test_it_comes_close_to_the_true_model(fit, replies):
    true = torchrem.Model(CHOICE, rate=RATE).fit(replies.head(FIRST), "map")
    blind = torchrem.Model("receiver(actor)", rate="1").fit(replies.head(FIRST), "map")
    ours, best, least = (x.log_score(replies, FIRST) for x in (fit, true, blind))
    assert best + 0.05 > ours > best - 0.15 * (best - least)


def test_the_log_rate_is_an_intensity(fit, replies):
    (one,), cast = replies.sequences, pd.DataFrame({"sender": replies.sequences[0].actors})
    begin, end = one.time[FIRST - 1], one.time[-1]
    times = pd.DataFrame({"time": np.linspace(begin, end, 300)})
    pairs = times.merge(cast, "cross").merge(cast.rename(columns={"sender": "receiver"}), "cross")
    rates = np.exp(fit.log_rate(pairs.query("sender != receiver"), replies))
    assert rates.sum() * (end - begin) / 300 == pytest.approx(len(one) - FIRST, rel=0.2)


def test_events_are_ranked_among_their_senders_receivers(fit, replies):
    last = replies.tables()["events"][-50:].reset_index(drop=True)
    ranks = []
    for event in last.itertuples():
        others = [x for x in replies.sequences[0].actors if x != event.sender]
        pairs = pd.DataFrame({"time": event.time, "sender": event.sender, "receiver": others})
        rates = fit.log_rate(pairs, replies)
        ranks.append(1 + (rates > rates[others.index(event.receiver)]).sum())
    found = fit.reciprocal_rank(replies, replies.n_events - 50)
    assert found == pytest.approx(np.mean(1 / np.array(ranks)))


def test_a_placebo_shows_nothing():
    data = torchrem.Model("1").simulate({"intercept": -3.0}, actors=15, events=1500)
    fit = next_event().fit(data.head(1000), "map")
    blind = torchrem.Model("1").fit(data.head(1000), "map")
    assert fit.log_score(data, 1000) == pytest.approx(blind.log_score(data, 1000), abs=0.05)


def test_another_unit_of_time_changes_only_the_level(replies):
    events = replies.tables()["events"][:300][["time", "sender", "receiver"]]
    rates = []
    for unit in (1, 1024):
        table = events.assign(time=events["time"] * unit)
        fit = next_event().fit(torchrem.read_events(table), "map", epochs=1, validation=0)
        rates.append(fit.log_rate(table[100:]) + np.log(unit))
    np.testing.assert_allclose(*rates, atol=1e-3)


def test_it_saves_draws_and_simulates(fit, replies, tmp_path):
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(
        torchrem.load(tmp_path / "fit").predict(replies, horizon=2), fit.predict(replies, horizon=2)
    )
    assert len(plots.learned(fit, "sender_network()").axes) >= 7
    simulated = fit.simulate(events=60).sequences[0]
    assert len(simulated) == 60 and (np.diff(simulated.time) > 0).all()
    assert [text for text in fit.warnings if "conditional on the learned" not in text] == []


def test_training_samples_large_risk_sets_and_the_effects_do_not(replies, monkeypatch):
    data = torchrem.read_events(replies.tables()["events"][["sender", "receiver"]])
    model, head = torchrem.Model("mlp(since(reverse) + since(sender_received))"), data.head(500)
    whole = model.fit(head, "map", epochs=8)
    monkeypatch.setattr(train, "MOST_ROWS", 0)
    sampled = model.fit(head, "map", epochs=8)
    assert 0 < abs(sampled.log_score(data, 500) - whole.log_score(data, 500)) < 0.05
    assert sampled.criteria()["log_likelihood"] == pytest.approx(500 * sampled.log_score())


def test_threads_give_the_scores_of_one(fit, replies, monkeypatch):
    monkeypatch.setattr(listed, "ROWS_AT_ONCE", 3000)
    results, before, found = results_of(fit), torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            found.append(vars(results.scorer(replies).scores(results.effects(replies))))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*found)

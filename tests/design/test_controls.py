"""Case-control sampling approaches the exact fit, and its standard errors are honest."""

import random
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchrem
from tests.strategies import make_world, read
from torchrem.data.events import EventData, EventSequence
from torchrem.design.controls.familiar import Familiar
from torchrem.design.controls.proposal import Proposal
from torchrem.history.history import History
from torchrem.simulation.simulator import simulate

FORMULA = "pshift(AB-AY) + inertia(window=1,weighted=false) + difference(x)"
TRUTH = [0.8, -0.5, 0.4]
SETTINGS = [
    ("temporal", ["stays", "changing", "history"]),
    ("temporal", ["undirected", "typed", "self_events"]),
    ("temporal", ["allowed", "broadcast"]),
    ("ordinal", ["two_mode", "stays"]),
    ("ordinal", ["undirected", "allowed"]),
    ("choice", ["allowed", "stays", "typed"]),
]


def truth(likelihood):
    return [0.5] * (likelihood == "temporal") + TRUTH


def simulated(likelihood, features, sequences, events):
    """Independent sequences on one roster, whose risk set the features restrict."""
    worlds = (make_world(random.Random(seed), features, sizes=[events]) for seed in range(100))
    template = read(next(world for world in worlds if len(world.groups[0].actors) == 5))
    copies = tuple(replace(template.sequences[0], label=str(k)) for k in range(sequences))
    template = replace(template, sequences=copies)
    networks = torchrem.Model(FORMULA, likelihood)._specification.bind(template).networks
    beta = torch.tensor(truth(likelihood)).expand(sequences, -1)
    return simulate(networks, template, beta, [events] * sequences, seed=0)


def estimates(data, likelihood, controls, pooling="complete", seed=0):
    model = torchrem.Model(FORMULA, likelihood, pooling, controls=controls)
    summary = model.fit(data, "mle", seed=seed).summary()
    return summary["estimate"].to_numpy(), summary["sd"].to_numpy()


@pytest.mark.parametrize(("likelihood", "features"), SETTINGS, ids=str)
def test_more_controls_approach_the_exact_fit(likelihood, features):
    data = simulated(likelihood, features, sequences=20, events=30)
    exact, sd = estimates(data, likelihood, None)
    (few, few_sd), (many, many_sd) = (estimates(data, likelihood, count) for count in (1, 200))
    assert np.linalg.norm((many - exact) / sd) < np.linalg.norm((few - exact) / sd) / 2
    assert (abs(many - exact) < 0.5 * sd).all()  # over seeds it scatters by up to 0.13 sd
    assert many_sd == pytest.approx(sd, rel=0.03)
    assert few_sd.sum() > 1.03 * sd.sum()


@pytest.mark.parametrize(("likelihood", "features"), [SETTINGS[k] for k in (0, 3, 5)], ids=str)
@pytest.mark.slow
def test_intervals_cover_the_truth(likelihood, features):
    """Each sequence is a replicate, with events and controls of its own."""
    data = simulated(likelihood, features, sequences=200, events=150)
    estimate, sd = estimates(data, likelihood, 3, pooling="none")
    z = (estimate.reshape(200, -1) - truth(likelihood)) / sd.reshape(200, -1)
    assert (abs(z) < 1.96).mean() == pytest.approx(0.95, abs=0.025)
    assert z.std(0) == pytest.approx(1, abs=0.15)
    assert z.mean(0) == pytest.approx(0, abs=0.25)


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal"])
def test_a_seed_fixes_the_controls(likelihood):
    data = read(make_world(random.Random(1), [], sizes=[80]))
    first, again, other = (estimates(data, likelihood, 5, seed=seed)[0] for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()


def sampled(data, controls, formula="inertia()", method="mle", seed=0, **arguments):
    fit = torchrem.Model(formula, controls=controls, **arguments).fit(data, method, seed=seed)
    return fit.summary().iloc[-1], [text for text in fit.warnings if "controls" in text]


def test_a_few_busy_pairs_are_never_missed(case):
    data, right = case("few-busy-pairs")
    for seed in range(3):
        row, warnings = sampled(data, 20, seed=seed)
        assert abs(row["estimate"] - right["inertia()"]) < right["its sd"] / 2
        assert row["sd"] == pytest.approx(right["its sd"], rel=0.05) and not warnings


@pytest.mark.parametrize("method", ["mle", "map", "mcmc"])
def test_a_sample_that_moves_the_answer_is_reported(case, method):
    data, right = case("few-busy-pairs")
    row, (warning,) = sampled(data, 1, method=method)
    assert abs(row["estimate"] - right["inertia()"]) > 2 * row["sd"]
    assert "controls=1 has moved the estimates of 'inertia()'" in warning


def test_the_check_works_on_a_part_of_the_events(case, monkeypatch):
    monkeypatch.setattr("torchrem.inference.control_check.BUDGET", (20_000, 20_000))
    data = case("few-busy-pairs")[0]
    assert sampled(data, 1)[1] and not sampled(data, 20)[1]


@pytest.mark.parametrize("pooling", ["partial", "none"])
def test_one_sequence_that_is_moved_is_enough(case, pooling):
    busy, calm = (case(name)[0] for name in ("few-busy-pairs", "alike-groups"))
    data = replace(calm, sequences=(*calm.sequences, *busy.sequences))
    assert sampled(data, 1, method="map", pooling=pooling)[1]
    assert not sampled(calm, 20, method="map", pooling=pooling)[1]


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal", "choice"])
@pytest.mark.slow
def test_a_sound_sample_is_quiet(likelihood):
    formula = "log1p(inertia()) + any(reciprocity()) + pshift(AB-BA) + pshift(AB-XA)"
    template = EventData((EventSequence.empty("1", map(str, range(60))),))
    networks = torchrem.Model(formula, "temporal")._specification.bind(template).networks
    data = simulate(networks, template, torch.tensor([[0, 0.8, 0.7, 4, 1.5]]), [800], seed=0)
    warned = [sampled(data, 20, formula, seed=seed, likelihood=likelihood)[1] for seed in range(5)]
    assert sum(map(bool, warned)) <= 1


@pytest.mark.parametrize(("likelihood", "features"), SETTINGS, ids=str)
def test_many_controls_give_the_exact_log_likelihood(likelihood, features):
    """Any wrong weight, or pair counted twice, would leave a gap."""
    data = simulated(likelihood, features, sequences=4, events=12)
    formula, beta = f"{FORMULA} + offset(inertia(), effect=0.2)", torch.tensor(truth(likelihood))
    exact, found = (
        torchrem.Model(formula, likelihood, controls=count).log_likelihood(data, beta.expand(4, -1))
        for count in (None, 20_000)
    )
    assert found.tolist() == pytest.approx(exact.tolist(), abs=0.15)


@pytest.mark.parametrize("features", [[], ["undirected", "self_events"], ["two_mode"]], ids=str)
def test_pairs_are_drawn_with_the_chances_that_weigh_them(features):
    history = History.of(read(make_world(random.Random(3), features, sizes=[10])))
    proposal, step = Proposal(history), torch.full((200_000,), 4)
    drawn = history.roster.pair(*proposal.draw(step, None, torch.Generator().manual_seed(0)))
    sender, receiver = history.roster.pairs()
    share = torch.bincount(drawn, minlength=100)[history.roster.pair(sender, receiver)] / len(step)
    chance = proposal.chance(step[: len(sender)], sender, receiver, given=False)
    assert share.tolist() == pytest.approx(chance.tolist(), rel=0.06)


@pytest.mark.parametrize("by_sender", [False, True])
def test_only_the_past_chooses_the_familiar_pairs(case, by_sender):
    data = case("alike-groups")[0]

    def at_step_60(data):
        sender = torch.tensor([int(data.sequences[0].sender[10])]) if by_sender else None
        _, *pairs = Familiar(History.of(data), by_sender, 4)(torch.tensor([60]), sender)
        return sorted(torch.stack(pairs, 1).tolist())

    assert at_step_60(data) == at_step_60(data.head(61)) and 2 <= len(at_step_60(data)) <= 6

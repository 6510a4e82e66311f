"""Every way of recording, alone and with the others, equals the plain loop."""

import os
import random

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

import torchrem
from tests.design.test_against_plain import REFUSED, Case, by_the_core
from tests.plain import Term
from tests.recording import loop
from tests.recording.worlds import WAYS, make_world, read, some_terms
from torchrem.data.packing import fingerprint, pack, unpack
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions, Plan
from torchrem.design.rows import gather, log_likelihood_of
from torchrem.evaluation.prediction.scores import Scorer
from torchrem.model import specification_of
from torchrem.simulation.simulator import simulate

SEEDS = range(2 * int(os.environ.get("TORCHREM_THOROUGH", "1")))
SETTINGS = [
    *((way, name) for way in WAYS[:4] for name in ("temporal", "ordinal", "actor")),
    *[("durations", "temporal")] * 3,
    *(("sets", name) for name in ("choice", "actor", "sender")),
]


class Recorded(Case):
    def __init__(self, way, likelihood, seed):
        rng = random.Random(seed)
        ways = {way, *(other for other in WAYS[:4] if rng.random() < 0.4)}
        world = make_world(rng, ways, REFUSED[likelihood])
        parts = {"actor": ["rate", "choice"]}.get(likelihood, [likelihood])
        parts = {p: some_terms(rng, world, p, 3) for p in parts + ["ending"] * world.durations}
        text = {name: " + ".join(map(repr, terms)) for name, terms in parts.items()}
        self.text, self.data = str(text), read(world)
        others = {name: text.pop(name) for name in ("rate", "ending") if name in text}
        self.model = torchrem.Model(*text.values(), likelihood, **others)
        self.networks = specification_of(self.model).bind(self.data).networks
        widths = [len(network.terms) for network in self.networks]
        for network, terms in zip(self.networks, parts.values(), strict=True):
            for term, statistic in zip(terms[::-1], network.statistics[::-1], strict=False):
                term.labels = getattr(statistic, "column_labels", None)
        shape = len(world.groups), sum(widths)
        self.beta = torch.from_numpy(0.2 * np.random.default_rng(len(seed)).standard_normal(shape))
        self.each, expected = [], []
        for group, beta in zip(world.groups, self.beta.split(1), strict=True):
            found = [
                loop.evaluate(
                    world, group, [Term("intercept")] * clock + terms, name, own[0].numpy()
                )
                for (name, terms), own in zip(parts.items(), beta.split(widths, 1), strict=True)
                for clock in [name in ("temporal", "rate", "ending")]
            ]
            values, gradients, blocks = zip(*found, strict=True)
            total = sum(sum(part.values()) for part in values)
            self.each += [
                sum(part.get(n, 0) for part in values) for n in sorted(values[0].keys() - {None})
            ]
            expected.append((total, np.concatenate(gradients), block_diag(*blocks)))
        self.value, self.gradient, self.information = map(np.array, zip(*expected, strict=True))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("setting", range(len(SETTINGS)), ids=["-".join(s) for s in SETTINGS])
def test_the_likelihood_and_all_that_follows_from_it(setting, seed, tmp_path, monkeypatch):
    case = Recorded(*SETTINGS[setting], f"{setting} {seed}")
    data, networks, beta = case.data, case.networks, case.beta
    case.check_function(case.model.bind(data))
    # Small blocks, so that runs, waits and events in progress cross their edges.
    monkeypatch.setattr("torchrem.statistics.fixed.counting.paths.LEAST_WORK", 0)
    small = [Plan(network, data, DesignOptions(), cells=3) for network in networks]
    rows = [gather(plan) for plan in small]
    design = Design.of(networks, rows)
    case.close(design.value(beta[None])[0], case.value)
    case.close(design.information(beta), case.information)
    case.check_function(lambda b: log_likelihood_of(networks, rows, b[None])[0])
    case.check_function(lambda b: by_the_core(networks, data, b))
    case.check_kernel(design)

    scorer = Scorer(networks, data)
    scorer.plans = small
    scores, each = scorer.scores(beta), np.array([*case.each, 0.0])
    case.close(torch.cat([scores.log_likelihood, beta.new_zeros(1)]), each)
    case.close((-scores.tail).index_add(0, scores.sequence, scores.log_likelihood), case.value)
    assert len(scores.hits(2)) == data.n_scored and scores.hits(1000).eq(1).all()
    monkeypatch.setattr("torchrem.evaluation.prediction.scores.NUMBERS_AT_ONCE", 3)
    pointwise = torch.cat(
        [beta.new_zeros(0, 1), *scorer.pointwise(beta[None]), beta.new_zeros(1, 1)]
    )[:, 0]
    case.close(pointwise[: len(each) - 1].sum(), each.sum())
    case.close(pointwise.sum(), case.value.sum())

    assert fingerprint(unpack(*pack(data))) == fingerprint(data)
    data.write(tmp_path)
    case.close(case.model.bind(torchrem.read_events(tmp_path))(beta), case.value)


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 2])
@pytest.mark.parametrize("setting", range(len(SETTINGS)), ids=["-".join(s) for s in SETTINGS])
def test_simulated_events_pass_the_readers_checks(setting, seed, tmp_path):
    """They lie in the risk set and outside the gaps, and no pair has two at a time."""
    rng, (way, likelihood) = random.Random(f"{setting} {seed}"), SETTINGS[setting]
    ways = {way, *(other for other in WAYS[:4] if rng.random() < 0.4)}
    if {"returns", "schedule"} <= ways and likelihood in ("actor", "sender"):
        ways -= {"returns", "schedule"} - {way}  # or a sender's allowed receivers could all be away
    data = read(
        make_world(rng, ways, [*REFUSED[likelihood], "stays", "signed", "two_mode", "allowed"])
    )
    formula = "sender(x)" if likelihood == "sender" else "same(flag) + any(inertia())"
    bound = specification_of(torchrem.Model(formula, likelihood)).bind(data)
    beta = torch.full((len(data), len(bound.layout.terms)), -0.3, dtype=torch.float64)
    counts = [len(data.scored(one)) + 3 * (likelihood != "choice") for one in data]
    made = simulate(bound.networks, data, beta, counts, seed)
    assert [len(made.scored(one)) for one in made] == counts
    made.write(tmp_path)
    again = torchrem.read_events(tmp_path)
    assert [one.receivers() for one in again] == [one.receivers() for one in made]

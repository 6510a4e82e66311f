"""The synthetic scenarios are what they say."""

import numpy as np
import pytest

import torchrem
from torchrem.errors import ModelError
from torchrem.simulation.scenarios import classrooms, core_periphery


def shifts(a, b, i, j):
    """Whether i→j after a→b is AB-BA, AB-BY and AB-AY."""
    new = (j != a) & (j != b)
    return np.array([(i == b) & (j == a), (i == b) & new, (i == a) & new])


def test_core_and_periphery_give_the_shifts_of_their_markov_chain():
    i, j = np.nonzero(~np.eye(10, dtype=bool))
    shift = shifts(i[:, None], j[:, None], i, j)
    rate = np.exp((i < 5) * np.where(j < 5, 1.5, 1.0) + np.tensordot([1.5, 1.0, 0.5], shift, 1))
    transition = rate / rate.sum(1, keepdims=True)
    stationary = np.linalg.matrix_power(transition, 256)[0]
    expected = 1000 * (stationary[:, None] * transition * shift).sum((1, 2))
    assert expected.round().tolist() == [46, 192, 150]

    data = core_periphery(sequences=200, events=200, sigma=0).data
    assert {(len(one), len(one.actors)) for one in data} == {(200, 10)}
    found = [shifts(s.sender[:-1], s.receiver[:-1], s.sender[1:], s.receiver[1:]) for s in data]
    assert 1000 * np.mean(found, (0, 2)) == pytest.approx(expected, abs=6)  # 3 standard errors


@pytest.fixture(scope="module")
def rooms():
    return classrooms(rooms=12, events=(150, 200), sigma=0, seed=1)


def test_classrooms_have_the_stated_shape(rooms):
    assert rooms.beta.shape == (12, 23)
    assert torchrem.Model(rooms.formula).terms(rooms.data) == list(rooms.mu.index)
    for room in rooms.data:
        assert room.broadcast and 15 <= len(room.actors) - 1 <= 30 and 150 <= len(room) <= 200
        assert room.attributes["teacher"].value.sum() == 1
        assert (room.receiver == len(room.actors) - 1).any()


def test_fitting_classrooms_recovers_their_effects(rooms):
    fit = torchrem.Model(rooms.formula, pooling="complete").fit(rooms.data, "mle")
    summary = fit.summary().set_index("term")
    z = (summary["estimate"] - rooms.mu) / summary["sd"]
    assert z.notna().all() and z.abs().max() < 3.5 and summary["sd"].median() < 0.15


def test_effects_vary_by_sigma_and_seed():
    first, again, other = (classrooms(rooms=30, events=2, seed=seed) for seed in (0, 0, 1))
    assert (first.beta - first.mu).to_numpy().std() == pytest.approx(0.4, abs=0.04)
    assert first.beta.equals(again.beta) and not first.beta.equals(other.beta)
    assert all((a.time == b.time).all() for a, b in zip(first.data, again.data, strict=True))


@pytest.mark.parametrize(
    "options", [{"rooms": 0}, {"events": (9, 3)}, {"events": "many"}, {"sigma": -1}, {"seed": 0.5}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(ModelError, match=next(iter(options))):
        classrooms(**options)

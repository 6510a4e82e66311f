"""`network()` on messages whose replies are quick, with tied times and self-events."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchrem
from torchrem import plots
from torchrem.reporting.figures.inputs import local_effects

FIRST = 600


@pytest.fixture(scope="module")
def messages():
    """Half are replies to one of the last three. Actors 40 to 44 come late."""
    random, rows = np.random.default_rng(0), []
    for k, time in enumerate(np.cumsum(random.poisson(2, 900)) + 1):
        if k > 3 and random.random() < 0.5:
            rows.append((time, *rows[-random.integers(1, 4)][:0:-1]))
        else:
            rows.append((time, *random.integers(40 if k < FIRST else 45, size=2)))
    return pd.DataFrame(rows, columns=["time", "sender", "receiver"]).drop_duplicates()


def read(table):
    return torchrem.read_events(table, self_events=True)


@pytest.fixture(scope="module")
def fit(messages):
    model = torchrem.Model("network()", "choice", controls=6)
    return model.fit(read(messages[:FIRST]), "map", epochs=4)


def test_it_finds_the_replies_among_old_actors_and_new(fit, messages):
    data, later = read(messages), messages[FIRST:]
    assert fit.recall(data, 1, FIRST)[1] > 0.3
    real = fit.log_rate(later, data)
    others = fit.log_rate(later.assign(receiver=later["receiver"].to_numpy()[::-1]), data)
    assert (real[:, None] > others).mean() > 0.65
    assert len(fit.predict(data, top=2)) == 2 * 45


def test_senders_totals_are_about_level(fit, messages):
    pairs = messages[FIRST::10][["time", "sender"]].merge(
        pd.DataFrame({"receiver": range(40)}), "cross"
    )
    rates = torch.from_numpy(fit.log_rate(pairs, read(messages))).view(-1, 40)
    assert rates.logsumexp(1).std() < 0.6 * rates.amax(1).std()


def test_time_scales_stay_those_of_training_and_are_saved(fit, messages, tmp_path):
    fit.save(tmp_path / "fit")
    early, loaded = messages[:FIRST:5], torchrem.load(tmp_path / "fit")
    np.testing.assert_allclose(loaded.log_rate(early, read(messages)), fit.log_rate(early))


def test_a_panel_for_each_input(fit):
    panels = {axes.get_title(loc="left"): axes for axes in plots.learned(fit).axes}
    assert len(panels) == 20
    age, rise = panels["since(reverse)"].lines[0].get_data()
    assert rise[age.argmin()] > rise[age.argmax()]


def test_local_effects_tell_apart_inputs_that_go_together():
    x = torch.rand(2000, dtype=torch.float64)
    inputs = torch.stack([x, x + 0.01 * torch.rand_like(x)], 1)
    edges, rise = local_effects(lambda at: at[:, 0] ** 2 - 3 * at[:, 1], inputs, 0)
    torch.testing.assert_close(rise, edges**2 - edges[0] ** 2)

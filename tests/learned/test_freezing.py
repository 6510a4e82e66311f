"""A trained model freezes, samples, simulates, draws, saves and loads."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchrem
from torchrem.errors import FitFileError, ModelError
from torchrem.reporting.figures.learned import learned, learned_figures

FORMULA = (
    "rank_curve(send):sender(age) + decay(inertia()) + latent() + embedding(team, age) "
    "+ mlp(sender(team) + receiver(team):inertia() + recurrent(hidden=2), hidden=4)"
)


def talk(names, teams, seed):
    random = np.random.default_rng(seed)
    sender = random.integers(len(names), size=60)
    receiver = (sender + random.choice([1, 1, 1, 2, 3], 60)) % len(names)
    events = {"time": random.exponential(1 + 9 * seed, 60).cumsum()}
    events |= {"sender": np.array(names)[sender], "receiver": np.array(names)[receiver]}
    actors = {"actor": names, "team": teams, "age": random.normal(seed + 1, 1, len(names))}
    return torchrem.read_events(pd.DataFrame(events), actors=pd.DataFrame(actors))


@pytest.fixture(scope="module")
def trained():
    data = talk(["$x^$", "b", "c", "d", "e"], ["$x^$", "red", "red", "tan", "tan"], 0)
    return torchrem.Model(FORMULA).fit(data, "map", epochs=2, validation=0)


def columns(fit, data):
    (network,), step = fit._bound.networks, torch.arange(60)
    return network(network.history(data), step, step % 4, (step + 1) % 4).detach()


def test_a_frozen_model_samples_the_effects_at_the_same_weights(trained):
    fit = trained.freeze().fit(trained.data, "mcmc", chains=2, warmup=30, draws=60)
    assert torch.equal(columns(fit, trained.data), columns(trained, trained.data))
    gap = (fit.summary()["estimate"] - trained.summary()["estimate"]) / trained.summary()["sd"]
    assert gap.abs().max() < 1
    assert any("conditional on the learned" in warning for warning in fit.warnings)
    assert all(weight.requires_grad for weight in trained._bound.networks[0].parameters())


def test_a_statistic_frozen_on_other_data_survives_saving(trained, tmp_path):
    other = talk(["c", "d", "f", "g"], ["tan", "red", "red", "tan"], 1)
    fit = trained.freeze().fit(other, "map")
    fit.save(tmp_path / "other.fit")
    loaded = torchrem.load(tmp_path / "other.fit")
    refitted = loaded.freeze().fit(other, "map")
    for one in (fit, loaded, refitted):
        assert torch.equal(columns(one, other), columns(trained, other))
    assert loaded.log_score() == fit.log_score()


def test_a_loaded_fit_predicts_and_simulates_the_same(trained, tmp_path):
    trained.save(tmp_path / "trained.fit")
    loaded = torchrem.load(tmp_path / "trained.fit")
    pd.testing.assert_frame_equal(loaded.predict(), trained.predict())
    one, two = (fit.simulate(events=12, seed=1).sequences[0] for fit in (trained, loaded))
    assert len(one) == 12 and np.array_equal(one.time, two.time)


def test_a_new_sequence_of_new_actors_is_scored(groups):
    fit = torchrem.Model("recurrent()", "ordinal").fit(groups, "map", epochs=3, validation=0)
    first = groups.sequences[0]
    strangers = replace(first, label="new", actors=tuple(f"new {a}" for a in first.actors))
    score = fit.log_score(replace(groups, sequences=(strangers,)))
    assert score == fit.log_score(groups.select(first.label), using="population") > -np.log(90)


def test_loading_needs_the_users_class_registered(groups, registry, tmp_path):
    class Mine(torchrem.Statistic):
        def setup(self, data):
            self.table = torch.nn.Embedding(3, 1)

        def features(self, history, step, sender, receiver):
            return history.count(step, sender, receiver).clamp(max=2)

        def forward(self, features):
            return self.table(features[:, 0].long())

    trained = torchrem.Model([Mine()]).fit(groups, "map", epochs=1)
    fit = trained.freeze().fit(groups, "map", seed=5)
    assert fit.log_score() == pytest.approx(trained.log_score())
    fit.save(tmp_path / "mine.fit")
    with pytest.raises(FitFileError, match="register"):
        torchrem.load(tmp_path / "mine.fit")
    torchrem.register("Mine")(Mine)
    assert torchrem.load(tmp_path / "mine.fit").log_score() == fit.log_score()


def test_figures_show_the_weights_and_keep_labels_as_text(trained):
    figures, (network,) = learned_figures(trained), trained._bound.networks
    assert list(figures) == [
        "rank_curve(send)",
        "decay(inertia())",
        "latent()",
        "embedding(team,age)",
    ]
    curve = network.statistics[1].parts[0].layers["curve"]().detach()
    np.testing.assert_allclose(figures["rank_curve(send)"].axes[0].lines[0].get_ydata(), curve)
    age, weight = figures["decay(inertia())"].axes[0].lines[0].get_data()
    assert np.interp(network.statistics[2].half_life, age, weight) == pytest.approx(0.5)
    senders, receivers = (axes.collections[0].get_offsets() for axes in figures["latent()"].axes)
    u, v = (
        network.statistics[3].layers[role].weight[1:].detach() for role in ("sender", "receiver")
    )
    np.testing.assert_allclose(np.asarray(senders) @ np.asarray(receivers).T, u @ v.T, atol=1e-12)
    figure = learned(trained, "latent()")
    assert "$x^$" in [text.get_text() for text in figure.axes[0].texts]
    figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_a_model_without_weights_has_nothing_to_freeze_or_draw(groups):
    fit = torchrem.Model("inertia()").fit(groups, "map")
    assert learned_figures(fit) == {}
    with pytest.raises(ModelError, match="nothing to freeze"):
        fit.freeze()
    with pytest.raises(ModelError, match="no rank_curve"):
        learned(fit)

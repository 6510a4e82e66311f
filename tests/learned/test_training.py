"""Minibatches, the schedule, seeds, checkpoints and the scale."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchrem
from torchrem.design.plan import DesignOptions
from torchrem.design.rows import log_likelihood_of
from torchrem.errors import ModelError
from torchrem.inference.run import Run
from torchrem.inference.runtime.shard import Shard
from torchrem.likelihoods import ORDINAL
from torchrem.specification import Terms
from torchrem.training.guide import guide_for
from torchrem.training.module import TrainableModel
from torchrem.training.options import TrainingOptions
from torchrem.training.scale import find_gain
from torchrem.training.start import start
from torchrem.training.stream import EventStream
from torchrem.training.trainer import Trainer
from torchrem.training.validation import split

CPU = torch.device("cpu")
FORMULA = "pshift(AB-BA) + mlp(inertia() + pshift(AB-BY) + receiver(core), hidden=4)"
QUICK = {"steps": 3, "draws": 5, "chains": 1}


def weights(fit):
    return torch.cat([w.flatten() for n in fit._bound.networks for w in n.parameters()])


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal", "choice", "actor"])
def test_the_minibatches_of_head_and_tail_add_up_to_the_likelihood(likelihood, groups):
    tied = tuple(replace(s, time=s.time[np.minimum(np.arange(50) // 3 * 3, 49)]) for s in groups)
    data = replace(groups, sequences=tied)
    model = torchrem.Model("pshift(AB-BA) + inertia()", likelihood)
    bound = model._specification.bind(data)
    beta = torch.linspace(-0.5, 0.5, 3 * len(bound.layout.terms)).double().view(3, -1)
    head, tail = split(data, 0.2)
    assert (head.n_scored, tail.n_scored) == (3 * 42, 3 * 8)  # the 40th event is tied with two more
    streams = (EventStream(bound.networks, part, DesignOptions(), 30) for part in (head, tail))
    batches = [[part.rows for part in batch.factors] for stream in streams for batch in stream]
    assert len(batches) > 3
    total = sum(log_likelihood_of(bound.networks, batch, beta[None])[0] for batch in batches)
    torch.testing.assert_close(total, model.log_likelihood(data, beta))


def test_minibatch_elbos_average_to_the_whole_elbo(groups):
    bound = torchrem.Model(FORMULA)._specification.bind(groups)
    guide = guide_for(start(bound, groups, DesignOptions(), CPU), variational=True)
    module = TrainableModel(bound, groups, guide, DesignOptions(), 1.0)
    trainer = Trainer(module, TrainingOptions(), groups.n_events, Run(), Shard())
    trainer.load({name: value + 0.05 for name, value in trainer.values().items()})

    def mean_objective(size):
        batches = list(module.dataset(groups, size))
        found = []
        for batch in batches:
            with trainer.random.at(0).for_pyro():
                value = trainer.backward(batch, len(batches))
            found.append(torch.cat([value[None], *(p.grad.flatten() for p in module.parameters())]))
        return len(batches), torch.stack(found).mean(0)

    (one, whole), (five, parts) = mean_objective(1000), mean_objective(30)
    assert (one, five) == (1, 5)
    torch.testing.assert_close(parts, whole)


def test_training_stops_early_and_reports_its_curves(groups):
    seen = []

    def watch(progress):
        if progress.phase == "learning":
            seen.append((progress.done, progress.total, progress.look().health))

    options = {"patience": 2, "weight_sd": 10, "weight_learning_rate": 0.05}
    fit = torchrem.Model(FORMULA).fit(groups, "svi", callbacks=[watch], **options, **QUICK)
    best = fit.diagnostics["best_epoch"]
    curve = [health["heldout_deviance"] for *_, health in seen if "heldout_deviance" in health]
    assert len(curve) == best + 2 < 100
    assert min(curve) >= fit.diagnostics["heldout_deviance"] - 1e-4
    assert seen[-1][:2] == (fit.diagnostics["epochs"],) * 2
    assert set(seen[0][2]) == {"train_deviance", "heldout_deviance", "heldout_recall_at_5", "elbo"}
    assert 5 / 90 < seen[0][2]["heldout_recall_at_5"] < 1
    assert any("conditional on the learned" in warning for warning in fit.warnings)


def test_the_search_never_trains_on_the_tail(groups):
    def first_epoch(data):
        seen = []

        def watch(progress):
            seen.append(progress.look().health)
            raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            torchrem.Model("rank_curve(send)").fit(data, "map", callbacks=[watch])
        return seen[0]

    late = np.arange(50) >= 40
    other = [
        replace(s, sender=(s.sender + late) % 10, receiver=(s.receiver + late) % 10) for s in groups
    ]
    one, two = first_epoch(groups), first_epoch(replace(groups, sequences=tuple(other)))
    assert one["train_deviance"] == two["train_deviance"]
    assert one["heldout_deviance"] != two["heldout_deviance"]


class Linear(torchrem.Statistic):
    changes = "AB BA"

    def __init__(self, columns=1):
        super().__init__()
        self.layer = torch.nn.Linear(2, columns)

    def features(self, history, step, sender, receiver):
        counts = history.count(step, sender, receiver), history.count(step, receiver, sender)
        return torch.stack(counts, 1)

    def forward(self, features):
        return self.layer(features.log1p())


def test_the_seed_decides_the_fit_and_the_users_stream_stays(groups, registry):
    torchrem.register("linear")(Linear)

    def fitted(seed):
        model = torchrem.Model(f"{FORMULA} + linear()")
        torch.rand(1)
        stream = torch.get_rng_state()
        fit = model.fit(groups, "svi", seed=seed, epochs=1, validation=0, **QUICK)
        assert torch.equal(stream, torch.get_rng_state())
        return weights(fit)

    first = fitted(1)
    assert torch.equal(first, fitted(1))
    assert not torch.equal(first, fitted(2))


@pytest.mark.parametrize("stop", [1, 2])
def test_a_resumed_run_ends_where_an_unbroken_one_does(stop, groups, tmp_path):
    model, options = torchrem.Model(FORMULA), {"epochs": 2, **QUICK}
    whole, epochs = model.fit(groups, "svi", **options), []

    def interrupt(progress):
        if progress.done == stop:
            raise KeyboardInterrupt

    options["checkpoint"] = tmp_path / "state"
    with pytest.raises(KeyboardInterrupt):
        model.fit(groups, "svi", callbacks=[interrupt], **options)
    resumed = model.fit(groups, "svi", resume=True, callbacks=[epochs.append], **options)
    assert whole.diagnostics["epochs"] == 3
    assert [p.done for p in epochs if p.phase == "learning"] == list(range(stop + 1, 4))
    assert torch.equal(weights(resumed), weights(whole))


@pytest.mark.parametrize(
    ("term", "axis"),
    [
        ("mlp(inertia())", None),
        ("mlp(inertia(), columns=3)", 0),
        ("rank_curve(send)", None),
        ("latent()", None),
        ("embedding(core)", None),
        ("recurrent()", None),
        ("decay(inertia())", "fixed"),
    ],
)
def test_weights_that_only_scale_are_found(term, axis, groups):
    network = Terms.of(term).network(ORDINAL, groups, copy="all")
    history, step = network.history(groups), torch.arange(20, 50)
    features = network.statistics[0].features(history, step, step % 10, (step + 1) % 10)
    gain = find_gain(network.statistics[0], features.double().view(30, -1))
    assert ("fixed" if gain is None else gain.axis) == axis


@pytest.mark.parametrize("pooling", ["partial", "none", "complete"])
def test_a_freely_scaled_module_ends_with_a_mean_effect_near_one(pooling, groups):
    torch.manual_seed(0)
    module = Linear()
    module.label = "mine"
    module.layer.weight.data *= -50
    fit = torchrem.Model([module], pooling=pooling).fit(groups, "map", epochs=4, validation=0)
    effects = fit.summary().query("parameter == 'beta' and term == 'mine'")["estimate"]
    assert effects.mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("arguments", "dtype"),
    [
        ({"prior": "student_t", "controls": 10}, "float32"),
        ({"prior": "half_normal", "likelihood": "ordinal"}, "float64"),
        ({"rate": "recurrent(sender, hidden=2)", "pooling": "complete"}, "float32"),
        ({"prior": {"covariates": ["size"], "groups": "school"}}, "float64"),
    ],
)
def test_every_tensor_names_its_device(arguments, dtype, groups):
    sequences = [
        replace(s, covariates={"size": 9.0 * k, "school": "aab"[k]}) for k, s in enumerate(groups)
    ]
    data = replace(groups, sequences=tuple(sequences)).head(25)
    terms = "rank_curve(send) + decay(inertia()) + latent() + embedding(core) + mlp(inertia())"
    with torch.device("meta"):
        fit = torchrem.Model(terms, **arguments).fit(
            data, "svi", dtype=dtype, epochs=1, callbacks=[lambda p: p.look()], **QUICK
        )
    assert weights(fit).dtype == torch.float64 and weights(fit).isfinite().all()
    assert not any(module.training for n in fit._bound.networks for module in n.modules())
    assert np.isfinite(fit.log_score())


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("slice", {}, r"two steps.*trained\.freeze\(\)\.fit\(data, method='slice'\)"),
        ("map", {"weight_guide": "normal"}, "for method='svi'"),
        ("svi", {"epoch": 3}, "Did you mean 'epochs'"),
        ("map", {"steps": 3}, "no option 'steps'"),
        ("map", {"validation": 1}, "must be a share"),
        ("map", {"validation": 0.001}, "too short"),
        ("map", {"patience": 0}, "whole number"),
        ("map", {"weight_sd": -1}, "positive number"),
    ],
)
def test_bad_requests_are_explained(method, options, message, groups):
    with pytest.raises(ModelError, match=message):
        torchrem.Model(FORMULA).fit(groups, method, **options)

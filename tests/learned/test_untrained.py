"""A fit names each weight that training cannot reach, and no other."""

import warnings

import pytest
import torch
from torch import nn

import torchrem


class Faulty(torchrem.Statistic):
    changes = "AB"

    def __init__(self, fault):
        super().__init__()
        self.fault, self.cell, self.out = fault, nn.GRUCell(1, 2), nn.Linear(2, 1, bias=False)
        self.hidden = [nn.Linear(1, 1).double()] if fault == "listed" else []

    def features(self, history, step, sender, receiver):
        count = history.count(step, sender, receiver).double()[:, None]
        if self.fault == "twice":
            return count + self.cell(count)[:, :1]
        return self.cell(count) if self.fault == "features" else count

    def forward(self, features):
        for layer in self.hidden:
            features = layer(features)
        state = features if self.fault == "features" else self.cell(features)
        return self.out(state.detach() if self.fault == "detached" else state)


def about_weights(formula, data, **options):
    fit = torchrem.Model(formula, **options).fit(data, "map", epochs=2)
    return [text for text in fit.warnings if text.startswith("The weights")]


@pytest.mark.parametrize(
    ("fault", "name", "words"),
    [
        ("features", "'cell.weight_ih'", "used in features()"),
        ("twice", "'cell.weight_ih'", "used in features()"),
        ("detached", "'cell.bias_hh'", "got no gradient"),
        ("listed", "'hidden'", "plain list"),
    ],
)
def test_each_cause_is_named_with_its_weights(fault, name, words, groups):
    found = about_weights([Faulty(fault)], groups)
    assert any(name in text and words in text for text in found)
    assert not any("'out.weight'" in text for text in found)


def test_the_advice_stops_the_warning(groups):
    statistic = Faulty("features")
    with pytest.warns(torchrem.TorchremWarning, match="used in features"):
        torchrem.Model([statistic]).bind(groups)
    statistic.cell.requires_grad_(False)
    assert about_weights([statistic], groups) == []
    with warnings.catch_warnings(action="error", category=torchrem.TorchremWarning):
        torchrem.Model([statistic]).bind(groups)


@pytest.mark.parametrize("likelihood", ["temporal", "choice"])
def test_the_built_in_terms_are_all_trained(likelihood, groups):
    torch.manual_seed(0)
    terms = "rank_curve(send) + decay(inertia()) + latent() + embedding(core) + mlp(inertia())"
    assert about_weights(f"{terms} + recurrent() + network()", groups, likelihood=likelihood) == []

"""`Model.bind`, as PyTorch users take it into their own loops."""

import subprocess
import sys
from copy import deepcopy

import pytest
import torch
from torch.func import functional_call, grad, hessian, vmap
from torch.testing import assert_close

import torchrem
from tests.inference.cases import small
from torchrem import statistics as s
from torchrem.statistics.registry import STATISTICS

FIXED, LEARNED = "receiver(x) + pshift(AB-BA)", "receiver(x) + rank_curve(send) + decay(inertia())"
MODELS = {
    "temporal": {"formula": FIXED},
    "ordinal": {"formula": FIXED, "likelihood": "ordinal"},
    "actor": {"formula": FIXED, "rate": "sender(x)"},
    "controls": {"formula": FIXED, "controls": 3},
    "learned": {"formula": LEARNED},
    "learned ordinal": {"formula": LEARNED, "likelihood": "ordinal"},
}


@pytest.fixture(scope="module")
def data():
    return small(events=20, sequences=3)


@pytest.fixture(params=MODELS)
def bound(request, data):
    likelihood = torchrem.Model(**MODELS[request.param]).bind(data)
    size = 3 * len(likelihood.terms)
    return likelihood, torch.linspace(-1, 0.5, size, dtype=torch.float64).view(3, -1)


def test_torch_func_gives_the_derivatives_of_finite_differences(bound):
    likelihood, beta = bound

    def total(beta):
        return likelihood(beta).sum()

    step = 1e-5 * torch.linspace(1, -1, beta.numel(), dtype=beta.dtype).view_as(beta)
    slope = grad(total)
    assert_close((slope(beta) * step).sum() * 2, total(beta + step) - total(beta - step))
    curved = torch.tensordot(hessian(total)(beta), step, 2)
    assert_close(2 * curved, slope(beta + step) - slope(beta - step), rtol=1e-5, atol=1e-10)
    both = torch.stack([beta, beta / 2])
    assert_close(vmap(slope)(both), torch.stack([slope(one) for one in both]))


def test_a_copy_and_a_state_give_the_same_values_and_stand_alone(bound):
    likelihood, beta = bound
    before, copy = likelihood(beta), deepcopy(likelihood)
    with torch.no_grad():
        for weight in copy.parameters():
            weight += 0.3
    assert torch.equal(likelihood(beta), before)
    assert torch.equal(copy(beta), before) == (not list(copy.parameters()))
    likelihood.load_state_dict(copy.state_dict())
    assert torch.equal(likelihood(beta), copy(beta))


def test_it_moves_to_float32_and_back(bound):
    likelihood, beta = bound
    exact = likelihood(beta)
    rough = likelihood.to(torch.float32)(beta.float())
    assert rough.dtype == torch.float32
    assert_close(rough, exact.float(), rtol=1e-4, atol=0)
    assert_close(likelihood.double()(beta), exact, rtol=1e-7, atol=0)


def test_an_optimiser_finds_the_mle(data):
    model = torchrem.Model(FIXED, pooling="complete")
    likelihood, beta = model.bind(data), torch.zeros(3, requires_grad=True)
    optimiser = torch.optim.Adam([beta], 0.05)
    for _ in range(500):
        optimiser.zero_grad()
        (-likelihood(beta.expand(3, -1)).sum()).backward()
        optimiser.step()
    assert_close(beta.double(), model.fit(data, "mle").draws["beta"][0, 0, 0], atol=1e-3, rtol=0)


def test_the_weights_get_gradients_and_only_the_users_own_modules_are_shared(data):
    own = s.RankCurve("send")
    model = torchrem.Model(["decay(inertia())", own], "ordinal")
    first, second = model.bind(data), model.bind(data)
    assert first.network.statistics[1] is own is second.network.statistics[1]
    assert first.network.statistics[0] is not second.network.statistics[0]
    beta, weights = torch.full((3, 2), 0.5), dict(first.named_parameters())
    slopes = grad(lambda weights: functional_call(first, weights, beta).sum())(weights)
    first(beta).sum().backward()
    assert len(weights) == 2
    for name, weight in weights.items():
        assert weight.grad.any()
        assert_close(slopes[name], weight.grad)


def test_modules_compose_what_a_formula_does(data):
    assert {cls.__name__ for cls in STATISTICS.values() if "torchrem." in cls.__module__} <= set(
        s.__all__
    )
    parts = [s.Intercept(), s.Log1p(s.Inertia()), s.Product([s.Sender("x"), s.Shift("AB-BA")])]
    expected = (
        torchrem.Model("log1p(inertia()) + sender(x):pshift(AB-BA)").fit(data, "map").summary()
    )
    for formula in (parts, torchrem.IntensityNetwork(parts, "temporal", data)):
        assert torchrem.Model(formula).fit(data, "map").summary().equals(expected)


def test_draws_are_a_copy_and_callbacks_see_every_iteration(data, capsys):
    model, seen = torchrem.Model(FIXED), []
    fit = model.fit(data, chains=2, warmup=3, draws=5, callbacks=[seen.append, print])
    assert [progress.done for progress in seen] == list(range(1, 9))
    assert "Progress(phase='sampling', done=8, total=8)" in capsys.readouterr().out
    shapes = {name: tuple(value.shape) for name, value in fit.draws.items()}
    assert shapes == {"beta": (2, 5, 3, 3), "mu": (2, 5, 3), "sigma": (2, 5, 3)}
    fit.draws["mu"].zero_()
    assert fit.draws["mu"].all()
    with pytest.raises(torchrem.TorchremError, match="list of functions"):
        model.fit(data, callbacks=["print"])


UNTOUCHED = """
import warnings, torch
torch.distributions.Distribution.set_default_validate_args(False)

def settings():
    return (
        torch.distributions.Distribution._validate_args, torch.get_default_dtype(),
        torch.get_default_device(), torch.get_num_threads(), torch.is_grad_enabled(),
        torch.get_rng_state().tolist(),
    )

before = settings()
import torchrem
data = torchrem.scenarios.core_periphery(sequences=2, events=15).data
model = torchrem.Model("pshift(AB-BA)")
assert settings() == before
import pyro
of_pyro = pyro.settings.get()

def prior(terms, sequences):
    mu = pyro.sample("mu", pyro.distributions.Normal(torch.zeros(2), 2))
    return pyro.distributions.Normal(mu, 1).to_event(1)

warnings.simplefilter("ignore")
model.fit(data, "nuts", chains=1, warmup=1, draws=1)
torchrem.Model("pshift(AB-BA)", prior=prior).fit(data, "svi", steps=2, draws=2)
torchrem.Model("rank_curve(send)").fit(data, "svi", epochs=1, steps=1, draws=2)
assert settings() == before and pyro.settings.get() == of_pyro and not pyro.get_param_store().keys()
"""


def test_importing_and_fitting_leave_torch_and_pyro_as_they_were():
    subprocess.run([sys.executable, "-c", UNTOUCHED], check=True)

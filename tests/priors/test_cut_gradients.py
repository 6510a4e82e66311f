"""A prior function that cuts its own gradient is refused, and no sound one is."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.inference.cases import FORMULA, small
from tests.priors.functions import FUNCTIONS
from torchrem import Model, TorchremError, TorchremWarning
from torchrem.model import specification_of
from torchrem.priors.tracing.checks import inspect_function

DATA = small(sequences=4)


def prior_with(scale=torch.exp, mean=lambda mu: mu):
    def prior(terms, sequences):
        mu = pyro.sample("mu", dist.Normal(torch.zeros(len(terms)), 1).to_event(1))
        log_sd = pyro.sample("log_sd", dist.Normal(-1.0, 0.5))
        return dist.Normal(mean(mu), scale(log_sd)).to_event(1)

    return prior


def between_sites(terms, sequences):
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    mu = pyro.sample("mu", dist.Normal(torch.zeros(len(terms)), float(tau)).to_event(1))
    return dist.Normal(mu, 0.5).to_event(1)


def cut(function, dtype=torch.float64):
    layout = specification_of(Model(FORMULA, prior=function)).bind(DATA).layout
    return inspect_function(layout, DATA, dtype, torch.device("cpu")).cut


DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
CUT = [
    ("log_sd", prior_with(math.exp)),
    ("log_sd", prior_with(lambda x: torch.tensor([x]).exp())),
    ("log_sd", prior_with(lambda x: x.exp() + 0.2 * math.exp(x))),
    ("mu", prior_with(mean=lambda mu: torch.tensor(mu.tolist()))),
    ("mu", prior_with(mean=lambda mu: torch.cat([mu[:1], mu[1:2].detach(), mu[2:]]))),
    ("tau", between_sites),
]
SOUND = {
    **FUNCTIONS,
    "kink": prior_with(lambda x: (x + 1).abs() + 0.1),
    "steps": prior_with(lambda x: 0.5 if x > -1 else 0.1),
    "float32": prior_with(lambda x: x.float().exp().to(x.dtype)),
    "steep": prior_with(lambda x: (20 * (x + 1)).exp()),
}


@DTYPES
@pytest.mark.parametrize(("site", "function"), CUT)
def test_the_site_is_named(site, function, dtype):
    assert cut(function, dtype) == site


@DTYPES
@pytest.mark.parametrize("name", SOUND)
def test_a_sound_function_passes(name, dtype):
    assert cut(SOUND[name], dtype) is None


def test_whatever_follows_the_gradient_refuses_it():
    model = Model(FORMULA, prior=prior_with(math.exp))
    for call in (lambda x: model.fit(x, "svi"), lambda x: model.fit(x, "map"), model.module):
        with pytest.raises(TorchremError, match=r"gradient of its site 'log_sd'.*x\.exp\(\)"):
            call(DATA)


@pytest.mark.slow
def test_a_markov_chain_warns_and_is_still_right():
    right = Model(FORMULA, prior=prior_with()).fit(DATA, draws=500).draws["log_sd"]
    detached = prior_with(lambda x: x.detach().exp())
    with pytest.warns(TorchremWarning, match="mix slowly"):
        found = Model(FORMULA, prior=detached).fit(DATA, draws=500).draws["log_sd"]
    assert float(found.mean()) == pytest.approx(float(right.mean()), abs=0.25 * float(right.std()))
    assert float(found.std()) == pytest.approx(float(right.std()), rel=0.2)

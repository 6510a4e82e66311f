"""An iteration of mcmc gives one result, whether it runs plainly, is replayed or is compiled."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchrem
from tests.priors import functions
from torchrem.design import tiling
from torchrem.errors import ModelError
from torchrem.inference import compiled
from torchrem.inference.methods import mcmc
from torchrem.scenarios import classrooms

pytestmark = pytest.mark.filterwarnings("ignore")
FORMULA = "same(race) + recency(send) + pshift(AB-BA)"
PRIORS = {
    "default": None,
    "student": {"family": "student_t", "pooled": ["same(race)"]},
    "correlated": "correlated",
    "function": functions.paper,
}
SHORT = {"warmup": 12, "draws": 5}


@pytest.fixture(scope="module")
def rooms():
    return classrooms(rooms=4, events=40).data


@pytest.mark.skipif(compiled.library() is None, reason="the kernel was not built")
@pytest.mark.parametrize("prior", PRIORS)
def test_a_replay_gives_the_same_chains(rooms, monkeypatch, prior):
    model, replays, replay = torchrem.Model(FORMULA, prior=PRIORS[prior]), [], mcmc.Replay
    monkeypatch.setattr(mcmc, "Replay", lambda *x: replays.append(1) or replay(*x))
    monkeypatch.setattr(mcmc, "LEAST_REPLAYED", 0)
    found = model.fit(rooms, **SHORT).draws
    assert replays
    monkeypatch.setattr(mcmc, "MOST_REPLAYED", 0)
    assert_close(dict(found), dict(model.fit(rooms, **SHORT).draws), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("prior", "likelihood"),
    [
        ("default", "temporal"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in (("student", "ordinal"), ("correlated", "choice"), ("function", "temporal"))
        ),
    ],
)
def test_torch_compile_takes_an_iteration_as_one_graph(rooms, monkeypatch, prior, likelihood):
    graphs, compile_ = [], torch.compile

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    if likelihood == "choice":
        monkeypatch.setattr(tiling, "LEAST_ROWS", 0)
        monkeypatch.setattr(tiling, "LEAST_DISTINCT", 0)
    monkeypatch.setattr(
        torch, "compile", lambda *x, **options: compile_(*x, backend=backend, **options)
    )
    model = torchrem.Model(FORMULA, likelihood, prior=PRIORS[prior])
    found = model.fit(rooms, compile=True, **SHORT).draws
    assert len(graphs) == 1
    assert_close(dict(found), dict(model.fit(rooms, **SHORT).draws), rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_the_default_compiler_gives_the_same_chains(rooms):
    torch.compiler.reset()
    found, expected = (
        torchrem.Model(FORMULA).fit(rooms, compile=x, **SHORT) for x in (True, False)
    )
    assert_close(dict(found.draws), dict(expected.draws), rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_any_number_of_fits_can_be_compiled(rooms, monkeypatch):
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="eager"))
    model = torchrem.Model(FORMULA)
    with torch._dynamo.config.patch(cache_size_limit=1):
        fits = [model.fit(rooms, compile=True, chains=n, **SHORT) for n in (2, 3)]
    assert [len(fit.draws["mu"]) for fit in fits] == [2, 3]


def test_what_cannot_be_compiled_is_refused(rooms):
    with pytest.raises(ModelError, match="does not serve random effects without columns"):
        torchrem.Model("pshift(AB-BA) + heterogeneity()").fit(rooms, compile=True)


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view and function.__name__ != "_nnz.default"
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(("prior", "most"), [("default", 500), ("correlated", 800)])
def test_an_iteration_of_two_steps_has_few_operations(rooms, monkeypatch, prior, most):
    step, counter = mcmc.Mcmc.step, Operations()

    def counted(*given):
        with counter:
            return step(*given)

    monkeypatch.setattr(compiled, "library", lambda: None)
    monkeypatch.setattr(mcmc.Mcmc, "step", counted)
    torchrem.Model(FORMULA, prior=PRIORS[prior]).fit(rooms, warmup=0, draws=1)
    assert 100 < counter.count < most

"""What can be shown about CUDA without a GPU, and the tests that wait for one."""

import runpy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pandas.testing import assert_frame_equal
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchrem
from tests.priors import functions
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions
from torchrem.errors import ModelError
from torchrem.fitting.device import design_size
from torchrem.simulation.scenarios import classrooms
from torchrem.training.trainer import Trainer

pretend = SimpleNamespace(**runpy.run_path(str(Path(__file__).parent / "distributed/pretend.py")))
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")

FORMULA = "same(race) + dyad(seating) + recency(send) + pshift(AB-BA)"
LEARNED = (
    "embedding(race, female) + latent() + rank_curve(send) + decay(inertia()) + "
    "mlp(pshift(AB-BA) + indegree(receiver), hidden=3) + recurrent(length=2, hidden=2)"
)
CURVES = (
    "varying(1,pieces=2,period=9) + smooth(inertia()) + mix(teacher) + sender(race,random=true)"
)
PAIRS = "pshift(AB-BA) + heterogeneity() + receiver(actor,random=true,shared=true)"
RICH = {"family": "student_t", "groups": "school", "covariates": ["size"], "pooled": ["same(race)"]}
QUICK = {"chains": 2, "warmup": 2, "draws": 4}
# Each method once, and between them every likelihood and kind of prior.
CASES = {
    "mcmc": ({"prior": RICH}, {"warmup": 40, "dtype": "float32"}),
    "nuts": ({"likelihood": "ordinal"}, {"chains": 1, "max_tree_depth": 2}),
    "hmc": ({"likelihood": "choice", "pooling": "none"}, {"chains": 1}),
    "svi": ({"rate": "sender(teacher)", "prior": "half_normal"}, {"steps": 3}),
    "map": ({"prior": RICH, "controls": 10}, {}),
    "mle": ({"pooling": "complete"}, {}),
    "slice": ({"likelihood": "ordinal", "controls": 10}, {}),
    "tempering": ({}, {}),
    "function": ({"prior": functions.paper, "pooling": "complete"}, {"method": "map"}),
    "correlated": ({"prior": "correlated"}, {"method": "mcmc"}),
    "curves": ({"formula": CURVES}, {"method": "mcmc"}),
    "curves by map": ({"formula": CURVES}, {"method": "map"}),
    "pairs": ({"formula": PAIRS, "likelihood": "choice"}, {"method": "mcmc"}),
    "pairs by map": (
        {"formula": PAIRS, "prior": {"groups": ["school", "size"]}},
        {"method": "map"},
    ),
    "learned": ({"formula": LEARNED}, {"method": "svi", "epochs": 1, "steps": 1}),
}
ON_THE_HOST = [pytest.param(x, marks=[pytest.mark.slow] * (x == "correlated")) for x in CASES]


@pytest.fixture(scope="module")
def rooms():
    data = classrooms(rooms=3, events=25).data
    covariates = ({"size": k - 1.0, "school": "ab"[k % 2]} for k in range(3))
    sequences = (replace(s, covariates=c) for s, c in zip(data, covariates, strict=True))
    return replace(data, sequences=tuple(sequences))


@pytest.fixture
def gpu(monkeypatch):
    """Every fit goes to the pretend GPU, within `with gpu:`."""
    monkeypatch.setattr("torchrem.model.resolve_device", lambda _: pretend.DEVICE)
    return pretend.PretendDevice()


def fit(data, case, device="cpu", **settings):
    arguments, options = CASES[case]
    model = torchrem.Model(**{"formula": FORMULA} | arguments)
    return model.fit(data, device=device, **{"method": case} | QUICK | options | settings)


def use(fitted, path):
    fitted.save(path)
    loaded = torchrem.load(path)
    simulated = loaded.simulate(events=3, seed=1)
    figures = [loaded.recall(), loaded.log_score(), loaded.criteria()]
    return loaded.summary(), loaded.predict(top=2), [*figures, [list(s.sender) for s in simulated]]


def assert_same_use(a, b):
    assert_frame_equal(a[0], b[0])
    assert_frame_equal(a[1], b[1])
    assert a[2] == b[2]


@pytest.mark.parametrize("method", ON_THE_HOST)
def test_no_tensor_is_made_without_a_device(rooms, tmp_path, method):
    """Such a tensor would be on `meta`, which holds no numbers."""
    with torch.device("meta"):
        found = use(fit(rooms, method), tmp_path / "a.fit")
    assert_same_use(found, use(fit(rooms, method), tmp_path / "b.fit"))


def test_no_answer_makes_a_tensor_without_a_device(rooms):
    def answers():
        fitted = fit(rooms, "curves by map")
        torchrem.plots.curves(fitted)
        tables = fitted.ranking(), fitted.score_tests("otp()"), fitted.covariance()
        tables += fitted.update(rooms, draws=4).summary(), fitted.contrast({fitted.terms[0]: 1})
        return [*map(str, tables), fitted.log_score(using="online")]

    with torch.device("meta"):
        found = answers()
    assert found == answers()


@pytest.mark.parametrize("method", ON_THE_HOST)
def test_no_method_mixes_the_host_with_the_device(rooms, gpu, method):
    with gpu:
        estimate = fit(rooms, method, callbacks=[lambda progress: progress.look()])._estimate
    assert {"to", "cpu"} <= set(gpu.transfers)
    assert not any(map(pretend.on_device, tree_leaves(vars(estimate))))


def test_the_pretend_device_behaves_like_one(gpu):
    with gpu:
        there, here = torch.ones(2, device=pretend.DEVICE) * 2, torch.ones(2)
        assert (there.device, here.to(there).device) == (pretend.DEVICE,) * 2
        for mistake in (lambda: there + here, lambda: here[there.long() - 1], there.numpy):
            with pytest.raises((RuntimeError, TypeError), match="device"):
                mistake()
        gpu.transfers.clear()
        float(there.sum()), float(here.sum()), there[there > 0], (there.cpu() + here).numpy()
    assert gpu.transfers[:3] == ["__float__", "__getitem__", "cpu"]


@pytest.mark.parametrize("resumed", [False, True], ids=["unbroken", "resumed"])
@pytest.mark.parametrize("likelihood", ["temporal", "ordinal"])
@pytest.mark.slow
def test_mcmc_copies_nothing_after_warm_up(rooms, gpu, tmp_path, likelihood, resumed):
    model, counts = torchrem.Model(FORMULA, likelihood, prior=RICH), {}

    def interrupt(progress):
        if progress.done == 10:
            raise KeyboardInterrupt

    def count(progress):
        counts[progress.done] = len(gpu.transfers)

    settings = {"warmup": 10, "draws": 12, "checkpoint": tmp_path, "checkpoint_seconds": 1e9}
    with gpu:
        if resumed:
            with pytest.raises(KeyboardInterrupt):
                model.fit(rooms, callbacks=[interrupt], **settings)
        model.fit(rooms, resume=resumed, callbacks=[count], **settings)
    assert min(counts) == (11 if resumed else 1)
    assert gpu.transfers[counts[max(10, min(counts))] : counts[22]] == []
    assert resumed or counts[10] > counts[9]  # warm-up does read its step sizes


class SparseOperations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if any(getattr(x, "layout", None) == torch.sparse_csr for x in tree_leaves(args)):
            self.names.add(function.name().removeprefix("aten::"))
        return function(*args, **kwargs or {})


def test_the_sparse_operations_are_those_checked_for_cuda(rooms):
    """A new one must be looked up in PyTorch's CUDA support, and named in docs/scaling.md."""
    with SparseOperations() as seen:
        for method in ("svi", "slice"):
            fit(rooms, method, dtype="float32")
    checked = {
        "addmm.out",
        "addmv.out",
        "_to_copy",
        "_nnz",
        "crow_indices",
        "col_indices",
        "values",
    }
    assert {"addmm.out", "addmv.out", "_to_copy"} <= seen.names <= checked


def test_float32_gives_the_same_posterior(rooms):
    model = torchrem.Model(FORMULA)
    double, single = (
        model.fit(rooms, warmup=20, draws=40, dtype=dtype) for dtype in ("float64", torch.float32)
    )
    # With one seed the chains stay together, so this is far within Monte Carlo error.
    difference = (single.summary().estimate - double.summary().estimate) / double.summary().sd
    assert 0 < difference.abs().max() < 0.1
    draws = single._estimate.parameters["beta"]
    exact = model.log_likelihood(rooms, draws).sum(-1)
    assert draws.dtype == torch.float64
    assert 1e-9 < (single._estimate.stats["log_likelihood"] - exact).abs().max() < 1e-3


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_cuda_is_never_a_fallback(rooms):
    with pytest.raises(ModelError, match="no such CUDA device"):
        fit(rooms, "map", "cuda")


@pytest.mark.cuda
@needs_cuda
@pytest.mark.parametrize("likelihood", ["temporal", "ordinal", "choice"])
def test_cuda_likelihood_and_gradient(rooms, likelihood):
    model, found = torchrem.Model(FORMULA, likelihood), []
    shape = (3, len(rooms), len(model.terms(rooms)))
    start = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    for device in ("cpu", "cuda"):
        beta = start.to(device).requires_grad_()
        value = model.log_likelihood(rooms, beta)
        assert value.device.type == device
        found.append((value.cpu(), torch.autograd.grad(value.sum(), beta)[0].cpu()))
    torch.testing.assert_close(*found)


@pytest.mark.cuda
@needs_cuda
def test_cuda_training_scores_like_the_cpu(rooms, tmp_path):
    fit(rooms, "learned", "cuda", epochs=20, steps=100).save(tmp_path / "a.fit")
    cpu = fit(rooms, "learned", epochs=20, steps=100)
    assert torchrem.load(tmp_path / "a.fit").log_score() == pytest.approx(cpu.log_score(), abs=0.3)


@pytest.mark.cuda
@needs_cuda
@pytest.mark.parametrize("method", [name for name in CASES if name != "learned"])
def test_cuda_fit_equals_the_cpu_and_loads_there(rooms, tmp_path, method):
    long = {"chains": 4, "warmup": 100, "draws": 400} | ({"steps": 300} if method == "svi" else {})
    cpu = fit(rooms, method, **long).summary()
    gpu = use(fit(rooms, method, "cuda", **long), tmp_path / "a.fit")[0]
    if method in ("map", "mle"):
        np.testing.assert_allclose(gpu.estimate, cpu.estimate, atol=1e-5)
    else:
        error = cpu.sd * np.sqrt(1 / cpu.ess_bulk + 1 / gpu.ess_bulk).fillna(0.06)
        assert ((gpu.estimate - cpu.estimate).abs() / error).max() < 5


@pytest.mark.cuda
@needs_cuda
def test_cuda_mcmc_never_waits_after_warm_up(rooms):
    def watch(progress):
        torch.cuda.set_sync_debug_mode("error" if 41 <= progress.done < progress.total else 0)

    try:
        fit(rooms, "mcmc", "cuda", callbacks=[watch])
    finally:
        torch.cuda.set_sync_debug_mode(0)


class Reads(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += torch.Tag.data_dependent_output in function.tags
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(
    ("formula", "likelihood", "method"),
    [
        (f"{LEARNED} + log1p(decay(reciprocity())) + smooth(inertia())", "temporal", "svi"),
        ("pshift(AB-BA) + memory(size=2)", "ordinal", "map"),
        ("network()", "choice", "map"),
    ],
)
def test_a_training_step_reads_nothing_back(rooms, gpu, monkeypatch, formula, likelihood, method):
    """The first epoch builds the minibatches. A memory's indices are sent to the device."""
    epoch, reads, transfers = Trainer.epoch, Reads(), []

    def counted(self, streams, number, pace):
        if not number:
            return epoch(self, streams, number, pace)
        before = len(gpu.transfers)
        with reads:
            found = epoch(self, streams, number, pace)
        transfers.append(set(gpu.transfers[before:]))
        return found

    monkeypatch.setattr(Trainer, "epoch", counted)
    options = {"epochs": 2, "validation": 0.0} | ({"steps": 1} if method == "svi" else {})
    with gpu:
        torchrem.Model(formula, likelihood).fit(rooms, method, device="cpu", **options)
    assert transfers == [{"to"} if "memory" in formula else set()] and reads.count == 0
    with reads:
        float(torch.ones(()))
    assert reads.count == 1


@pytest.mark.parametrize("large", [False, True])
def test_auto_takes_a_gpu_only_for_a_large_design(rooms, monkeypatch, capsys, large):
    asked = []

    def resolve(name):
        asked.append(name)
        return torch.device("cuda" if name == "auto" else "cpu")

    monkeypatch.setattr("torchrem.model.resolve_device", resolve)
    if large:
        monkeypatch.setattr("torchrem.fitting.device.WORTH_A_GPU", 100)
    reason = fit(rooms, "mle", "auto", progress=True).diagnostics["device_reason"]
    assert asked == ["auto", "cuda" if large else "cpu"]
    assert f"took the {'GPU' if large else 'CPU'}" in reason and reason in capsys.readouterr().err


def test_the_size_of_a_design_is_estimated_within_a_factor_of_five():
    scenario = classrooms(rooms=12)
    for formula, likelihood in ((scenario.formula, None), ("inertia(half_life=9)", "choice")):
        networks = torchrem.Model(formula, likelihood)._specification.bind(scenario.data).networks
        given = networks, scenario.data, DesignOptions()
        assert 0.2 < design_size(*given) / Design.build(*given).entries < 5

"""Two real processes on loopback."""

import json
import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pandas.testing import assert_frame_equal

import torchrem
from torchrem.errors import FitFileError, ModelError
from torchrem.inference.runtime.distributed import balance, local_device

WORKER = Path(__file__).with_name("worker.py")
worker = SimpleNamespace(**runpy.run_path(str(WORKER)))
pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not torch.distributed.is_available(),
    reason="needs torch.distributed and Linux's loopback interface",
)
ENVIRONMENT = {
    **os.environ,
    "PYTHONPATH": str(Path(torchrem.__file__).parents[1]),
    "OMP_NUM_THREADS": "1",
    "GLOO_SOCKET_IFNAME": "lo",
}


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return str(listener.getsockname()[1])


def finish(commands):
    """Each (command, variables)'s exit status and standard error. A hang fails the test."""
    processes = [
        subprocess.Popen(command, env=ENVIRONMENT | extra, stderr=subprocess.PIPE, text=True)
        for command, extra in commands
    ]
    try:
        return [(p.communicate(timeout=300)[1], p.returncode)[::-1] for p in processes]
    finally:
        for process in processes:
            process.terminate()
            process.wait()


def torchrun(job, folder):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    return finish([([*launcher, *address, WORKER, job, folder], {})])


def unsupervised(job, folder):
    """Without torchrun, which would end the other rank by itself."""
    common = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    command = [sys.executable, WORKER, job, folder]
    return finish([(command, common | {"RANK": str(rank)}) for rank in range(2)])


def seen(job, folder, results):
    paths = [folder / f"{job}{rank}.json" for rank in range(2)]
    assert all(path.exists() for path in paths), "\n".join(errors for _, errors in results)
    return [json.loads(path.read_text()) for path in paths]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ranks")


@pytest.fixture(scope="module")
def job(folder):
    """Many fits, as starting a process is slow. A rank is killed in the last."""
    return unsupervised("together", folder)


@pytest.fixture(scope="module")
def ranks(job, folder):
    return seen("together", folder, job)


@pytest.fixture(scope="module")
def data():
    return worker.make_data()


def test_mcmc_equals_one_process_within_monte_carlo_error(ranks, folder, data):
    assert [rank["mcmc"] for rank in ranks] == ["Fit", "NoneType"]
    fits = torchrem.load(folder / "mcmc.fit"), worker.make_model().fit(data, seed=1, **worker.LONG)
    two, one = (fit.summary() for fit in fits)
    assert_frame_equal(two.iloc[:, :3], one.iloc[:, :3])
    error = np.sqrt(one.sd**2 / one.ess_bulk + two.sd**2 / two.ess_bulk)
    assert ((two.estimate - one.estimate).abs() / error).max() < 4.5
    assert (error / one.sd).max() < 0.2
    noise = np.sqrt(1 / one.ess_bulk.clip(upper=400) + 1 / two.ess_bulk.clip(upper=400))
    assert (np.log(two.sd / one.sd).abs() / noise).max() < 3.5
    assert fits[0].criteria() == pytest.approx(fits[1].criteria(), abs=2)
    assert fits[0].diagnostics["processes"] == 2


@pytest.mark.parametrize("name", ["svi", "none", "complete", *worker.TRACED])
def test_svi_and_other_poolings_equal_one_process(ranks, folder, data, name):
    if name == "svi":
        alone = worker.make_model().fit(data, **worker.SHORT | worker.SVI)
    elif name in worker.TRACED:
        model = torchrem.Model(worker.FORMULA, "ordinal", prior=worker.TRACED[name])
        alone = model.fit(data, warmup=40, draws=300, seed=1)
    else:
        alone = torchrem.Model(worker.FORMULA, "ordinal", name).fit(
            data, chains=8, warmup=20, draws=60
        )
    shared = torchrem.load(folder / f"{name}.fit")
    two, one = shared.summary(), alone.summary()
    assert ((two.estimate - one.estimate).abs() / one.sd).max() < 0.4
    assert np.log(two.sd / one.sd).abs().max() < 0.35
    if name == "svi":
        assert shared.diagnostics["elbo"] == pytest.approx(alone.diagnostics["elbo"], abs=2)


def test_each_rank_builds_its_part_and_exchanges_the_population_alone(ranks, folder, data):
    first, second = (rank["built"] for rank in ranks)
    assert sorted(first + second) == sorted(data.labels)
    assert abs(data.select(first).n_events - data.select(second).n_events) <= 40
    parameters = torchrem.load(folder / "mcmc.fit")._estimate.parameters
    population = sum(value[0, 0].numel() for name, value in parameters.items() if name != "beta")
    assert max(ranks[0]["exchanged"]) == worker.LONG["chains"] * (population + 1)


def test_the_exchanges_threads_give_way_and_the_callers_is_left_as_it_was(ranks):
    before, during, others = ranks[0]["policies"]
    assert during == before
    assert (os.SCHED_BATCH if before == os.SCHED_OTHER else before) in others


def test_rank_0_sees_all_sequences(ranks, folder, data):
    assert [rank["callbacks"] for rank in ranks] == [list(range(10, 261, 10)), []]
    fit, (deviance, beta) = torchrem.load(folder / "mcmc.fit"), ranks[0]["snapshot"]
    draws = fit._estimate.parameters["beta"]

    def log_likelihood(beta):
        return float(worker.make_model().log_likelihood(data, beta).sum(-1).mean())

    np.testing.assert_allclose(beta, draws[:, -1].mean(0), atol=1e-12)
    assert deviance == pytest.approx(-2 * log_likelihood(draws[:, -1]))
    assert fit.criteria()["log_likelihood"] == pytest.approx(log_likelihood(draws.mean((0, 1))))


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("nuts", "ModelError: method=nuts runs in one", "ModelError: method=nuts runs in one"),
        ("learned", "ModelError: mcmc cannot train", "ModelError: mcmc cannot train"),
        ("too few", "ModelError: 2 processes cannot", "ModelError: 2 processes cannot"),
        ("one's setting", "ModelError: Process 1 of 2 stopped: draws must", "ModelError: draws"),
        (
            "one's memory",
            "ModelError: Process 1 of 2 stopped: The design",
            "ModelError: The design",
        ),
        ("other data", "ModelError: The processes were", "ModelError: The processes were"),
        ("callback", "OSError: no room", "TorchremError: Process 0 of 2 stopped: OSError"),
        ("drift", "TorchremError: The processes no", "TorchremError: The processes no"),
        ("mid-step", "TorchremError: Lost contact", "TypeError"),
    ],
)
def test_an_error_reaches_every_rank(ranks, name, first, second):
    assert ranks[0][name].startswith(first)
    assert ranks[1][name].startswith(second)


def test_the_ranks_train_as_one_process_does(ranks, folder, data):
    alone = torchrem.Model(worker.LEARNED).fit(data, **worker.TRAINING | {"batch_size": 200})
    untrained = torchrem.Model(worker.LEARNED).fit(data, "map", epochs=1, weight_sd=1e-6)
    together = torchrem.load(folder / "trained.fit")
    gain = alone.log_score() - untrained.log_score()
    assert together.log_score() == pytest.approx(alone.log_score(), abs=gain / 3)


def test_distributed_data_parallel_shares_the_events_and_keeps_one_module(ranks, data):
    (events, weights), (others, theirs) = (rank["own loop"] for rank in ranks)
    assert sorted(events + others) == list(range(data.n_events))
    assert min(len(events), len(others)) > data.n_events / 3
    assert weights == theirs and weights[0] != 0


def test_control_c_on_one_rank_keeps_the_draws_of_all(ranks, folder):
    part, whole = (torchrem.load(folder / f"{name}.fit") for name in ("interrupted", "unbroken"))
    assert part.diagnostics["interrupted"]
    assert torch.equal(
        part._estimate.parameters["beta"], whole._estimate.parameters["beta"][:, :20]
    )


def test_a_killed_rank_ends_the_job_and_it_resumes(job, folder, data):
    (status, errors), (killed, _) = job
    assert (status, killed) == (1, -9)
    assert "Lost contact" in errors
    kept = {name: sorted(p.stem for p in (folder / name).iterdir()) for name in ("killed", "full")}
    assert kept == {
        "killed": ["sampling-2-rank0", "sampling-2-rank1", "sampling-3-rank0"],
        "full": ["sampling-1-rank0", "sampling-1-rank1"],
    }
    with pytest.raises(FitFileError, match="processes was 2, and is 1"):
        worker.make_model().fit(data, checkpoint=folder / "killed", resume=True, **worker.SHORT)

    results = torchrun("resumed", folder)
    first, _ = seen("resumed", folder, results)
    assert results[0][0] == 0
    assert (first["killed steps"], first["full steps"]) == ([30, 40, 50], [20, 30, 40, 50])
    whole = torchrem.load(folder / "unbroken.fit").summary()
    for name in kept:
        assert_frame_equal(torchrem.load(folder / f"{name}.fit").summary(), whole, check_exact=True)


def test_one_process_needs_no_launcher(data, monkeypatch):
    monkeypatch.delenv("WORLD_SIZE", raising=False)
    assert isinstance(worker.make_model().fit(data, "map", distributed=True), torchrem.Fit)
    monkeypatch.setenv("WORLD_SIZE", "2")
    for name in ("RANK", "MASTER_ADDR", "MASTER_PORT"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(ModelError, match="Start them with torchrun"):
        worker.make_model().fit(data, distributed=True)


def test_parts_are_balanced():
    costs = np.random.default_rng(0).lognormal(size=200)
    parts = balance(costs.tolist(), 7)
    assert sorted(item for part in parts for item in part) == list(range(200))
    loads = [costs[part].sum() for part in parts]
    assert max(loads) < 1.01 * min(loads)
    assert all(balance([5, 0, 0], 3))


def test_each_rank_takes_its_own_gpu(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    names = [local_device(name) for name in ("auto", "cuda", "cuda:1", "cpu")]
    assert names == ["cuda:3", "cuda:3", "cuda:1", "cpu"]

"""Signals, caps on memory, a read-only home, and paths as Windows writes them."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins import base_plugin
from tensorboard.plugins.hparams import backend_context

import torchrem
from torchrem import memory
from torchrem.commands.config.overrides import prepare
from torchrem.design import sparse
from torchrem.errors import ModelError
from torchrem.inference.runtime import distributed
from torchrem.reporting.tensorboard import Board, Monitor

RUN = "fit data.rooms=2 data.events=30 inference.warmup=10 inference.draws=20 inference.chains=2"


@pytest.fixture(scope="module")
def data():
    return torchrem.scenarios.core_periphery(sequences=2, events=40).data


def signalling(monkeypatch, number, done=15):
    def send(_, progress):
        if progress.done == done and progress.phase in ("warm-up", "sampling"):
            signal.raise_signal(number)

    monkeypatch.setattr(Monitor, "__call__", send)


@pytest.mark.parametrize("done", [5, 15])
def test_sigterm_leaves_a_run_that_resumes_exactly(command, no_figures, monkeypatch, done):
    command(f"{RUN} out=whole")
    with monkeypatch.context() as patch:
        signalling(patch, signal.SIGTERM, done)
        assert "resume=true" in command(f"{RUN} out=run", status=143).err
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert "Resuming from the checkpoint" in command(f"{RUN} out=run resume=true").out
    assert Path("run/summary.csv").read_text() == Path("whole/summary.csv").read_text()


def test_sigterm_ends_a_program_once_its_checkpoint_is_written(data, tmp_path):
    def send(progress):
        if progress.done == 15:
            signal.raise_signal(signal.SIGTERM)

    model, seen = torchrem.Model("inertia()"), []
    settings = {"warmup": 10, "draws": 20, "checkpoint": tmp_path}
    with pytest.raises(SystemExit, match="143"):
        model.fit(data, callbacks=[send], **settings)
    model.fit(data, resume=True, callbacks=[seen.append], **settings)
    assert seen[0].done == 16


@pytest.mark.slow
def test_a_timeout_under_submitit_resumes_and_at_last_ends_plainly(command):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    line = f"{RUN} inference.warmup=10000000 -m hydra/launcher=submitit_local out=sweep"
    said = command(line, "hydra.launcher.timeout_min=1", status=2).err
    assert "resume=true out=sweep" in said and list(Path("sweep/0/checkpoint").iterdir())
    (log,) = Path("sweep/.submitit").glob("*/*log.out")  # it was queued again twice
    assert log.read_text().count("Resuming from the checkpoint") >= 2


@pytest.mark.parametrize("option", [{"draws": 10**12}, {"chains": 10**9, "draws": 1}])
def test_draws_that_no_memory_holds_are_refused(data, option):
    with pytest.raises(ModelError, match=r"would take about .* Take fewer draws or chains"):
        torchrem.Model("inertia()").fit(data, **option)


@pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")
@pytest.mark.parametrize(
    ("line", "folder", "cap", "stat"),
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_containers_cap_counts(line, folder, cap, stat, tmp_path, monkeypatch):
    (tmp_path / folder).mkdir(parents=True)
    (tmp_path / folder / cap).write_text("1200000\n")
    (tmp_path / folder / "memory.stat").write_text(f"{stat} 1000000\nfile 1500000\n")
    (tmp_path / "own").write_text(f"2:cpu:/\n{line}\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    assert memory.available() == 2e5
    monkeypatch.setattr(memory, "SMALL", 0)
    rooms = torchrem.scenarios.classrooms(rooms=8).data
    with pytest.raises(ModelError, match=r"available memory .* controls=20"):
        torchrem.Model("recency(send) + inertia()").fit(rooms, "map")


@pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")
def test_ulimit_counts():
    script = (
        "import resource; from torchrem import memory; "
        "resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9)); print(memory.available())"
    )
    assert 5e8 < float(subprocess.check_output([sys.executable, "-c", script])) < 1e9


def test_a_failed_allocation_is_explained(data):
    with pytest.raises(ModelError, match="memory ran out"):
        torchrem.Model("inertia()").fit(data, callbacks=[lambda _: torch.empty(10**15)])


def test_a_failed_rank_does_not_wait_to_leave_its_group(monkeypatch):
    release, dropped = threading.Event(), []
    monkeypatch.setattr(distributed, "PATIENCE", 0.01)
    monkeypatch.setattr(distributed.atexit, "unregister", dropped.append)
    monkeypatch.setattr(distributed.dist, "destroy_process_group", lambda _: release.wait(30))
    distributed._abandon(distributed.Ranks(None))
    release.set()
    assert dropped == [distributed._leave]


@pytest.mark.parametrize("columns", [1, 3])
def test_a_product_starts_from_zeros_where_torch_reads_them(columns, monkeypatch):
    def reading(start, matrix, dense, beta, out):
        return beta * start + matrix.to_dense() @ dense

    monkeypatch.setattr(sparse, "_SKIPS_OUT", False)
    monkeypatch.setattr(torch.Tensor, "new_empty", lambda _, *size: torch.full(size, torch.nan))
    for name in ("addmm", "addmv"):
        monkeypatch.setattr(torch, name, reading)
    dense = torch.rand(2, columns)
    assert sparse.multiply(torch.eye(2).to_sparse(), dense).equal(dense)


def test_arviz_is_imported_without_a_cache_folder(tmp_path):
    (tmp_path / "file").touch()  # under which nobody can make a folder
    script = "from torchrem.evaluation.posterior.inference_data import arviz; print(arviz().ess)"
    settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "file" / "cache")}
    assert b"ess" in subprocess.check_output([sys.executable, "-c", script], env=settings)


def test_hparams_has_the_columns_of_every_run(tmp_path):
    for name in ("a", "b"):
        with Board(tmp_path / name) as board:
            board.hyperparameters({name: 1}, {name: 0.5})
    runs = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(tmp_path))
    provider = data_provider.MultiplexerDataProvider(runs.Reload(), str(tmp_path))
    tab, request = (
        backend_context.Context(base_plugin.TBContext(data_provider=provider)),
        RequestContext(),
    )
    found = tab.experiment_from_metadata(
        request,
        "",
        True,
        tab.hparams_metadata(request, ""),
        tab.hparams_from_data_provider(request, "", None),
    )
    assert {column.name for column in found.hparam_infos} == {"a", "b"}
    assert {column.name.tag for column in found.metric_infos} == {"final/a", "final/b"}


@pytest.mark.parametrize("path", [r"\\server\share\talk.csv", r"\\?\C:\a.csv", r"C:\(old)\a b.csv"])
def test_windows_paths_reach_the_config_whole(path):
    overrides = prepare("fit", [f"data.events={path}", f"data.dyads=[{path}]", f"out={path}"])
    parsed = OverridesParser.create().parse_overrides(overrides)
    assert [one.value() for one in parsed] == [path, [path], path]

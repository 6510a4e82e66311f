"""Known half-lives, rank curves and blocks are found again, on the benchmark's simulated data."""

import runpy
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[2] / "scripts" / "benchmarks"


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return runpy.run_path(str(BENCHMARKS / "learned.py"))


@pytest.mark.slow
def test_a_half_life(benchmark):
    result = benchmark["half_life"](seed=0, groups=200)  # whose estimate has an sd of about 5%
    assert result["found"] == pytest.approx(result["true"], rel=0.25)


@pytest.mark.slow
def test_a_rank_curve(benchmark):
    result = benchmark["rank_curve"](seed=0, groups=80)  # each weight has an sd of about 0.05
    assert result["found"] == pytest.approx(result["true"], abs=0.25)


@pytest.mark.slow
def test_planted_blocks(benchmark):
    result = benchmark["blocks"](seed=0)
    assert result["auc"] > 0.98
    assert result["gap"] == pytest.approx(result["true_gap"], abs=0.25)


@pytest.mark.slow
def test_the_neural_model_helps_small_groups(benchmark):
    result = benchmark["small_groups"](seed=0, truth="fading")
    assert result["neural"]["log_score"] > result["linear"]["log_score"] + 0.02

"""The work around a fit, in units of a fit: checks, loo, a target ESS, and `torchrem check`."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from common import Result, apart, main, peak_gb, shipped

import torchrem

UCI = Path(os.environ.get("TORCHREM_DATA", ""), "STG", "ml_uci.csv")
FIVE_TERMS = (
    "log1p(inertia()) + log1p(reciprocity()) + log1p(indegree(receiver)) + recency(send) "
    "+ recency(receive)"
)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    found = work()
    return time.perf_counter() - began, found


def films(device: str) -> Result:
    data, model = torchrem.datasets.films(), torchrem.Model(**shipped("conversation"))
    turns = []
    for _ in range(3):
        seconds, fit = timed(lambda: model.fit(data, device=device))
        turns.append((seconds, timed(fit.loo)[0]))
    one, loo = map(statistics.median, zip(*turns, strict=True))
    checks = timed(fit.predictive_checks)[0]
    short, stopped = timed(lambda: model.fit(data, target_ess=1000, device=device))
    return {
        "fit_seconds": one,
        "loo_in_fits": loo / one,
        "predictive_checks_in_fits": checks / one,
        "target_ess_in_fits": short / one,
        "target_ess_reached": float(stopped.summary()["ess_bulk"].min()),
        "peak_gb": peak_gb(),
    }


def network(device: str) -> Result:
    if not UCI.is_file():
        return {"absent": "STG/ml_uci.csv is not under TORCHREM_DATA"}
    names = {"ts": "time", "u": "sender", "i": "receiver"}
    data = torchrem.read_events(pd.read_csv(UCI)[list(names)].rename(columns=names))
    model = torchrem.Model(FIVE_TERMS, "choice", controls=20)
    mle = timed(lambda: model.fit(data, "mle", device=device))[0]
    seconds, fit = timed(lambda: model.fit(data, device=device))
    ess = float(fit.summary()["ess_bulk"].min())
    return {"mle_seconds": mle, "default_over_mle": seconds / mle, "ess": ess}


def check() -> Result:
    def seconds(*words: str) -> float:
        run = [sys.executable, *words]
        return timed(lambda: subprocess.run(run, check=True, stdout=subprocess.DEVNULL))[0]

    turns = [
        (seconds("-c", "import pandas"), seconds("-m", "torchrem", "check", "data=films"))
        for _ in range(5)
    ]
    pandas, ours = map(statistics.median, zip(*turns, strict=True))
    return {"seconds": ours, "over_importing_pandas": ours / pandas}


def run(device: str) -> Result:
    found = {name: apart(name, device=device) for name in ("films", "network")}
    return found | {"check": check()}


if __name__ == "__main__":
    main(run, {"films": films, "network": network, "check": check})

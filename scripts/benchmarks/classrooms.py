"""The paper's scale: 278 classrooms with the defaults, ten times as many, and float32."""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from common import Result, apart, main, peak_gb, timed_fit

import torchrem
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions
from torchrem.simulation.scenarios import CLASSROOM, classrooms

FORMULA = " + ".join(list(CLASSROOM)[1:])


def _read(folder: str) -> tuple[Any, np.ndarray]:
    return torchrem.read_events(Path(folder) / "tables"), np.load(Path(folder) / "truth.npy")


def defaults(folder: str, device: str) -> Result:
    (data, truth), model = _read(folder), torchrem.Model(FORMULA)
    fit, result = timed_fit(model, data, "mcmc", device=device)
    result["peak_gb"] = peak_gb()
    beta = fit.summary().query("parameter == 'beta'")
    covered = (beta["lower"] < truth.ravel()) & (truth.ravel() < beta["upper"])
    design = Design.build(model._specification.bind(data).networks, data, DesignOptions())

    # What float32 does to the Metropolis test: the error of a difference between two draws.
    draws = fit._estimate.parameters["beta"][0, :64].to(device)
    exact, rough = (design.to(draws.device, t).value(draws) for t in (torch.float64, torch.float32))
    error = (rough - exact).diff(dim=0)
    return result | {
        "coverage": float(covered.mean()),
        "float32_error_one_room": float(error.abs().max()),
        "float32_error_all_rooms": float(error.sum(1).abs().max()),
    }


def first_design(folder: str) -> Result:
    """The first in its process, as a fit's is. A second one finds its memory ready."""
    data, model = _read(folder)[0], torchrem.Model(FORMULA)
    began = time.perf_counter()
    Design.build(model._specification.bind(data).networks, data, DesignOptions())
    return {"seconds": time.perf_counter() - began}


def scaling(folder: str, copies: int, device: str) -> Result:
    """The time of a draw once warm, and the peak memory, of a short fit to copies of the rooms."""
    data, _ = _read(folder)
    rooms = [replace(room, label=f"{room.label}.{n}") for n in range(copies) for room in data]
    times: list[float] = []
    torchrem.Model(FORMULA).fit(
        replace(data, sequences=tuple(rooms)),
        warmup=50,
        draws=30,
        device=device,
        callbacks=[lambda progress: times.append(time.perf_counter())],
    )
    return {"seconds_per_draw": float(np.median(np.diff(times[-30:]))), "peak_gb": peak_gb()}


def tenfold(folder: str, device: str) -> Result:
    """Medians of five turns. The sizes alternate, so that no busy spell decides their ratio."""
    small, large = [], []
    for _ in range(5):
        small.append(apart("scaling", folder=folder, copies=1, device=device))
        large.append(apart("scaling", folder=folder, copies=10, device=device))
    ratios = pd.DataFrame(large) / pd.DataFrame(small)
    return {
        "278": pd.DataFrame(small).median().to_dict(),
        "2780": pd.DataFrame(large).median().to_dict(),
        "ratios": ratios.median().to_dict(),
        "ratios_by_turn": ratios.to_dict("records"),
    }


def command(folder: str, device: str) -> Result:
    """The stages of `torchrem fit`, as it records them. The summary counts as evaluation."""
    out = Path(folder) / "run"
    tables = Path(folder) / "tables"
    overrides = ["data=files", f"data.events={tables}", f'model.formula="{FORMULA}"']
    call = [sys.executable, "-m", "torchrem", "fit", *overrides, f"device={device}", f"out={out}"]
    subprocess.run(call, check=True, capture_output=True)
    seconds = json.loads((out / "metrics.json").read_text())["seconds"]
    return {**seconds, "added_share": (seconds["evaluation"] + seconds["logging"]) / seconds["fit"]}


def run(device: str) -> Result:
    scenario = classrooms(278)
    with tempfile.TemporaryDirectory() as folder:
        scenario.data.write(Path(folder) / "tables")
        np.save(Path(folder) / "truth.npy", scenario.beta.to_numpy())
        results = {"defaults": apart("defaults", folder=folder, device=device)}
        results["design"] = apart("first_design", folder=folder)
        results["design"]["share"] = results["design"]["seconds"] / results["defaults"]["seconds"]
        results["command_seconds"] = command(folder, device)
        return results | tenfold(folder, device)


if __name__ == "__main__":
    main(run, {"defaults": defaults, "first_design": first_design, "scaling": scaling})

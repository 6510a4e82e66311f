"""Two one-thread ranks against one, on the classrooms. It needs two idle cores."""

import argparse
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from common import Result, peak_gb

import torchrem
from torchrem.data.write import write_tables
from torchrem.simulation.scenarios import CLASSROOM, classrooms

FORMULA = " + ".join(list(CLASSROOM)[1:])


def _rank(folder: str, warmup: int, draws: int, device: str) -> None:
    """One process of a job. Rank 0 prints the figures."""
    data, times = torchrem.read_events(Path(folder) / "tables"), {}
    model = torchrem.Model(FORMULA)
    began = time.perf_counter()
    fit = model.fit(
        data,
        warmup=warmup,
        draws=draws,
        device=device,
        distributed=True,
        callbacks=[lambda progress: times.update({progress.done: time.perf_counter()})],
    )
    if fit is None:
        return
    seconds = time.perf_counter() - began
    first = min(done for done in times if done >= warmup and done % 10 == 0)
    result = {
        "seconds": seconds,
        "seconds_to_last_draw": times[warmup + draws] - began,
        "seconds_per_draw": (times[warmup + draws] - times[first]) / (warmup + draws - first),
        "ess": float(fit.summary()["ess_bulk"].min()),
        "rank_0_peak_gb": peak_gb(),
    }
    print(json.dumps(result))


def _job(ranks: int, arguments: list[str]) -> Result:
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    output = subprocess.run(
        [*launcher, "--", __file__, *arguments],
        env=os.environ | {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"},
        check=True,
        stdout=subprocess.PIPE,
        text=True,
    ).stdout
    return dict(json.loads(output.splitlines()[-1]))


def run(device: str = "cpu", rooms: int = 278, draws: int = 1000, warmup: int = 200) -> Result:
    """Each job's figures, and how many times as fast two ranks are.

    `seconds` is the whole of `Model.fit`, whose summary rank 0 makes alone.
    """
    with tempfile.TemporaryDirectory() as folder:
        write_tables(classrooms(rooms).data, Path(folder) / "tables")
        settings = {"folder": folder, "warmup": warmup, "draws": draws, "device": device}
        arguments = [f"--{name}={value}" for name, value in settings.items()]
        one, two = _job(1, arguments), _job(2, arguments)
    speedup = {name: one[name] / two[name] for name in one if name.startswith("seconds")}
    return {"rooms": rooms, "draws": draws, "one": one, "two": two, "speedup": speedup}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="where torchrem runs")
    parser.add_argument("--rooms", type=int, default=278)
    parser.add_argument("--draws", type=int, default=1000, help="for each chain; at least 20")
    parser.add_argument("--warmup", type=int, default=200)
    parser.add_argument("--folder", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.draws < 20:
        parser.error("--draws must be at least 20")
    warnings.simplefilter("ignore")  # the figures themselves say how well the chains mixed
    if options.folder:
        _rank(options.folder, options.warmup, options.draws, options.device)
    else:
        result = run(options.device, options.rooms, options.draws, options.warmup)
        print(json.dumps(result, indent=2))

"""What the benchmarks share: timing a fit, peak memory, and a process for each measurement."""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

Result = dict[str, Any]


def shipped(name: str) -> Result:
    """The arguments of `Model` that the config `model=<name>` sets."""
    checkout = Path(__file__).parents[2] / "conf"
    folder = checkout if checkout.is_dir() else resources.files("torchrem.conf")
    config = OmegaConf.load(f"{folder}/model/{name}.yaml")
    return {key: value for key, value in config.items() if key != "defaults"}


def peak_gb() -> float:
    """This process's peak resident memory, imports included."""
    try:  # ru_maxrss would carry the parent's peak over
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e9
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9  # bytes on macOS


def timed_fit(model: Any, data: Any, method: str, **settings: Any) -> tuple[Any, Result]:
    """A fit and its smallest bulk ESS a second. The time has the design, warm-up and summary."""
    began = time.perf_counter()
    fit = model.fit(data, method, **settings)
    seconds = time.perf_counter() - began
    summary = fit.summary()
    ess = float(summary["ess_bulk"].min())
    return fit, {
        "seconds": seconds,
        "ess": ess,
        "ess_per_second": ess / seconds,
        "r_hat": float(summary["r_hat"].max()),
        "divergences": fit.diagnostics["divergences"],
        "compiled": fit.diagnostics["compiled"],
    }


def of_draws(draws: Any, seconds: float, steps: Any) -> Result:
    """The like figures for a peer's draws (chains, draws, parameters), and its mean `steps`."""
    import torch

    from torchrem.inference.runtime.convergence import describe

    figures = describe(torch.from_numpy(draws).double())
    ess, r_hat = float(figures[:, 4].min()), float(figures[:, 5].max())
    speed = {"seconds": seconds, "ess": ess, "ess_per_second": ess / seconds}
    return speed | {"r_hat": r_hat, "leapfrog_steps": float(steps)}


def apart(part: str, **arguments: Any) -> Result:
    """Run a part of the calling script in a new process, whose threads and memory are its own."""
    command = [sys.executable, sys.argv[0], "--part", part, "--arguments", json.dumps(arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    print(part, arguments, output.splitlines()[-1], file=sys.stderr, flush=True)
    return dict(json.loads(output.splitlines()[-1]))


def main(run: Callable[[str], Result], parts: Mapping[str, Callable[..., Result]]) -> None:
    """Print `run(device)` as JSON, or the one part that `apart` asks for."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--device", default="cpu", help="where torchrem runs")
    parser.add_argument("--part", choices=list(parts), help="run just this part")
    parser.add_argument("--arguments", type=json.loads, default={}, help="the part's, as JSON")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # the figures themselves say how well the chains mixed
    if options.part:
        print(json.dumps(parts[options.part](**options.arguments)))
    else:
        print(json.dumps(run(options.device), indent=2))

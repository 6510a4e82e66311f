"""The primary school's contacts with their durations, by exact maximum likelihood.

remstimate gets the first 8,000 contacts, then twice as many, and so on until it runs out of memory
or takes over half an hour. torchrem fits each of those parts too.
"""

import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import Result, apart, main, peak_gb

import torchrem

FORMULA = "same(class) + log1p(inertia()) + log1p(sp())"
FIRST, MOST_BYTES, MOST_SECONDS = 8000, 18 * 10**9, 1800


def fitted(data: torchrem.EventData, device: str) -> Result:
    began = time.perf_counter()
    summary = torchrem.Model(FORMULA, ending=FORMULA).fit(data, "mle", device=device).summary()
    estimates = dict(zip(summary["term"], summary["estimate"], strict=True))
    return {"seconds": time.perf_counter() - began, "estimates": estimates}


def whole(device: str) -> Result:
    return fitted(torchrem.datasets.primary_school(), device) | {"peak_gb": peak_gb()}


def with_r(events: pd.DataFrame, actors: pd.DataFrame) -> list[float] | str:
    if shutil.which("Rscript") is None:
        return "absent"
    with tempfile.TemporaryDirectory() as folder:
        events.to_csv(Path(folder) / "events.csv", index=False)
        actors.assign(time=0).to_csv(Path(folder) / "actors.csv", index=False)
        done = subprocess.run(
            [
                "timeout",
                str(MOST_SECONDS),
                "Rscript",
                str(Path(__file__).with_suffix(".R")),
                folder,
            ],
            capture_output=True,
            text=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES)),
        )
    if done.returncode:
        return " ".join(done.stderr.split())[-200:] if done.returncode != 124 else "out of time"
    last = done.stdout.strip().splitlines()[-1].split()
    return "absent" if last == ["absent"] else list(map(float, last))


def run(device: str) -> Result:
    found, school = {"whole": apart("whole", device=device)}, torchrem.datasets.primary_school()
    tables, start = school.tables(), school.sequences[0].start
    actors = tables["actors"][["actor", "class"]].rename(columns={"actor": "name"})
    events = tables["events"].rename(columns={"sender": "actor1", "receiver": "actor2"})
    events = events[["time", "actor1", "actor2", "end"]]
    events[["time", "end"]] -= start
    count = FIRST
    while count < len(events):
        theirs = with_r(events[:count], actors)
        if isinstance(theirs, str):
            return found | {f"first {count}": theirs}
        part = torchrem.read_events(events[:count], actors=actors, directed=False, durations=True)
        ours = fitted(part, device)
        found[f"first {count}"] = {
            "torchrem": ours["seconds"],
            "remstimate": theirs[0],
            "remstimate_gb": theirs[1],
            "largest_difference": abs(np.subtract([*ours["estimates"].values()], theirs[2:])).max(),
        }
        print(count, found[f"first {count}"], file=sys.stderr, flush=True)
        count *= 2
    return found


if __name__ == "__main__":
    main(run, {"whole": whole})

"""Simulating one large network, beside remulate at the size that it can manage."""

import shutil
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import Result, apart, main, peak_gb

import torchrem
from torchrem.data.events import EventData, EventSequence
from torchrem.model import specification_of
from torchrem.simulation.simulator import simulate

FORMULA = "inertia() + reciprocity() + pshift(AB-BA)"


def effects(actors: int) -> list[float]:
    """A reply is as likely as a quarter of all other pairs together."""
    return [-8.0, 0.02, 0.02, float(np.log(actors * (actors - 1) / 4))]


def ours(actors: int, events: int) -> Result:
    template = EventData((replace(EventSequence.empty("1", map(str, range(actors))), end=1.0),))
    model = torchrem.Model(FORMULA)
    networks = specification_of(model).bind(template).networks
    beta = torch.tensor([effects(actors)], dtype=torch.float64)
    began = time.perf_counter()
    (made,) = simulate(networks, template, beta, [events], 0)
    seconds = time.perf_counter() - began
    replies = (made.sender[1:] == made.receiver[:-1]) & (made.receiver[1:] == made.sender[:-1])
    return {"seconds": seconds, "peak_gb": peak_gb(), "replies": float(replies.mean())}


def lasting(events: int) -> Result:
    """Contacts with durations among 20 actors, of which about ten are in progress at a time."""
    ring = {"sender": range(20), "receiver": [*range(1, 20), 0], "time": range(1, 21)}
    table = pd.DataFrame(ring).assign(end=lambda rows: rows["time"] + 0.5)
    template = torchrem.read_events(table, durations=True)
    terms = "log1p(inertia()) + pshift(AB-BA)"
    networks = specification_of(torchrem.Model(terms, ending=terms)).bind(template).networks
    beta = torch.tensor([[-4.0, 0.1, 2.0, 0.0, 0.0, 0.0]], dtype=torch.float64)
    began = time.perf_counter()
    simulate(networks, template, beta, [events], 0)
    return {"seconds": time.perf_counter() - began}


def remulate(actors: int, events: int) -> Result | str:
    if shutil.which("Rscript") is None:
        return "absent"
    script = str(Path(__file__).with_suffix(".R"))
    command = ["Rscript", script, *map(str, [actors, events, *effects(actors)])]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    last = output.strip().splitlines()[-1].split()
    if last == ["absent"]:
        return "absent"
    return {"seconds": float(last[0]), "replies": float(last[1])}


def run(device: str) -> Result:
    found: Result = {}
    for actors, events in ((20, 1000), (200, 1000)):
        both = {"torchrem": apart("ours", actors=actors, events=events)}
        found[f"{events} events, {actors} actors"] = both | {"remulate": remulate(actors, events)}
    found |= {f"{n} events with durations": apart("lasting", events=n) for n in (10_000, 100_000)}
    return found | {"100000 events, 2000 actors": apart("ours", actors=2000, events=100_000)}


if __name__ == "__main__":
    main(run, {"ours": ours, "lasting": lasting})

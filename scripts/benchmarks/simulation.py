"""Simulating one large network, beside remulate at the size that it can manage."""

import shutil
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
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
    return found | {"100000 events, 2000 actors": apart("ours", actors=2000, events=100_000)}


if __name__ == "__main__":
    main(run, {"ours": ours})

"""Lesson 1 with 14 terms by maximum likelihood, from tables in memory to standard errors.

A time is the median of 51 fits, after imports. torchrem and remstimate take five such turns each,
alternately, so that a busy spell of the host cannot decide their ratio. relevent and remflow are
slow, and fit once.
"""

import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
from common import Result, main

import torchrem

FORMULA = (
    "recency(receive) + recency(send) + sender(male) + sender(teacher) + receiver(male) "
    "+ receiver(teacher) + dyad(seating) + dyad(friends) + pshift(AB-BA) + pshift(AB-BY) "
    "+ pshift(AB-XA) + pshift(AB-XB) + pshift(AB-AY)"
)
COLUMNS = {
    "events": ["time", "sender", "receiver"],
    "actors": ["actor", "male", "teacher"],
    "dyads": ["sender", "receiver", "seating", "friends"],
}
Tables = dict[str, pd.DataFrame]


def timed(fit: Callable[[], float], turns: int = 51) -> Result:
    seconds = []
    for _ in range(turns):
        began = time.perf_counter()
        estimate = fit()
        seconds.append(time.perf_counter() - began)
    return {"seconds": statistics.median(seconds), "AB-BA": estimate}


def with_torchrem(tables: Tables, device: str) -> float:
    data = torchrem.read_events(tables["events"], actors=tables["actors"], dyads=tables["dyads"])
    summary = torchrem.Model(FORMULA).fit(data, "mle", device=device).summary()
    return float(summary.set_index("term").loc["pshift(AB-BA)", "estimate"])


def with_remflow(tables: Tables) -> float:
    import remflow

    people = tables["actors"].rename(columns={"actor": "name"}).assign(time=0)
    pairs = tables["dyads"].rename(columns={"sender": "actor1", "receiver": "actor2"})
    everyone = pd.MultiIndex.from_product([people["name"]] * 2, names=["actor1", "actor2"])
    pairs = pairs.set_index(["actor1", "actor2"]).reindex(everyone, fill_value=0).reset_index()
    history = remflow.remify(tables["events"], actors=list(people["name"]), origin=0)
    effects = (
        "~ rrankReceive() + rrankSend() + send('male') + send('teacher') + receive('male') "
        "+ receive('teacher') + dyad('seating') + dyad('friends') + psABBA() + psABBY() "
        "+ psABXA() + psABXB() + psABAY()"
    )
    found = remflow.remstats(history, effects, attr_actors=people, attr_dyads=pairs, first=1)
    fit = remflow.remstimate(history, found)
    return float(dict(zip(fit.names, fit.coef, strict=True))["psABBA"])


def with_r(tables: Tables, package: str) -> Result | str:
    if shutil.which("Rscript") is None:
        return "absent"
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder) / f"{name}.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), folder, package]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    last = output.strip().splitlines()[-1].split()
    return "absent" if last == ["absent"] else {"seconds": float(last[0]), "AB-BA": float(last[1])}


def lesson() -> Tables:
    tables = torchrem.datasets.mcfarland(lesson=1, broadcasts="drop").tables()
    numeric = {name: tables[name][kept].apply(pd.to_numeric) for name, kept in COLUMNS.items()}
    return numeric | {"actors": numeric["actors"].sort_values("actor", ignore_index=True)}


def middle(turns: Sequence[Result | str]) -> Result | str:
    """The median turn, with every turn's time."""
    found = [turn for turn in turns if isinstance(turn, dict)]
    seconds = [turn["seconds"] for turn in found]
    return (
        found[0] | {"seconds": statistics.median(seconds), "turns": seconds} if found else "absent"
    )


def run(device: str) -> Result:
    tables = lesson()
    turns = [
        (timed(lambda: with_torchrem(tables, device)), with_r(tables, "remstimate"))
        for _ in range(5)
    ]
    ours, remstimate = map(middle, zip(*turns, strict=True))
    peers = {"remstimate": remstimate, "relevent": with_r(tables, "relevent")}
    peers["remflow"] = timed(lambda: with_remflow(tables), 1) if find_spec("remflow") else "absent"
    for peer in peers.values():
        if isinstance(peer, dict):
            peer["ratio"] = peer["seconds"] / ours["seconds"]
    return {"torchrem": ours, **peers}


if __name__ == "__main__":
    main(run, {})

"""Large networks: the manufacturing emails exactly, and 5,000 actors with sampled controls."""

import math
import time
from collections import Counter

import numpy as np
import pandas as pd
from common import Result, apart, main, peak_gb

import torchrem

EMAILS = "inertia() + reciprocity() + recency(send) + recency(receive) + pshifts()"
TEAMS = {
    "sender(senior)": 0.5,
    "same(team)": 5.0,
    "inertia(scale=share)": 1.5,
    "reciprocity(scale=share)": 1.0,
}


def _timed(model: torchrem.Model, data: torchrem.EventData, device: str) -> Result:
    began = time.perf_counter()
    fit = model.fit(data, "mle", device=device)
    seconds = time.perf_counter() - began
    rows = fit.summary().set_index("term")[["estimate", "sd"]].round(5)
    return {
        "events": data.n_events,
        "seconds": seconds,
        "peak_gb": peak_gb(),
        "warnings": fit.warnings,
        "estimates": {term: str(list(row)) for term, row in rows.iterrows()},
    }


def emails(share: float, device: str) -> Result:
    data = torchrem.datasets.manufacturing()
    return _timed(torchrem.Model(EMAILS), data.head(round(share * data.n_events)), device)


def simulate_teams(actors: int, events: int, size: int = 25) -> torchrem.EventData:
    """Exact draws from the model TEAMS, by thinning a process that has no history."""
    random = np.random.default_rng(0)
    senior, same, inertia, reciprocity = TEAMS.values()
    pace = np.exp(senior * (np.arange(actors) % 2))
    inside = math.exp(same) * (size - 1)
    sent, received, pairs = [0] * actors, [0] * actors, Counter[tuple[int, int]]()
    found: list[tuple[int, int]] = []
    while len(found) < events:
        n = 500_000
        sender = random.choice(actors, n, p=pace / pace.sum())
        first = sender // size * size
        mate = first + (sender - first + random.integers(1, size, n)) % size
        stranger = (first + random.integers(size, actors, n)) % actors
        receiver = np.where(random.random(n) < inside / (inside + actors - size), mate, stranger)
        bar = np.log(random.random(n)) + inertia + reciprocity
        for i, j, least in zip(sender.tolist(), receiver.tolist(), bar.tolist(), strict=True):
            out = pairs[i, j] / sent[i] if sent[i] else 1 / (actors - 1)
            back = pairs[j, i] / received[i] if received[i] else 1 / (actors - 1)
            if inertia * out + reciprocity * back > least:
                found.append((i, j))
                pairs[i, j] += 1
                sent[i] += 1
                received[j] += 1
    people = pd.DataFrame({"actor": range(actors)})
    people = people.assign(senior=people["actor"] % 2, team=people["actor"] // size)
    table = pd.DataFrame(found[:events], columns=["sender", "receiver"])
    return torchrem.read_events(table, actors=people)


def teams(device: str, actors: int = 5000, events: int = 500_000) -> Result:
    model = torchrem.Model(" + ".join(TEAMS), controls=20)
    return _timed(model, simulate_teams(actors, events), device) | {"truth": TEAMS}


def run(device: str) -> Result:
    tenth, whole = (apart("emails", share=share, device=device) for share in (0.1, 1.0))
    return {
        "emails": whole,
        "first_tenth_seconds": tenth["seconds"],
        "ten_times_the_events": whole["seconds"] / tenth["seconds"],
        "5000_actors": apart("teams", device=device),
    }


if __name__ == "__main__":
    main(run, {"emails": emails, "teams": teams})

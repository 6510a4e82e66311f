"""Designs whose rows seldom repeat: a million passes, and a long sequence with a half-life.

The passes are a download of 800 MB, unless TORCHREM_DATA has the files.
"""

import time

import numpy as np
import pandas as pd
from common import Result, apart, main, peak_gb, timed_fit
from people import MILLION

import torchrem

PASSES = (
    "receiver(role) + same(role) + pshift(AB-BA) + recency(send) + recency(receive) "
    "+ log1p(inertia(half_life=300))"
)
AGEING = (
    "inertia(half_life=100) + reciprocity(half_life=100) + inertia(window=50) + otp(window=50) "
    "+ pshift(AB-BA)"
)
DAY, NIGHT = 500, 200


def passes(device: str, method: str) -> Result:
    data, model = torchrem.datasets.football(MILLION), torchrem.Model(PASSES, "choice")
    if method == "mcmc":
        return timed_fit(model, data, method, device=device, target_ess=1000)[1]
    began = time.perf_counter()
    model.fit(data, method, device=device)
    return {"seconds": time.perf_counter() - began, "peak_gb": peak_gb()}


def days(events: int) -> torchrem.EventData:
    """Random events among ten actors, who are not watched at night."""
    random = np.random.default_rng(0)
    watched, sender = random.exponential(1, events).cumsum(), random.integers(10, size=events)
    receiver = (sender + random.integers(1, 10, size=events)) % 10
    table = {"time": watched + watched // DAY * NIGHT, "sender": sender, "receiver": receiver}
    dusk = np.arange(watched[-1] // DAY) * (DAY + NIGHT) + DAY
    gaps = pd.DataFrame({"start": dusk, "end": dusk + NIGHT})
    return torchrem.read_events(pd.DataFrame(table), gaps=gaps)


def ageing(device: str, events: int) -> Result:
    model, data = torchrem.Model(AGEING), days(events)
    model.fit(days(600), "map", device=device)
    before, began = peak_gb(), time.perf_counter()
    model.fit(data, "map", device=device)
    return {"seconds": time.perf_counter() - began, "added_gb": peak_gb() - before}


def run(device: str) -> Result:
    found = {f"{n} events": apart("ageing", device=device, events=n) for n in (10_000, 100_000)}
    return found | {
        f"passes, {x}": apart("passes", device=device, method=x) for x in ("map", "mcmc")
    }


if __name__ == "__main__":
    main(run, {"passes": passes, "ageing": ageing})

"""Random effects of actors and pairs on football's passes: a league, a million, and glmmTMB.

It downloads 800 MB, unless TORCHREM_DATA has the files, and takes about 45 minutes.
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import Result, apart, main, peak_gb, shipped

import torchrem
from torchrem.evaluation.shuffle import shuffled
from torchrem.inference.run import Progress

MILLION = ["World Cup", "European Championship", "England", "France", "Germany", "Spain"]
EARLY = 200  # iterations, after which the time is noted too
PEER_TERMS = "pshift(AB-BA) + log1p(inertia(half_life=300)) + log1p(reciprocity(half_life=300))"
PEER_EFFECTS = "heterogeneity() + dyad(actor,random=true,symmetric=true,shared=true)"


def passes(
    device: str, competition: list[str], people: bool, shuffle: bool = False, **settings: int
) -> Result:
    data, arguments = torchrem.datasets.football(competition), shipped("passes")
    data = shuffled(data, np.random.default_rng(0)) if shuffle else data
    if people:
        arguments["prior"] = torchrem.Prior(groups=["team", "opponent"])
    else:
        arguments["formula"] = arguments["formula"].split(" + heterogeneity")[0]
    began, times = time.perf_counter(), {}

    def note(progress: Progress) -> None:
        times[progress.done] = time.perf_counter() - began

    fit = torchrem.Model(**arguments).fit(data, device=device, callbacks=[note], **settings)
    seconds, summary = time.perf_counter() - began, fit.summary()
    population = summary[summary["parameter"].isin(["mu", "sigma", "tau"])]
    mu = summary[summary["parameter"] == "mu"].set_index("term")[["estimate", "sd"]].round(3)
    return {
        "events": data.n_events,
        "effects": sum(len(getattr(one, "keys", ())) for one in fit.statistics.values()),
        "seconds": seconds,
        "early_seconds": times.get(EARLY),
        "peak_gb": peak_gb(),
        "ess": float(population["ess_bulk"].min()),
        "r_hat": float(population["r_hat"].max()),
        "mu": mu.T.to_dict("list"),
        "warnings": [warning[:80] for warning in fit.warnings],
    }


def beside_glmmtmb(device: str) -> Result:
    """Two finalists' 14 matches under `temporal`, which is a Poisson model of the long table."""
    data = torchrem.datasets.football()
    data = data.select([x.label for x in data if x.covariates["team"] in ("France", "Croatia")])
    model, found = torchrem.Model(f"{PEER_TERMS} + {PEER_EFFECTS}", pooling="complete"), {}
    for method in ("mcmc", "map"):
        began = time.perf_counter()
        summary = model.fit(data, method, device=device).summary()
        rows = pd.concat([summary[5:9], summary[:5]]).set_index("term")[["estimate", "sd"]]
        found[method] = {"seconds": time.perf_counter() - began} | rows.round(3).T.to_dict("list")
    table = model.statistics(data).query("exposure > 0")
    match, i, j = table["sequence"] + " ", table["sender"], table["receiver"]
    pair = i.where(i < j, j) + " " + j.where(i < j, i)
    kinds = match + i, match + j, match + pair, match + i + " " + j, pair
    columns = {f"x{k + 1}": table[term] for k, term in enumerate(model.terms(data)[1:])}
    columns |= {
        f"k{k + 1}": "e" + pd.Series(x.factorize()[0], x.index).astype(str)
        for k, x in enumerate(kinds)
    }
    if shutil.which("Rscript") is None:
        return found | {"glmmTMB": "absent"}
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder) / "rows.csv", Path(__file__).with_suffix(".R")
        table[["observed", "exposure"]].assign(**columns).to_csv(path, index=False)
        done = subprocess.run(["Rscript", script, path], capture_output=True, text=True, check=True)
    if (words := done.stdout.split()) == ["absent"]:
        return found | {"glmmTMB": "absent"}
    seconds, *figures = (round(float(word), 3) for word in words)
    peer = {"seconds": seconds, "effects": figures[:4], "errors": figures[4:8], "sds": figures[8:]}
    return found | {"events": data.n_events, "rows": len(table), "glmmTMB": peer}


def run(device: str) -> Result:
    league = {"device": device, "competition": ["England"]}
    return {
        "league without": apart("passes", **league, people=False),
        "league": apart("passes", **league, people=True),
        "million": apart(
            "passes", device=device, competition=MILLION, people=True, warmup=100, draws=100
        ),
        "league shuffled": apart(
            "passes", **league, people=True, shuffle=True, warmup=100, draws=100
        ),
        "peer": apart("glmmtmb", device=device),
    }


if __name__ == "__main__":
    main(run, {"passes": passes, "glmmtmb": beside_glmmtmb})

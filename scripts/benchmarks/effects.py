"""Actors' effects on the films and on 1,899 students, `update`, and online scores."""

import os
import statistics
import time
from pathlib import Path

import pandas as pd
from common import Result, apart, main, peak_gb, timed_fit
from samplers import FILMS, problem

import torchrem

ACTORS = " + sender(actor, random=true) + receiver(actor, random=true)"
MESSAGES = "log1p(inertia()) + log1p(reciprocity()) + sender(actor, random=true)"
TURNS = 3


def casts(device: str) -> Result:
    data, turns = torchrem.datasets.films(), []
    for seed in range(TURNS):
        models = torchrem.Model(FILMS), torchrem.Model(FILMS + ACTORS)
        turns.append([timed_fit(one, data, "mcmc", seed=seed, device=device)[1] for one in models])
    ratios = [both["seconds"] / neither["seconds"] for neither, both in turns]
    return {"ratio": statistics.median(ratios), "ratios": ratios, "turns": turns}


def messages(method: str, device: str) -> Result:
    path = Path(os.environ.get("TORCHREM_DATA", ""), "STG", "ml_uci.csv")
    if not path.is_file():
        return {"absent": "STG/ml_uci.csv is not under TORCHREM_DATA"}
    table = pd.read_csv(path)
    events = pd.DataFrame({"sender": table["u"], "receiver": table["i"], "time": table["ts"]})
    fit = torchrem.Model(MESSAGES).fit(
        torchrem.read_events(events, history=1), method, device=device
    )
    summary = fit.summary()
    return {
        "seconds": fit.diagnostics["seconds"],
        "peak_gb": peak_gb(),
        "sigma": summary["estimate"].iloc[0],
        "ess": summary["ess_bulk"].min(),
        "r_hat": summary["r_hat"].max(),
    }


def updates(work: str, device: str) -> Result:
    """The first three sequences are new."""
    model, data = problem(work, "default")
    old, ratios = model.fit(data.select(data.labels[3:]), device=device), []
    for seed in range(TURNS):
        began = time.perf_counter()
        new = old.update(data.select(data.labels[:3]), seed=seed)
        seconds = time.perf_counter() - began
        refit, timing = timed_fit(model, data, "mcmc", seed=seed, device=device)
        ratios.append(seconds / timing["seconds"])
    rows = new.summary().dropna(subset="sequence").merge(refit.summary(), on=["term", "sequence"])
    return {
        "share_of_a_refit": ratios,
        "largest_gap_in_sds": (abs(rows["estimate_x"] - rows["estimate_y"]) / rows["sd_y"]).max(),
        "sd_ratios": list((rows["sd_x"] / rows["sd_y"]).agg(["min", "max"])),
    }


def online(device: str) -> Result:
    data, found = torchrem.datasets.films(), {}
    fit = torchrem.Model(FILMS).fit(data.head(200), device=device)
    for using in ("population", "partial", "online"):
        began = time.perf_counter()
        score = fit.log_score(data, 200, using)
        found[using] = {"log_score": score, "seconds": time.perf_counter() - began}
        found[using]["recall_at_5"] = fit.recall(data, 5, 200, using)[5]
    return found


def run(device: str) -> Result:
    results = {"casts": apart("casts", device=device), "online": apart("online", device=device)}
    for method in ("map", "svi", "mcmc"):
        results[f"messages, {method}"] = apart("messages", method=method, device=device)
    for work in ("films", "classrooms"):
        results[f"update, {work}"] = apart("updates", work=work, device=device)
    return results


if __name__ == "__main__":
    main(run, {"casts": casts, "messages": messages, "updates": updates, "online": online})

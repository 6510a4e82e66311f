"""Prediction in one large network: the UCI messages by DyGLib's protocol, and the cost of ranking.

It needs STG/ml_uci.csv under TORCHREM_DATA. To try a setting without looking at the test part:
--part protocol --arguments '{"on": "validation", "formula": "network(hidden=32)"}'.
"""

import os
import time
from pathlib import Path

import dyglib
import numpy as np
import pandas as pd
from common import Result, apart, main, peak_gb, shipped

import torchrem

SEEDS = range(5)
QUOTED = {"source": "Lu et al. 2024, table 1; not run here", "TPNet": 97.35, "DyGFormer": 95.79}
OF_RECEIVER = ("dyad", "reverse", "receiver_sent", "receiver_received")
LINEAR = " + ".join([*(f"fading({e}) + since({e})" for e in OF_RECEIVER), "partners()"])
FIVE = (
    "log1p(inertia()) + log1p(reciprocity()) + log1p(indegree(receiver)) "
    "+ log1p(outdegree(receiver)) + log1p(otp())"
)
UCI = Path(os.environ.get("TORCHREM_DATA", ""), "STG", "ml_uci.csv")


def messages() -> pd.DataFrame:
    names = {"ts": "time", "u": "sender", "i": "receiver"}
    return pd.read_csv(UCI)[list(names)].rename(columns=names)


def timed(call, *args, **kwargs):
    began = time.perf_counter()
    return call(*args, **kwargs), time.perf_counter() - began


def precisions(score: dyglib.Scorer, events: pd.DataFrame, part: pd.DataFrame, seed: int) -> Result:
    draws = {"random": dyglib.random_negatives, "historical": dyglib.historical_negatives}
    return {k: dyglib.precision(score, part, draw(events, part, seed)) for k, draw in draws.items()}


def protocol(seed: int = 0, on: str = "test", device: str = "cpu", **changes: object) -> Result:
    """`model=network`, or with `changes` to its config. The first seed also ranks in full."""
    events, training, *parts = dyglib.split(messages())
    part, data = parts[on == "test"], torchrem.read_events(events)
    began = time.process_time()
    model = torchrem.Model(**shipped("network") | changes)
    fit = model.fit(torchrem.read_events(training), "map", seed=seed, device=device)
    found = {"cpu_seconds": time.process_time() - began, "peak_gb": peak_gb()}
    found |= precisions(lambda pairs: fit.log_rate(pairs, data), events, part, seed)
    many = pd.concat([dyglib.random_negatives(events, part, k) for k in range(20)])
    found["pairs_per_second"] = len(many) / timed(fit.log_rate, many, data)[1]
    if seed == 0 and on == "test":
        before = len(events) - len(part)
        found["recall"], found["ranking_seconds"] = timed(fit.recall, data, (1, 5, 20), before)
        found["reciprocal_rank"] = fit.reciprocal_rank(data, before)
        found["peak_gb_after_ranking"] = peak_gb()
    return found


def edgebank(seed: int) -> Result:
    events, *_, test = dyglib.split(messages())
    return precisions(dyglib.edgebank(events, test), events, test, seed)


def ranking(likelihood: str, device: str = "cpu") -> Result:
    """Exact recall on the last 15%, against a fit of five terms with 20 controls to the rest."""
    data = torchrem.read_events(messages())
    first = round(0.85 * data.n_events)
    model = torchrem.Model(FIVE, likelihood, controls=20)
    fit, fitting = timed(model.fit, data.head(first), "mle", device=device)
    recall, seconds = timed(fit.recall, data, (1, 5, 20), first)
    forecast = timed(fit.predict, data, top=5)[1]
    found = {"fit": fitting, "ranking": seconds, "ratio": seconds / fitting, "predict": forecast}
    return found | {"recall": recall, "peak_gb": peak_gb()}


def growth(copies: int, device: str = "cpu") -> Result:
    """Five epochs on the first 10,000 messages, repeated one after another."""
    part = messages()[:10_000]
    span = np.ptp(part["time"]) + 1
    events = pd.concat(part.assign(time=part["time"] + k * span) for k in range(copies))
    model, data = torchrem.Model(**shipped("network")), torchrem.read_events(events)
    seconds = timed(model.fit, data, "map", epochs=5, patience=5, device=device)[1]
    return {"events": len(events), "seconds": seconds, "peak_gb": peak_gb()}


def over_seeds(runs: list[Result]) -> Result:
    both = {k: [run[k] for run in runs] for k in ("random", "historical")}
    return {"runs": runs} | {k: [np.mean(x), np.std(x, ddof=1)] for k, x in both.items()}


def run(device: str) -> Result:
    if not UCI.is_file():
        return {"absent": "STG/ml_uci.csv is not under TORCHREM_DATA"}

    def seeds(**changes: object) -> Result:
        return over_seeds([apart("protocol", seed=k, device=device, **changes) for k in SEEDS])

    return {
        "quoted": QUOTED,
        "network": seeds(),
        "linear": seeds(formula=LINEAR),
        "edgebank": over_seeds([edgebank(seed) for seed in SEEDS]),
        **{k: apart("ranking", likelihood=k, device=device) for k in ("choice", "temporal")},
        "growth": [apart("growth", copies=copies, device=device) for copies in (1, 10)],
    }


if __name__ == "__main__":
    main(run, {part.__name__: part for part in (protocol, ranking, growth)})

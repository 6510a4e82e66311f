"""Prediction in a large network, by DyGLib's protocol, and the costs of ranking and of a stream.

It needs the files of `dyglib.FILES` under TORCHREM_DATA, and for TGN torch_geometric. To try a
setting without looking at the test part:
--part protocol --arguments '{"on": "validation", "formula": "receiver_network(hidden=32)"}'.
"""

import time
from importlib.util import find_spec

import dyglib
import numpy as np
import pandas as pd
import torch
from common import Result, apart, main, peak_gb, shipped

import torchrem

SEEDS = range(3)
QUOTED = {
    "source": "the best of any model in Lu et al. 2024; not run here",
    "uci": {"random": 97.35, "historical": 93.96, "inductive": 83.61},
    "wikipedia": {"random": 99.32, "historical": 91.33, "inductive": 88.59},
}
OF_RECEIVER = ("dyad", "reverse", "receiver_sent", "receiver_received")
LINEAR = " + ".join([*(f"fading({e}) + since({e})" for e in OF_RECEIVER), "partners()"])
FIVE = (
    "log1p(inertia()) + log1p(reciprocity()) + log1p(indegree(receiver)) "
    "+ log1p(outdegree(receiver)) + log1p(otp())"
)


def read(events: pd.DataFrame) -> torchrem.EventData:
    """If nobody both sends and receives, the data have two modes."""
    senders, receivers = (events[role].unique() for role in ("sender", "receiver"))
    if np.isin(senders, receivers).any():
        return torchrem.read_events(events)
    sends = np.arange(len(senders) + len(receivers)) < len(senders)
    actors = {"actor": np.append(senders, receivers), "sends": sends, "receives": ~sends}
    return torchrem.read_events(events, actors=pd.DataFrame(actors))


def timed(call, *args, **kwargs):
    began = time.perf_counter()
    return call(*args, **kwargs), time.perf_counter() - began


def protocol(
    name: str = "uci",
    config: str = "next_event",
    seed: int = 0,
    on: str = "test",
    device: str = "cpu",
    **changes: object,
) -> Result:
    """A shipped model, or one with `changes` to its config, on one thread."""
    torch.set_num_threads(1)
    events, training, *parts = dyglib.split(dyglib.read(name))
    part, began = parts[on == "test"], time.process_time()
    model = torchrem.Model(**shipped(config) | changes)
    fit = model.fit(read(training), "map", seed=seed, device=device)
    found = {"cpu_seconds": time.process_time() - began, "peak_gb": peak_gb()}
    data, negatives = read(events), dyglib.negatives(events, part, seed)
    # One call serves the events and the random negatives, which share their senders and times.
    both = pd.concat([part, negatives["random"]])
    positive, random = np.split(fit.log_rate(both, data), 2)
    others = {kind: fit.log_rate(negatives[kind], data) for kind in dyglib.KINDS[1:]}
    found |= {
        k: dyglib.batch_precision(positive, x) for k, x in ({"random": random} | others).items()
    }
    if config == "next_event":
        whom = np.split(fit.log_rate(both, data, given="sender"), 2)
        found |= {"random_given_sender": dyglib.batch_precision(*whom), "whom": whom[0].mean()}
    data, before = data.head(part.index[-1] + 1), int(part.index[0])
    found["log_score"], found["scoring_seconds"] = timed(fit.log_score, data, before)
    found["reciprocal_rank"] = fit.reciprocal_rank(data, before)
    found |= {f"recall_at_{z}": x for z, x in fit.recall(data, (1, 5, 20), before).items()}
    if config == "next_event":  # The log score is the mean log rate, less the events expected.
        found["expected_per_event"] = positive.mean() - found["log_score"]
        found |= stream(fit, events, before) | horizon(fit, events, before) if seed == 0 else {}
    return found | {"peak_gb_after_scoring": peak_gb()}


def stream(fit: torchrem.Fit, events: pd.DataFrame, before: int) -> Result:
    """Milliseconds to add an event and list a sender's top ten, after a short and a long past."""
    found = {}
    for count in (before // 10, before):
        live, seconds = timed(fit.follow, read(events[:count]))
        times = [
            timed(live.add, x.sender, x.receiver, x.time)[1]
            + timed(live.predict, sender=x.sender)[1]
            for x in events[count : count + 300].itertuples()
        ]
        anew = timed(fit.predict, live.data, sender=events["sender"].iloc[count])[1]
        figures = 1000 * np.array([np.median(times), max(times), seconds, anew])
        found[f"ms_after_{count}"] = dict(
            zip(("median", "most", "start", "anew"), figures, strict=True)
        )
    return found


def horizon(fit: torchrem.Fit, events: pd.DataFrame, before: int, hour: int = 3600) -> Result:
    """At 60 moments, the ten likeliest pairs' mean chance within an hour, and what came of them."""
    live, chances, hits = fit.follow(read(events[:before])), [], []
    moments = np.linspace(events["time"].iloc[before], events["time"].iloc[-1] - hour, 60)
    for moment in moments:
        for event in events[before:][events["time"][before:] <= moment].itertuples():
            live.add(event.sender, event.receiver, event.time)
            before += 1
        found = live.predict(horizon=hour, time=moment)
        later = events[(events["time"] > moment) & (events["time"] <= moment + hour)].astype(str)
        pairs = set(zip(later["sender"], later["receiver"], strict=True))
        chances += found["within"].tolist()
        hits += [pair in pairs for pair in zip(found["sender"], found["receiver"], strict=True)]
    return {"within_an_hour": {"said": np.mean(chances), "happened": np.mean(hits)}}


def edgebank(name: str, seed: int) -> Result:
    events, *_, test = dyglib.split(dyglib.read(name))
    score, negatives = dyglib.edgebank(events, test), dyglib.negatives(events, test, seed)
    return {kind: dyglib.precision(score, test, some) for kind, some in negatives.items()}


def tgn(name: str, seed: int) -> Result:
    import tgn_peer

    torch.set_num_threads(1)
    return tgn_peer.protocol(name, seed) | {"peak_gb": peak_gb()}


def ranking(likelihood: str, device: str = "cpu") -> Result:
    """Exact recall on the last 15%, against a fit of five terms with 20 controls to the rest."""
    data = torchrem.read_events(dyglib.read("uci"))
    first = round(0.85 * data.n_events)
    model = torchrem.Model(FIVE, likelihood, controls=20)
    fit, fitting = timed(model.fit, data.head(first), "mle", device=device)
    recall, seconds = timed(fit.recall, data, (1, 5, 20), first)
    forecast = timed(fit.predict, data, top=5)[1]
    found = {"fit": fitting, "ranking": seconds, "ratio": seconds / fitting, "predict": forecast}
    return found | {"recall": recall, "peak_gb": peak_gb()}


def growth(copies: int, device: str = "cpu") -> Result:
    """Five epochs on the first 10,000 messages, repeated one after another."""
    part = dyglib.read("uci")[:10_000]
    span = np.ptp(part["time"]) + 1
    events = pd.concat(part.assign(time=part["time"] + k * span) for k in range(copies))
    model, data = torchrem.Model(**shipped("network")), torchrem.read_events(events)
    seconds = timed(model.fit, data, "map", epochs=5, patience=5, device=device)[1]
    return {"events": len(events), "seconds": seconds, "peak_gb": peak_gb()}


def over_seeds(runs: list[Result]) -> Result:
    each = {k: [run[k] for run in runs] for k in runs[-1]}
    return {"first": runs[0]} | {k: [np.mean(x), np.std(x, ddof=1)] for k, x in each.items()}


def run(device: str) -> Result:
    if not all(dyglib.path_of(name).is_file() for name in dyglib.FILES):
        return {"absent": f"{list(dyglib.FILES.values())} are not under TORCHREM_DATA"}

    def seeds(part: str, **arguments: object) -> Result:
        return over_seeds([apart(part, seed=seed, **arguments) for seed in SEEDS])

    found: Result = {"quoted": QUOTED}
    for name in dyglib.FILES:
        found[name] = {
            "next_event": seeds("protocol", name=name, device=device),
            "edgebank": seeds("edgebank", name=name),
            "tgn": seeds("tgn", name=name) if find_spec("torch_geometric") else "not installed",
        }
    found["uci"]["network"] = seeds("protocol", config="network", device=device)
    found["uci"]["linear"] = seeds("protocol", config="network", device=device, formula=LINEAR)
    return found | {
        **{k: apart("ranking", likelihood=k, device=device) for k in ("choice", "temporal")},
        "growth": [apart("growth", copies=copies, device=device) for copies in (1, 10)],
    }


if __name__ == "__main__":
    main(run, {part.__name__: part for part in (protocol, edgebank, tgn, ranking, growth)})

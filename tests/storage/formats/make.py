"""Adds fits of the present format, each with the numbers that it gave before it was saved.

Run it when the format's version goes up. The files that are here must never change.
"""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import torchrem
from torchrem.simulation.scenarios import classrooms
from torchrem.storage.archive import FORMAT

LINEAR = "sender(teacher)*broadcast() + dyad(seating) + context() + recency(send) + pshift(AB-BA)"
LEARNED = (
    "embedding(race, female, size=2) + latent(size=1) + rank_curve(send) + decay(inertia()) + "
    "mlp(pshift(AB-BA) + indegree(receiver), hidden=3) + recurrent(length=2, hidden=2)"
)
# Format 1 gave these no column for a first level.
LEVELS = "0 + sender(race) + context():recency(send)"
ACTORS = "sender(actor,random=true) + pshift(AB-BA)"
CURVES = "varying(1,pieces=3) + smooth(inertia(),knots=3) + receiver(race,random=true,shared=true)"
ONGOING = "degree(dyad,ongoing=true) + otp(type=[talk,note])"
CHOICE = "dyad(seating) + inertia(window=2) + offset(any(reciprocity()),effect=0.5)"
RATE = "sender(teacher) + log1p(indegree(sender,window=3))"
PEOPLE = "pshift(AB-BA) + heterogeneity() + dyad(actor,random=true,symmetric=true,shared=true)"
MARKS = "similarity(topic) + previous(type):recency(send) + memory(size=2, marks=[type, topic])"
WEIGHTS = "log1p(decay(reciprocity(clock=continuous)))"
PAIR = ["sequence", "sender", "receiver"]
PRIOR = {"groups": "school", "covariates": ["size"], "pooled": ["context()"], "family": "student_t"}


def by_size(terms, sequences):
    mu, slope = pyro.sample("line", dist.Normal(torch.zeros(2, len(terms)), 3).to_event(2))
    size = torch.tensor(sequences["size"].tolist())[:, None]
    return dist.Normal(mu + size * slope, pyro.sample("sd", dist.HalfNormal(1.0))).to_event(1)


def numbers(fit):
    summary = fit.summary()
    return {
        "terms": fit.terms,
        "parameters": list(dict.fromkeys(summary["parameter"])),
        "estimate": [round(value, 10) for value in summary["estimate"]],
        "sd": [round(value, 10) for value in summary["sd"]],
        "log_likelihood": fit.criteria()["log_likelihood"],
        "log_score": fit.log_score(),
        "recall": fit.recall(at=5)[5],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", torchrem.TorchremWarning)
    data = classrooms(rooms=3, events=40).data
    covariates = ({"size": k - 1.0, "school": "ab"[k % 2]} for k in range(3))
    rooms = (replace(s, covariates=c) for s, c in zip(data, covariates, strict=True))
    data = replace(data, sequences=tuple(rooms))
    # Each room has its own people.
    renamed = (
        replace(s, actors=(*(s.label + x for x in s.actors[:-1]), s.actors[-1])) for s in data
    )
    casts = replace(data, sequences=tuple(renamed))
    # Each event goes on until the next but one starts, unless its pair starts again before that.
    tables = data.tables()
    events, options = tables.pop("events"), {"broadcast": "all", "gaps": [(1, 2)]}
    events["type"] = ["talk", "talk", "note"] * (len(events) // 3)
    later = [events.groupby(k)["time"].shift(-n) for k, n in (("sequence", 2), (PAIR, 1))]
    lasting = torchrem.read_events(
        events.assign(end=np.fmin(*later)), **tables, **options, durations=True, scored="talk"
    )
    lists = events["receiver"] + np.where(events.index % 2, "", ";all")
    in_sets = torchrem.read_events(
        events.assign(receiver=lists), **tables, **options, several_receivers="set"
    )
    typed = torchrem.read_events(events, **tables, **options, typed=True)
    vectors = np.random.default_rng(0).normal(size=(len(events), 2))
    marked = torchrem.read_events(events, **tables, **options, marks=["type", {"topic": vectors}])
    makers = {
        "marks": lambda: torchrem.Model(MARKS, "choice").fit(marked, "map", epochs=3, validation=0),
        "weights": lambda: torchrem.Model(WEIGHTS).fit(data, chains=2, warmup=5, draws=5, epochs=1),
        "durations": lambda: torchrem.Model(ONGOING, ending="same(race)").fit(lasting, "map"),
        "sets": lambda: torchrem.Model("broadcast() + recency(send)").fit(in_sets, "map"),
        "actors": lambda: torchrem.Model(ACTORS).fit(casts, chains=1, draws=4),
        "updated": lambda: torchrem.Model(CURVES).fit(data.head(30), "map").update(data, draws=2),
        "linear": lambda: torchrem.Model(LINEAR, prior=PRIOR).fit(data, chains=2, draws=10),
        "levels": lambda: torchrem.Model(LEVELS).fit(data, chains=2, draws=10),
        "function": lambda: torchrem.Model(LINEAR, prior=by_size).fit(data, chains=2, draws=10),
        "correlated": lambda: torchrem.Model(LEVELS, prior="correlated").fit(data, "map"),
        "oriented": lambda: torchrem.Model(CHOICE, rate=RATE).fit(data, chains=2, draws=10),
        "typed": lambda: torchrem.Model(f"{CHOICE} + type()", "ordinal").fit(typed, "map"),
        "senders": lambda: torchrem.Model(RATE, "rate").fit(typed, "svi", chains=1, draws=10),
        "controls": lambda: torchrem.Model(CHOICE, "choice", controls=4).fit(data, "map"),
        "pairs": lambda: torchrem.Model(PEOPLE, "choice").fit(data, chains=2, draws=3),
        "crossed": lambda: (
            torchrem.Model(PEOPLE, prior={"groups": ["school", "size"]})
            .fit(data.head(30), "svi", chains=1, draws=3, steps=20)
            .update(data, draws=1)
        ),
        "learned": lambda: torchrem.Model(LEARNED).fit(data, "map", epochs=10, validation=0),
    }
    for name, make in makers.items():
        path = Path(__file__).with_name(f"{FORMAT}-{name}.fit")
        if not path.exists():
            fit = make()
            path.with_suffix(".json").write_text(json.dumps(numbers(fit)) + "\n")
            fit.save(path)

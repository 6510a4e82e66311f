"""What text adds to the prediction of replies in chat logs, and what a memory adds to that.

It trains on the first 100 logs by name, and scores the other 53. It needs the extra "text".
Embedding the texts takes about five minutes the first time, and the rest about ten.
"""

import time
from dataclasses import replace

import numpy as np
from common import Result, apart, main, peak_gb, shipped

import torchrem

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
TRAINING = {"epochs": 10, "validation": 0, "weight_sd": 0.2, "dtype": "float32"}
COSINES = "similarity(text) + similarity(text, half_life=32)"
TURNS = (
    "pshift(AB-BA) + pshift(AB-AB) + recency(send) + recency(receive) + any(outdegree(receiver))"
)
TIMES = f"{TURNS} + " + " + ".join(
    f"since({event})" for event in ("dyad", "reverse", "receiver_sent", "receiver_received")
)
MEMORY = "memory(size=16, marks=[text, cues], columns=8)"


def logs(shuffle: bool = False) -> tuple[torchrem.EventData, torchrem.EventData]:
    data, random = torchrem.datasets.chat(embed=MINILM), np.random.default_rng(0)
    if shuffle:
        marks = (one.marks_at(random.permutation(len(one))) for one in data)
        sequences = (replace(one, marks=own) for one, own in zip(data, marks, strict=True))
        data = replace(data, sequences=tuple(sequences))
    labels = sorted(data.labels)
    return data.select(labels[:100]), data.select(labels[100:])


def linear(device: str) -> Result:
    def score(formula: str, train: torchrem.EventData, test: torchrem.EventData) -> float:
        fit = torchrem.Model(formula, "choice", "complete").fit(train, "mle", device=device)
        return fit.log_score(test)

    real, shuffled, found = logs(), logs(shuffle=True), {}
    for name, terms in (("turns", TURNS), ("times", TIMES)):
        base = score(terms, *real)
        gains = [score(f"{terms} + {COSINES}", *parts) - base for parts in (real, shuffled)]
        found[name] = {"log_score": base, "gain": gains[0], "gain_if_shuffled": gains[1]}
    return found


def network(device: str, seed: int = 0, inputs: str = "all") -> Result:
    (train, test), arguments = logs(), shipped("chat")
    terms = arguments["formula"].removeprefix("mlp(").removesuffix(", hidden=128)").split(" + ")
    if inputs == "history":
        terms = [x for x in terms if not x.startswith(("similarity", "event", "previous"))]
    arguments["formula"] = f"mlp({' + '.join(terms + [MEMORY] * (inputs == 'memory'))}, hidden=128)"
    began = time.process_time()
    fit = torchrem.Model(**arguments).fit(train, "map", seed=seed, device=device, **TRAINING)
    seconds = time.process_time() - began
    scores = {"log_score": fit.log_score(test), "top_1": fit.recall(test, at=1)[1]}
    return {"events": test.n_scored, **scores, "cpu_seconds": seconds, "peak_gb": peak_gb()}


def run(device: str) -> Result:
    return {
        "linear": apart("linear", device=device),
        "history": apart("network", device=device, inputs="history"),
        "with text": [apart("network", device=device, seed=seed) for seed in range(3)],
        "with a memory too": apart("network", device=device, inputs="memory"),
    }


if __name__ == "__main__":
    main(run, {"linear": linear, "network": network})

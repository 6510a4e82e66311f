"""Learned statistics over three seeds: what they recover, and how they score held-out events."""

import time

import numpy as np
import torch
from common import Result, apart, main, peak_gb, shipped

import torchrem
from torchrem.data.events import Covariate, EventData, EventSequence
from torchrem.fit import results_of
from torchrem.likelihoods import TEMPORAL
from torchrem.simulation.simulator import simulate
from torchrem.specification import Terms

SEEDS = (0, 1, 2)
TURNS = "recency(send) + recency(receive) + pshifts()"
FILMS = f"sender(female) + receiver(female) + same(female) + broadcast() + {TURNS}"
NEURAL = shipped("neural")["formula"]
INPUTS = f"{TURNS} + broadcast()"
WIDER = f"network({INPUTS} + agos(lag=2) + agos(lag=4), layers=1)"
DIALOGUE = {
    "conversation": shipped("conversation"),
    "actors": {"formula": f"{FILMS} + sender(actor, random=true) + receiver(actor, random=true)"},
    "memory": shipped("memory"),
    "network": {"formula": f"{FILMS} + network({INPUTS}, hidden=32, layers=1)"},
    "recurrent": {"formula": f"{FILMS} + {WIDER} + recurrent(dyad)"},
}
SPOKE = " + ".join(f"ago(sender_{x}, {lag})" for x in ("sent", "received") for lag in (1, 2, 4))
CURVE = [2.0, 0.5, 1.2, 0.2]
HALF_LIFE = 5.0
# Two processes for small groups. The linear model is wrong for the first, and right for the second.
TRUTHS = {
    "fading": {
        "intercept": -3.0,
        "pshift(AB-BA)": 1.5,
        "inertia(scale=share, half_life=4)": 1.0,
        "indegree(sender, scale=share, half_life=4)": 2.5,
        "outdegree(receiver, scale=share, half_life=4)": 2.5,
    },
    "linear": {"intercept": -3.0, "pshift(AB-BA)": 2.0, "recency(send)": 1.0},
}


def simulated(terms, effects, sizes, events, seed, sigma=0.0, prepare=None) -> EventData:
    """A timed group of each size. Every actor's `block` is their number modulo 3."""
    groups = []
    for k, size in enumerate(sizes):
        empty = EventSequence.empty(f"group{k}", [f"a{i:02}" for i in range(size)])
        block = {"block": Covariate.constant(np.arange(size) % 3)}
        groups.append(EventSequence(**{**vars(empty), "attributes": block}))
    template = EventData(tuple(groups))
    network = Terms.of(terms).network(TEMPORAL, template, copy="none")
    if prepare:
        prepare(network.statistics[-1])
    noise = np.random.default_rng(seed).standard_normal((len(sizes), len(effects)))
    beta = torch.from_numpy(np.array(effects) + sigma * noise)
    return simulate([network], template, beta, [events] * len(sizes), seed)


def trained(formula: str, data: EventData, seed: int, device: str):
    """The statistic, after training with the defaults. The effects that follow are not needed."""
    fit = torchrem.Model(formula).fit(data, "svi", seed=seed, device=device, steps=10, draws=5)
    return fit._bound.networks[0].statistics[-1]


def half_life(seed: int, device: str = "cpu", groups: int = 20) -> Result:
    """Groups of 6, with 150 events each."""
    term = f"reciprocity(half_life={HALF_LIFE})"
    data = simulated(term, [-4.0, 0.6], [6] * groups, 150, seed)
    return {
        "true": HALF_LIFE,
        "found": trained("decay(reciprocity())", data, seed, device).half_life,
    }


def rank_curve(seed: int, device: str = "cpu", groups: int = 20) -> Result:
    """Groups of 10, with 150 events each, under a curve that does not fall steadily."""

    def prepare(statistic) -> None:
        statistic.layers["curve"].weight.data.copy_(torch.tensor(CURVE))

    term = "rank_curve(send, ranks=4)"
    data = simulated(term, [-4.0, 1.0], [10] * groups, 150, seed, prepare=prepare)
    return {"true": CURVE, "found": trained(term, data, seed, device).layers["curve"]().tolist()}


def blocks(seed: int, device: str = "cpu") -> Result:
    """One group of 18 in three hidden blocks, with 1,500 events."""
    data = simulated("same(block)", [-4.0, 1.5], [18], 1500, seed)
    pairs = torch.cartesian_prod(torch.arange(18), torch.arange(18))
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    found = trained("latent(size=3)", data, seed, device)(pairs + 1.0).detach()
    inside = pairs[:, 0] % 3 == pairs[:, 1] % 3
    return {
        "true_gap": 1.5,
        "gap": float(found[inside].mean() - found[~inside].mean()),
        "auc": float((found[inside][:, None] > found[~inside]).double().mean()),
    }


def held_out(model, data: EventData, first: int, seed: int, device: str) -> Result:
    """Train on each sequence's first events, and score the rest."""
    began = time.process_time()
    fit = model.fit(data.head(first), "svi", seed=seed, device=device, draws=250)
    seconds = time.process_time() - began
    scores = results_of(fit).scores(data, after=first)  # once, for both `log_score` and `recall`
    return {
        "log_score": float(scores.log_likelihood.mean()),
        "recall_at_5": float(scores.hits(5).mean()),
        "events": len(scores.position),
        "epochs": fit.diagnostics.get("epochs"),
        "cpu_seconds": seconds,
        "peak_gb": peak_gb(),
    }


def films(seed: int, neural: bool, device: str = "cpu") -> Result:
    """The first 200 events of each film, against the linear model with gender."""
    model = torchrem.Model(NEURAL if neural else FILMS, "ordinal", prior="paper")
    return held_out(model, torchrem.datasets.films(), 200, seed, device)


def dialogue(name: str, device: str = "cpu") -> Result:
    """One of DIALOGUE on the films, as in `films`, but under the default prior."""
    data, began = torchrem.datasets.films(), time.process_time()
    method = "svi" if name == "network" else "map"
    fit = torchrem.Model(**DIALOGUE[name]).fit(data.head(200), method, device=device)
    found = {"cpu_seconds": time.process_time() - began, "log_score": fit.log_score(data, 200)}
    found["recall_at_5"] = fit.recall(data, 5, 200)[5]
    return found | (
        {"online": fit.log_score(data, 200, "online")}
        if name in ("conversation", "network")
        else {}
    )


def who_and_whom(seed: int, scenes: str, device: str = "cpu") -> Result:
    """`next_event` on the films, with "none" of the scenes, those "before", or a line's "own"."""
    scene = "event(scene)" if scenes == "own" else "previous(scene)"
    absent = [f"any(distance({scene}, previous(scene, of={x})))" for x in ("sender", "receiver")]
    lately = [f"distance(previous(scene), previous(scene, half_life={h}))" for h in (1, 4)]
    begun = ["any(distance(event(scene), previous(scene)))"] if scenes == "own" else lately
    who, whom = ([], []) if scenes == "none" else (absent[:1] + begun, absent + begun[:1])
    rate, formula = " + ".join([SPOKE, *who]), " + ".join([INPUTS, *whom])
    model = torchrem.Model(
        f"receiver_network({formula})", "next_event", rate=f"sender_network({rate})"
    )
    data, began = torchrem.datasets.films(scenes=True), time.process_time()
    fit = model.fit(data.head(200), "map", seed=seed, device=device, weight_sd=0.2)
    return {"cpu_seconds": time.process_time() - began, "log_score": fit.log_score(data, 200)}


def all_films(device: str = "cpu") -> Result:
    """The time that `model=neural inference=svi` takes on all the lines."""
    fit = torchrem.Model(NEURAL).fit(torchrem.datasets.films(), "svi", device=device)
    return fit.diagnostics | {"peak_gb": peak_gb()}


def small_groups(seed: int, truth: str, device: str = "cpu") -> Result:
    """20 timed groups of 4 to 8, trained on 60 events each and scored on the next 100."""
    effects = TRUTHS[truth]
    sizes = [4 + k % 5 for k in range(20)]
    data = simulated(list(effects), list(effects.values()), sizes, 160, seed, sigma=0.3)
    formulas = {"linear": TURNS, "neural": NEURAL}
    return {k: held_out(torchrem.Model(f), data, 60, seed, device) for k, f in formulas.items()}


def lessons(seed: int, device: str = "cpu") -> Result:
    """McFarland's two timed lessons, trained on 150 events each."""
    data = torchrem.datasets.mcfarland()
    formulas = {"linear": f"broadcast() + {TURNS}", "neural": NEURAL}
    return {k: held_out(torchrem.Model(f), data, 150, seed, device) for k, f in formulas.items()}


def run(device: str) -> Result:
    def seeds(part: str, **arguments: object) -> list[Result]:
        return [apart(part, seed=seed, device=device, **arguments) for seed in SEEDS]

    return {
        **{part: seeds(part) for part in ("half_life", "rank_curve", "blocks", "lessons")},
        "small_groups": {truth: seeds("small_groups", truth=truth) for truth in TRUTHS},
        "films": {"linear": seeds("films", neural=False), "neural": seeds("films", neural=True)},
        "dialogue": {name: apart("dialogue", name=name, device=device) for name in DIALOGUE},
        "who_and_whom": {x: seeds("who_and_whom", scenes=x) for x in ("none", "before", "own")},
        "all_films": apart("all_films", device=device),
    }


if __name__ == "__main__":
    parts = (
        half_life,
        rank_curve,
        blocks,
        films,
        dialogue,
        who_and_whom,
        all_films,
        small_groups,
        lessons,
    )
    main(run, {part.__name__: part for part in parts})

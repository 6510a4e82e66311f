"""Small awkward data, and their scores computed one step and one candidate list at a time."""

from itertools import product

import numpy as np
import pandas as pd
import torch
from scipy.special import logsumexp

import torchrem

FORMULAS = {
    "temporal": "context() + sender(x) + recency(send) + pshift(AB-BA) + pshift(AB-XY)",
    "ordinal": "sender(x) + recency(send) + pshift(AB-BA) + pshift(AB-XY):context()",
    "choice": "receiver(x) + recency(send) + pshift(AB-BA)",
    "sender": "sender(x) + outdegree(sender,unique=true)",
    "rate": "context() + sender(x)",
    "actor": "receiver(x) + recency(send) + pshift(AB-BA)",
}


def model(likelihood, extra="", **options):
    rate = {"rate": FORMULAS["rate"]} if likelihood == "actor" else {}
    return torchrem.Model(FORMULAS[likelihood] + extra, likelihood, **rate, **options)


def awkward(events=24, labels=("b", "a", "c"), seed=0, names="pqrst", **options):
    """Tied times, broadcasts, contexts, a late arrival, history events and open-ended windows."""
    random, rows, names = np.random.default_rng(seed), [], list(names)
    for label in labels:
        for time in np.sort(random.integers(1, 2 * events, events)) / events * 10:
            here = names if time >= 6 else names[:-1]
            sender = random.choice(here)
            receiver = random.choice([x for x in [*here, "all"] if x != sender])
            rows.append((label, time, sender, receiver, random.choice(["ask", "tell"])))
    table = pd.DataFrame(rows, columns=["sequence", "time", "sender", "receiver", "type"])
    table = table.drop_duplicates(["sequence", "time", "sender", "receiver"])
    actors = {"actor": names, "x": [0, 1, 1, 0, 1], "enter": [0, 0, 0, 0, 6]}
    sequences = {
        "sequence": list(labels),
        "size": np.arange(len(labels)) + 1.0,
        "school": ["north", "south"] * (len(labels) // 2) + ["north"] * (len(labels) % 2),
    }
    return torchrem.read_events(
        table,
        actors=pd.DataFrame(actors),
        sequences=pd.DataFrame(sequences),
        contexts=pd.DataFrame({"time": [0, 4.1, 11, 21], "context": ["u", "v", "u", "v"]}),
        **{"broadcast": "all", "end": 23, **options},
    )


def log_rates(network, history, step, beta):
    """{(sender, receiver, type): log rate} of a single sequence's risk set at a step."""
    data, one, now = history.data, history.data.sequences[0], float(history.steps.begin[step])
    here = [i for i in range(len(one.actors)) if one.enter[i] <= now <= one.exit[i]]
    pairs = [(i, j) for i, j in product(here, here) if i != j and one.actors[i] != "all"]
    kinds = range(len(data.types) if data.typed else 1)
    if network.factor.name in ("rate", "sender"):
        pairs, kinds = sorted({(i, i) for i, _ in pairs}), [0]
    sender, receiver = torch.tensor(pairs).T.contiguous()
    rates = {}
    for kind in kinds:
        columns = network(history.asking(kind), torch.full_like(sender, step), sender, receiver)
        rates |= {(*p, kind): x for p, x in zip(pairs, (columns @ beta).tolist(), strict=True)}
    return rates


def chances(networks, histories, steps, betas):
    """The log probability of each candidate: given its sender, under `choice` alone."""
    found = []
    for network, history, step, beta in zip(networks, histories, steps, betas, strict=True):
        rates = log_rates(network, history, step, beta)
        groups = {key: key[0] if network.factor.name == "choice" else 0 for key in rates}
        totals = {
            group: logsumexp([x for key, x in rates.items() if groups[key] == group])
            for group in set(groups.values())
        }
        found.append({key: x - totals[groups[key]] for key, x in rates.items()})
    if len(found) == 1:
        return found[0]
    return {key: x + found[0][key[0], key[0], 0] for key, x in found[1].items()}


def scores(fit, data, beta):
    """A table of the scored events, and each sequence's hazard after its last event."""
    networks, rows, tails = fit._bound.networks, [], []
    for label, effects in zip(data.labels, beta, strict=True):
        alone = data.select(label)
        one, histories = alone.sequences[0], [network.history(alone) for network in networks]
        betas = effects.split([len(network.terms) for network in networks])
        steps, clock = histories[0].steps, networks[0].factor.name in ("temporal", "rate")
        hazards, totals = {}, {}
        for step in range(len(steps)):
            totals[step] = logsumexp(
                [*log_rates(networks[0], histories[0], step, betas[0]).values()]
            )
            length = max(steps.finish[step], one.start) - max(steps.begin[step], one.start)
            seen = int(steps.seen[step])
            hazards[seen] = hazards.get(seen, 0) + float(length) * np.exp(totals[step]) * clock
        tails.append(hazards[len(one)])
        for event in range(one.history, len(one)):
            same = one.time == one.time[event] if data.ties != "ordered" else [event]
            together = np.arange(len(one))[same]
            at = [int((h.steps.seen == together[0]).nonzero().max()) for h in histories]
            found = chances(networks, histories, at, betas)
            i, j, kind = one.sender[event], one.receiver[event], one.type[event] * data.typed
            own = found[(i, i, 0) if fit.likelihood in ("rate", "sender") else (i, j, kind)]
            rivals = [x for key, x in found.items() if fit.likelihood != "choice" or key[0] == i]
            gap, sharing = np.array(rivals) - own, (together >= one.history).sum()
            timing = clock * totals[at[0]] - hazards[together[0]] / sharing
            rows.append(
                (label, event, own + timing, own, (gap > 1e-9).sum(), (abs(gap) <= 1e-9).sum())
            )
    columns = ["sequence", "position", "log_likelihood", "log_probability", "higher", "tied"]
    return pd.DataFrame(rows, columns=columns), np.array(tails)


def mean_effects(fit):
    return fit._estimate.parameters["beta"].mean((0, 1))


def recall(table, at):
    return np.clip((at - table["higher"]) / table["tied"], 0, 1).mean()

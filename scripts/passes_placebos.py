"""Find out why shuffled passes keep an effect of reciprocity, under `heterogeneity()`.

The order test's shuffle keeps two things that the model lacks. Whoever receives the ball passes
next, so each player makes about as many passes as they get. And the rates change with every
substitution. This script takes each away in turn, on the passes of some English teams.
"""

import argparse
import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

import torchrem
from torchrem.evaluation.shuffle import shuffled
from torchrem.history.roster import risk_set_changes

TERMS = [f"log1p({name}(half_life=300))" for name in ("inertia", "reciprocity", "otp")]
FORMULA = f"pshift(AB-BA) + {' + '.join(TERMS)} + heterogeneity() + heterogeneity(shared=true)"
LOST = -1  # holds the ball between a team's spells


def stretches(one):
    """Return the bounds of the runs of events between substitutions."""
    cuts = one.time.searchsorted(risk_set_changes(one))
    return list(pairwise(np.unique([0, *cuts, len(one)]).tolist()))


def new_route(sender, receiver, random):
    """Draw uniformly among the routes of the ball that use the same passes and losses.

    Each player's exits are shuffled, and their last ones form a random tree (Kandel et al. 1996).
    """
    route = [LOST]
    for i, j in zip(sender.tolist(), receiver.tolist(), strict=True):
        route += [j] if route[-1] == i else [LOST] * (route[-1] != LOST) + [i, j]
    exits = {}
    for i, j in pairwise([*route, LOST]):
        exits.setdefault(i, []).append(j)
    last, in_tree = {}, {LOST}
    for start in exits:
        at = start
        while at not in in_tree:
            last[at] = random.integers(len(exits[at]))
            at = exits[at][last[at]]
        while start not in in_tree:
            in_tree.add(start)
            start = exits[start][last[start]]
    for i, own in exits.items():
        kept = [own.pop(last[i])] if i != LOST else []
        exits[i] = kept + random.permutation(own).astype(int).tolist()
    route = [LOST]
    while exits[route[-1]]:
        route.append(exits[route[-1]].pop())
    return [pair for pair in pairwise(route) if LOST not in pair]


def rerouted(data, random):
    """Destroy all memory, but let the receiver pass next as often as before."""
    sequences = []
    for one in data:
        parts = [new_route(one.sender[a:b], one.receiver[a:b], random) for a, b in stretches(one)]
        sender, receiver = np.concatenate(parts).T
        sequences.append(replace(one, sender=sender, receiver=receiver))
    return replace(data, sequences=tuple(sequences))


def first_stretches(data):
    """Keep the passes before each team's first substitution."""
    return data.head({one.label: stretches(one)[0][1] for one in data})


def main(data, seeds, method):
    settings = {"warmup": 100, "draws": 100} if method == "mcmc" else {}
    rows = []
    for span, part in (("whole matches", data), ("before a substitution", first_stretches(data))):
        for name, make in (("real", None), ("shuffled", shuffled), ("rerouted", rerouted)):
            for seed in range(seeds if make else 1):
                events = make(part, np.random.default_rng(seed)) if make else part
                summary = (
                    torchrem.Model(FORMULA, "choice").fit(events, method, **settings).summary()
                )
                mu = summary.query("parameter == 'mu'").set_index("term").loc[TERMS]
                rows.append([span, name, *mu["estimate"], mu["sd"].max()])
                print(rows[-1], flush=True)
    columns = ["span", "passes", "inertia", "reciprocity", "transitivity", "sd"]
    print(pd.DataFrame(rows, columns=columns).groupby(columns[:2], sort=False).mean().round(3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--teams", type=int, default=8)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--method", default="mcmc")
    arguments, league = parser.parse_args(), torchrem.datasets.football("England")
    teams = sorted({one.covariates["team"] for one in league})[: arguments.teams]
    warnings.simplefilter("ignore", torchrem.TorchremWarning)
    chosen = league.select([one.label for one in league if one.covariates["team"] in teams])
    main(chosen, arguments.seeds, arguments.method)

"""Small data with stable differences, and pairs' effects written as plain columns."""

import numpy as np
import pandas as pd
import torch

import torchrem

BOTH = "heterogeneity() + heterogeneity(shared=true)"


def events(sequences=3, actors=4, count=60, seed=0, sd=0.7):
    """Events without any dependence on the past. Half of each effect's variance is shared."""
    random, rows = np.random.default_rng(seed), []

    def effects():
        a, b, u, d = random.normal(0, sd / 2**0.5, (4, actors, actors))
        return a[:, :1] + b[:1] + np.triu(u) + np.triu(u).T + d / 2

    shared = effects()
    for k in range(sequences):
        rate = np.exp(shared + effects()) * (1 - np.eye(actors))
        pairs = random.choice(actors**2, count, p=rate.ravel() / rate.sum())
        times = random.exponential(1 / rate.sum(), count).cumsum()
        rows += [
            (f"s{k}", t, f"p{x // actors}", f"p{x % actors}")
            for t, x in zip(times, pairs, strict=True)
        ]
    return pd.DataFrame(rows, columns=["sequence", "time", "sender", "receiver"])


def read(table=None, **options):
    table = events() if table is None else table
    labels = sorted({*table["sender"], *";".join(table["receiver"]).split(";")} - {"all"})
    return torchrem.read_events(table, actors=pd.DataFrame({"actor": labels}), **options)


class PairColumns(torchrem.Statistic):
    """An indicator for each pair of four actors, with random effects by way of columns."""

    random, changes = True, ""

    def __init__(self, symmetric, shared=False):
        super().__init__()
        self.symmetric, self._common = symmetric, shared
        self.pairs = [
            (i, j) for i in range(4) for j in range(4) if i < j or (i > j and not symmetric)
        ]
        self.label = (
            f"dyad(actor,random=true{',symmetric=true' * symmetric}{',shared=true' * shared})"
        )

    def features(self, history, step, sender, receiver):
        i, j = history.roster.local[sender], history.roster.local[receiver]
        i, j = (i.minimum(j), i.maximum(j)) if self.symmetric else (i, j)
        return torch.stack([(i == a) & (j == b) for a, b in self.pairs], 1)

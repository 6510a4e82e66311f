"""The protocol of DyGLib (Yu et al. 2023) for transductive link prediction, from its description.

A scorer takes a table of `time`, `sender` and `receiver`, and gives each row a number.
"""

import os
import random
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

BATCH = 200
KINDS = ("random", "historical", "inductive")
FILES = {"uci": "STG/ml_uci.csv", "wikipedia": "TemporalMotif-CTDG/ml_wikipedia.txt"}
Scorer = Callable[[pd.DataFrame], np.ndarray]


def path_of(name: str) -> Path:
    return Path(os.environ.get("TORCHREM_DATA", ""), FILES[name])


def read(name: str) -> pd.DataFrame:
    """The events of one of FILES, as `time`, `sender` and `receiver`."""
    if name == "uci":
        table = pd.read_csv(path_of(name))
    else:
        table = pd.read_csv(path_of(name), sep=" ", names=["u", "i", "ts"])
    return table[["ts", "u", "i"]].set_axis(["time", "sender", "receiver"], axis=1)


class Split(NamedTuple):
    """`training` lacks the hidden actors' events, which are history for the other two parts."""

    events: pd.DataFrame
    training: pd.DataFrame
    validation: pd.DataFrame
    test: pd.DataFrame


def split(events: pd.DataFrame) -> Split:
    first, second = events["time"].quantile([0.70, 0.85])
    ends, later = events[["sender", "receiver"]], events["time"] > first
    everyone, active = np.unique(ends), np.unique(ends[later]).tolist()
    hidden = random.Random(2020).sample(active, min(len(active), int(0.1 * len(everyone))))
    training = events[~later & ~ends.isin(hidden).any(axis=1)]
    last = events["time"] > second
    return Split(events, training, events[later & ~last], events[last])


def _batches(part: pd.DataFrame) -> Iterator[pd.DataFrame]:
    return (part[start : start + BATCH] for start in range(0, len(part), BATCH))


def random_negatives(events: pd.DataFrame, part: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The event's sender and time, with any actor who ever receives."""
    receivers = np.random.default_rng(seed).choice(events["receiver"].unique(), len(part))
    return part.assign(receiver=receivers)


def historical_negatives(
    events: pd.DataFrame, part: pd.DataFrame, seed: int, since: float = -np.inf
) -> pd.DataFrame:
    """The event's time, with a pair that had an event before the batch and has none during it.

    The pair's first event is after `since`. Random pairs make up for any that are lacking.
    """
    generator, found = np.random.default_rng(seed), []
    pair = events.groupby(["sender", "receiver"]).ngroup()
    ends = events.groupby(pair).first()
    senders, receivers = events["sender"].unique(), events["receiver"].unique()
    for batch in _batches(part):
        first, last = batch["time"].iloc[[0, -1]]
        past = ends.index[(ends["time"] > since) & (ends["time"] <= first)]
        during = pair[events["time"].between(first, last)]
        free = np.setdiff1d(past, during)
        chosen = ends.loc[generator.choice(free, min(len(batch), len(free)), replace=False)]
        pairs = list(zip(chosen["sender"], chosen["receiver"], strict=True))
        taken = {
            *pairs,
            *zip(ends.loc[during, "sender"], ends.loc[during, "receiver"], strict=True),
        }
        while len(pairs) < len(batch):
            if (one := (generator.choice(senders), generator.choice(receivers))) not in taken:
                pairs.append(one)
        table = pd.DataFrame(pairs, columns=["sender", "receiver"])
        found.append(table.assign(time=batch["time"].to_numpy()))
    return pd.concat(found, ignore_index=True)


def inductive_negatives(events: pd.DataFrame, part: pd.DataFrame, seed: int) -> pd.DataFrame:
    """As `historical_negatives`, of the pairs that had no event before this part."""
    before = events.loc[events["time"] < part["time"].iloc[0], "time"].max()
    return historical_negatives(events, part, seed, before)


def negatives(events: pd.DataFrame, part: pd.DataFrame, seed: int) -> dict[str, pd.DataFrame]:
    draws = random_negatives, historical_negatives, inductive_negatives
    return {kind: draw(events, part, seed) for kind, draw in zip(KINDS, draws, strict=True)}


def average_precision(positive: np.ndarray, negative: np.ndarray) -> float:
    """The mean, over the positives, of the precision among all that score at least as high."""
    hits, misses = (len(x) - np.sort(x).searchsorted(positive) for x in (positive, negative))
    return float(np.mean(hits / (hits + misses)))


def precision(score: Scorer, part: pd.DataFrame, negatives: pd.DataFrame) -> float:
    """In percent, the mean over batches."""
    return batch_precision(score(part), score(negatives))


def batch_precision(positive: np.ndarray, negative: np.ndarray) -> float:
    cuts = range(BATCH, len(positive), BATCH)
    each = map(average_precision, np.split(positive, cuts), np.split(negative, cuts))
    return 100 * float(np.mean(list(each)))


def edgebank(events: pd.DataFrame, part: pd.DataFrame) -> Scorer:
    """Poursafaei et al. (2022), with unlimited memory: has the pair had an event before the batch?

    The rows to be scored go with those of `part`, in order.
    """
    first = events.groupby(["sender", "receiver"])["time"].min()
    opens = part["time"].to_numpy()[np.arange(len(part)) // BATCH * BATCH]

    def score(pairs: pd.DataFrame) -> np.ndarray:
        asked = pd.MultiIndex.from_frame(pairs[["sender", "receiver"]])
        return (first.reindex(asked).to_numpy() < opens).astype(float)

    return score

"""The protocol of DyGLib (Yu et al. 2023) for transductive link prediction, from its description.

A scorer takes a table of `time`, `sender` and `receiver`, and gives each row a number.
"""

import random
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

BATCH = 200
Scorer = Callable[[pd.DataFrame], np.ndarray]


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


def historical_negatives(events: pd.DataFrame, part: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The event's time, with a pair that had an event before the batch and has none during it."""
    generator, found = np.random.default_rng(seed), []
    pair = events.groupby(["sender", "receiver"]).ngroup()
    ends = events[["sender", "receiver"]].groupby(pair).first()
    for batch in _batches(part):
        first, last = batch["time"].iloc[[0, -1]]
        past, during = pair[events["time"] <= first], pair[events["time"].between(first, last)]
        chosen = ends.loc[generator.choice(np.setdiff1d(past, during), len(batch), replace=False)]
        found.append(chosen.assign(time=batch["time"].to_numpy()))
    return pd.concat(found, ignore_index=True)


def average_precision(positive: np.ndarray, negative: np.ndarray) -> float:
    """The mean, over the positives, of the precision among all that score at least as high."""
    hits, misses = (len(x) - np.sort(x).searchsorted(positive) for x in (positive, negative))
    return float(np.mean(hits / (hits + misses)))


def precision(score: Scorer, part: pd.DataFrame, negatives: pd.DataFrame) -> float:
    """In percent, the mean over batches."""
    positive, negative = score(part), score(negatives)
    cuts = range(BATCH, len(part), BATCH)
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

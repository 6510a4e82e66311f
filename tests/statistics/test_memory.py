"""`fading`, `since`, `partners` and `circles`, against a loop over the past."""

import numpy as np
import pandas as pd
import pytest

import torchrem
from torchrem.statistics.fixed.memory import EVENTS


def events(seed):
    """Two sequences, with tied times and self-events."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.integers(5, size=(50, 2)), columns=["sender", "receiver"])
    table["time"] = np.sort(random.integers(1, 30, 50)) ** 2 / 7
    return table.assign(sequence=random.choice(["a", "b"], 50)).drop_duplicates()


def plainly(past, i, j, now, wait, span):
    def half_lives(count):
        longest = max(span / 3, wait * 2 ** (count - 1))
        return np.array([*np.geomspace(wait, longest, count), np.inf])

    fading, since, own = [], [], {"sender": i, "receiver": j}
    for ends in EVENTS.values():
        fits = [e for e in past if all(not r or e[k] == own[r] for k, r in enumerate(ends))]
        fading += [
            np.log1p(100 * sum(0.5 ** ((now - e[2]) / h) for e in fits)) for h in half_lives(3)
        ]
        since += [np.log1p(span / (now - fits[-1][2] + wait)) if fits else 0]
    latest = {frozenset(e[:2]): e[2] for e in past}
    legs = [[latest.get(frozenset((x, h))) for x in (i, j)] for h in set(range(5)) - {i, j}]
    ages = [now - min(both) for both in legs if None not in both]
    return [*fading, *since, *(np.log1p(sum(0.5 ** (a / h) for a in ages)) for h in half_lives(2))]


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal"])
def test_against_a_loop(likelihood):
    table = events(0)
    data = torchrem.read_events(table, self_events=True, start=0)
    stamps = [np.unique(own["time"]) for _, own in table.groupby("sequence")]
    scales = np.median(np.concatenate([*map(np.diff, stamps)])), max(map(np.ptp, stamps))
    model = torchrem.Model("fadings(scales=3) + sinces() + partners(scales=2)", likelihood)
    found = model.statistics(data).dropna(subset="event")
    columns = [name for name in found if name.startswith(("fading", "since", "partners"))]
    for _, row in found.sample(300, random_state=0).iterrows():
        own = table[table["sequence"] == row["sequence"]]
        time = own["time"].iloc[row["event"] - 1]
        past = own[own["time"] < time]
        past = [*past[["sender", "receiver", "time"]].itertuples(index=False)]
        # Where the wait is modelled, the rate must not know when it ends.
        now = time if likelihood == "ordinal" or not past else past[-1][2]
        expected = plainly(past, int(row["sender"]), int(row["receiver"]), now, *scales)
        np.testing.assert_allclose(row[columns].astype(float), expected, atol=1e-9)


@pytest.mark.parametrize("dense_units", [0, 10**6])
def test_circles_against_a_loop(dense_units, monkeypatch):
    monkeypatch.setattr("torchrem.statistics.fixed.circles.DENSE_UNITS", dense_units)
    monkeypatch.setattr("torchrem.statistics.fixed.circles.BATCH", 200)
    table = events(2).drop(columns="sequence").drop_duplicates()
    data = torchrem.read_events(table, self_events=True, start=0)
    found = torchrem.Model("circles(size=2)", "ordinal").statistics(data)
    assert (found.iloc[:, -2:].nunique() > 2).all()
    for _, row in found.iterrows():
        past = table[table["time"] < table["time"].iloc[row["event"] - 1]].to_numpy().tolist()
        met = sorted((t, x, y) for a, b, t in past for x, y in ((a, b), (b, a)) if a != b)[::-1]
        tied, i, j = {e[1:] for e in met}, int(row["sender"]), int(row["receiver"])
        mine, theirs = (
            set([*dict.fromkeys(y for _, x, y in met if x == one)][:2]) - {i, j} for one in (i, j)
        )
        shared = sum((h, j) in tied for h in mine) + sum((h, i) in tied for h in theirs)
        linked = sum((g, h) in tied for g in mine for h in theirs)
        np.testing.assert_allclose(row.iloc[-2:].astype(float), np.log1p([shared, linked]))


def test_the_unit_of_time_does_not_matter():
    table, model = events(1), torchrem.Model("fadings() + sinces() + partners()", "ordinal")
    one, other = (
        model.statistics(torchrem.read_events(x, self_events=True)).iloc[:, -41:].to_numpy(float)
        for x in (table, table.assign(time=table["time"] * 3600))
    )
    assert one.std(0).min() > 0
    np.testing.assert_allclose(one, other, atol=1e-7)

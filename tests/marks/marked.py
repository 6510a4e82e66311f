"""Small marked events with ties, for the tests of marks, memories and clocks."""

import numpy as np
import pandas as pd

import torchrem

MARKS = ["size", "kind", "vector"]


def table(seed=0, sequences=2, events=30, actors=4, ties=True):
    random, rows = np.random.default_rng(seed), []
    for k in range(sequences):
        time = 0.0
        for _ in range(events):
            time += random.exponential() * (not ties or not time or random.random() < 0.7)
            i, j = random.choice(actors, 2, replace=False)
            marks = random.normal(), random.choice(["ask", "joke", "tell"]), random.normal(size=3)
            rows.append((f"s{k}", time, f"a{i}", f"a{j}", *marks))
    return pd.DataFrame(rows, columns=["sequence", "time", "sender", "receiver", *MARKS])


def read(frame=None, **options):
    return torchrem.read_events(table() if frame is None else frame, marks=MARKS, **options)


def rows_of(long_table, frame):
    """Yield each row of `Model.statistics`, with its own event and those strictly before it."""
    for row in long_table.to_dict("records"):
        own = frame[frame["sequence"] == row["sequence"]]
        event = own.iloc[row["event"] - 1]
        yield row, event, own[own["time"] < event["time"]]

"""Events from rates that are written out here, with nothing of torchrem's in the simulation."""

import numpy as np
import pandas as pd

import torchrem


class Past:
    """What a planted log rate may look at. Matrices are sender by receiver."""

    def __init__(self, actors):
        self.count, self.reply = np.zeros((actors, actors)), np.zeros((actors, actors))
        self.event, self.time = 0, 0.0


def events(log_rate, count, random, actors=6, timed=False, names=None, label="1"):
    """A table of events whose rates stay as they are from one event to the next."""
    past, rows, names = Past(actors), [], names or [f"a{i}" for i in range(actors)]
    for past.event in range(count):
        rate = (np.exp(log_rate(past)) * (1 - np.eye(actors))).ravel()
        i, j = divmod(np.searchsorted(rate.cumsum(), random.random() * rate.sum()), actors)
        past.time += random.exponential() / rate.sum()
        rows.append((label, names[i], names[j], past.time))
        past.count[i, j] += 1
        past.reply[:] = 0
        past.reply[j, i] = 1
    table = pd.DataFrame(rows, columns=["sequence", "sender", "receiver", "time"])
    cast = pd.DataFrame({"sequence": label, "actor": names, "x": np.arange(actors) % 2})
    return table if timed else table.drop(columns="time"), cast


def read(parts, **options):
    tables, casts = zip(*parts, strict=True)
    return torchrem.read_events(pd.concat(tables), actors=pd.concat(casts), **options)


def replies(effect, count, seed, sequences=1, spread=0.0, timed=False):
    """`pshift(AB-BA)` has `effect(share of the events so far)`, and `sender(x)` has 0.5."""
    random, x, parts = np.random.default_rng(seed), (np.arange(6) % 2)[:, None], []
    for k in range(sequences):
        own = spread * random.normal(size=3)

        def log_rate(past, own=own):
            return (effect(past.event / count) + own[0]) * past.reply + (0.5 + own[1]) * x + own[2]

        parts.append(events(log_rate, count, random, timed=timed, label=f"s{k}"))
    return read(parts)


def step(share):
    return 1.0 if share < 0.5 else 3.0


def constant(share):
    return 2.0


def habits(curve, count, seed, sequences=1):
    """The log rate is `curve` of `inertia()`, among 12 actors."""
    random = np.random.default_rng(seed)
    return read(
        events(lambda past: curve(past.count), count, random, 12, label=f"s{k}")
        for k in range(sequences)
    )


def casts(seed, sequences, pool, size, count, shared=False, timed=False):
    """Casts of up to `size` from a `pool`. Returns the data and {(sequence, actor): effect}."""
    random, parts, truth = np.random.default_rng(seed), [], {}
    common = random.normal(0, 0.8, pool)
    for k in range(sequences):
        cast = random.choice(pool, size - k % 3, replace=False)
        effect = common[cast] if shared else random.normal(0, 0.8, len(cast))
        names = [f"p{i}" for i in cast]
        truth |= {(None if shared else f"s{k}", x): e for x, e in zip(names, effect, strict=True)}

        def log_rate(past, effect=effect):
            return effect[:, None] + 1.5 * past.reply

        parts.append(events(log_rate, count, random, len(cast), timed, names, f"s{k}"))
    return read(parts), truth

"""Events from known effects, by a simulator that shares no code with torchrem's."""

from itertools import combinations

import numpy as np
import pandas as pd

ACTORS = pd.DataFrame({"actor": range(6), "team": list("aaabbb")})
SAME = np.equal.outer(*[ACTORS["team"].to_numpy(dtype=object)] * 2).astype(float)
OTHERS = 1 - np.eye(6)


def timed(random, log_rates, end, cuts=(), log_ending=None):
    """`log_rates(time, counts, ongoing)` is (6, 6), and constant between events and `cuts`."""
    rows, going, counts, time = [], {}, np.zeros((6, 6)), 0.0
    for stop in [*sorted(cuts), end]:
        while time < stop:
            ongoing = np.zeros((6, 6))
            for pair in going:
                ongoing[pair] = 1
            rates = [np.exp(log_rates(time, counts, ongoing)) * OTHERS * (1 - ongoing)]
            rates += [np.exp(log_ending(time, counts, ongoing)) * ongoing] if log_ending else []
            total = np.sum(rates)
            time = min(stop, time + random.exponential(1 / total)) if total else stop
            if time == stop:
                break
            ends, i, j = np.unravel_index(
                random.choice(np.size(rates), p=np.ravel(rates) / total), np.shape(rates)
            )
            if ends:
                going.pop((i, j))["end"] = time
            else:
                rows.append({"time": time, "sender": i, "receiver": j})
                going |= {(i, j): rows[-1]} if log_ending else {}
            counts[i, j] += bool(ends or not log_ending)
    return pd.DataFrame(rows)


def in_sets(random, events, same, inertia):
    """Each set is drawn from the list of all those of its size."""
    rows, counts = [], np.zeros((6, 6))
    for _ in range(events):
        i, size = random.integers(6), random.integers(1, 4)
        sets = np.array(list(combinations(np.delete(np.arange(6), i), size)))
        odds = np.exp((same * SAME[i] + inertia * np.log1p(counts[i]))[sets].sum(1))
        chosen = sets[random.choice(len(sets), p=odds / odds.sum())]
        counts[i, chosen] += 1
        rows.append({"sender": i, "receiver": ";".join(map(str, chosen))})
    return pd.DataFrame(rows)

"""A design that would not fit in memory is refused before it is built."""

import time
from dataclasses import replace

import numpy as np
import pytest

import torchrem
from torchrem.data.events import EventData, EventSequence
from torchrem.errors import ModelError


def network(actors, events):
    random = np.random.default_rng(0)
    sender = random.integers(0, actors, events)
    sequence = replace(
        EventSequence.empty("1", map(str, range(actors))),
        time=random.exponential(1, events).cumsum(),
        sender=sender,
        receiver=(sender + random.integers(1, actors, events)) % actors,
        type=np.zeros(events, dtype=np.int64),
        weight=np.ones(events),
        end=2.0 * events,
    )
    return EventData((sequence,))


@pytest.mark.parametrize(
    ("actors", "events", "formula", "options", "advice"),
    [
        (20_000, 1000, "inertia()", {}, "controls=20"),
        (150, 50_000, "inertia(half_life=500)", {}, r"every step \(inertia\(half_life=500\)\)"),
        (150, 50_000, "elapsed(dyad)", {"likelihood": "ordinal"}, "controls=20"),
        (150, 50_000, "elapsed(dyad)", {"controls": 10_000}, "fewer controls"),
    ],
)
def test_the_refusal_is_quick_and_says_what_to_do(actors, events, formula, options, advice):
    data, began = network(actors, events), time.process_time()
    with pytest.raises(ModelError, match=advice) as refusal:
        torchrem.Model(formula, **options).fit(data, "mle")
    assert time.process_time() - began < 10
    refusal.match(r"about [\d,.]+ GB, over the limit of 8 GB.*raise max_memory_gb")


def test_the_ways_out_work():
    data = network(60, 500)
    with pytest.raises(ModelError, match=r"limit of 0\.002 GB"):
        torchrem.Model("elapsed(dyad)", max_memory_gb=0.002).fit(data, "mle")
    for way in ({"max_memory_gb": 1}, {"max_memory_gb": 0.002, "controls": 5}):
        assert torchrem.Model("elapsed(dyad)", **way).fit(data, "mle").summary()["sd"].notna().all()

"""Sums over ranges of events stay right on long sequences."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchrem.statistics.fixed.counting.sums import DecayedSums, ExactSums


@given(st.lists(st.floats(-1e300, 1e300), max_size=12))
def test_a_range_owes_nothing_to_the_weights_around_it(weights):
    low, high = torch.triu_indices(len(weights) + 1, len(weights) + 1)
    found = ExactSums(torch.tensor(weights, dtype=torch.float64))(low, high)
    for total, a, b in zip(found.tolist(), low, high, strict=True):
        size = max(map(abs, weights[a:b]), default=0)
        assert abs(total - math.fsum(weights[a:b])) <= 1e-14 * size


def test_equal_ranges_are_equal_and_empty_ones_zero():
    weight = torch.tensor([0.1, 0.2, 0.7, -1.3], dtype=torch.float64).repeat(50_000)
    sums, low = ExactSums(weight), torch.arange(len(weight) - 4)
    assert sums(low, low + 4).unique().tolist() == [math.fsum([0.1, 0.2, 0.7, -1.3])]
    assert not sums(low, low).any()


@pytest.mark.parametrize("prefixes", [True, False])
@pytest.mark.parametrize("half_life", [0.01, 30.0, 1e9])
def test_decayed_sums_over_any_number_of_half_lives(prefixes, half_life):
    random = np.random.default_rng(0)
    key = np.sort(random.integers(0, 3, 30_000))
    time = np.concatenate([1e9 + random.exponential(1, n).cumsum() for n in np.bincount(key)])
    weight = random.uniform(0, 2, len(key))
    high = random.integers(1, len(key), 60)
    first = np.searchsorted(key, key[high - 1])
    low = first if prefixes else random.integers(first, high + 1)
    now = time[high - 1] + 0.25
    sums = DecayedSums(*map(torch.from_numpy, (key, time, weight)), half_life, prefixes)
    expected = [
        (weight[a:b] * 0.5 ** ((t - time[a:b]) / half_life)).sum()
        for a, b, t in zip(low, high, now, strict=True)
    ]
    found = sums(*map(torch.from_numpy, (low, high, now)))
    np.testing.assert_allclose(found, expected, rtol=1e-12)

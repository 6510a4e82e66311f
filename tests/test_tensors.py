"""Index arithmetic against plain Python."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchrem.tensors import factorize, ranges


@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(0, 3))))
def test_ranges(pieces):
    low, size = torch.tensor(pieces, dtype=torch.int64).view(-1, 2).T
    expected = [(k, n) for k, (a, count) in enumerate(pieces) for n in range(a, a + count)]
    which, number = ranges(low, low + size)
    assert list(zip(which.tolist(), number.tolist(), strict=True)) == expected


@pytest.mark.parametrize("bound", [None, 8], ids=["hashed", "tabled"])
@given(st.lists(st.integers(0, 7)))
def test_factorize(bound, keys):
    number, position = factorize(torch.tensor(keys, dtype=torch.int64), bound)
    assert sorted(keys[at] for at in position) == sorted(set(keys))
    assert [keys[at] for at in position[number]] == keys

"""Describe the cells, through which effects that are looked up enter a design.

A *cell* is a sender and a receiver in one sequence. However many kinds of effect there are, the
likelihood sees just their sum in each cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.core.factor import Factor
from torchrem.statistics.fixed.lookups import Lookup


class Cells(NamedTuple):
    """List one network's cells, on the host. They are the first patterns of its kernel.

    Attributes:
        codes: (cells, 3) the lookups' features, which are the sequence, sender and receiver.
        events: (cells,) how many each has.
        counted: whether the kernel's cost has the events' own log rates in it.
    """

    factor: Factor
    lookups: list[Lookup]
    codes: Tensor
    events: Tensor
    counted: bool = False


def cell_sums(cells: Sequence[Cells | None], effects: Tensor) -> Tensor:
    """Add up each cell's effects: (draws, all effects) -> (all networks' cells, draws)."""
    listed = [one for one in cells if one]
    tables = iter(effects.double().T.split([len(x.keys) for one in listed for x in one.lookups]))
    totals = [effects.new_zeros(len(one.codes), len(effects)).double() for one in listed]
    for one, total in zip(listed, totals, strict=True):
        for lookup, table in zip(one.lookups, tables, strict=False):
            total += torch.constant_pad_nd(table, (0, 0, 0, 1))[lookup.places(one.codes)].sum(1)
    return torch.cat(totals)

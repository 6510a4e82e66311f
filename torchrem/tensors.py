"""Provide the index arithmetic and the handling of devices that several packages share."""

import math
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrem.errors import ModelError

HOST = torch.device("cpu")
LOG2_E = math.log2(math.e)  # exp2 took a third of the time of exp, on an AMD EPYC


def on_device(device: torch.device) -> AbstractContextManager[object]:
    """Make new tensors on `device`. torch's own context slows every call, so skip it if it can."""
    # In torch 2.7, `get_default_device` overlooks a `with torch.device(...)`.
    return nullcontext() if torch.empty(0).device == device else device


def on_host() -> AbstractContextManager[object]:
    """Make new tensors on the CPU, whatever torch's default device is.

    Histories and statistics' features are index work, and always live on the host.
    """
    return on_device(HOST)


def resolve_device(device: str | torch.device) -> torch.device:
    """Return the device that a name stands for. "auto" takes CUDA where there is any."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        found = torch.device(device)
    except (RuntimeError, TypeError):
        found = None
    if found is None or found.type not in ("cpu", "cuda"):
        raise ModelError(f"Unknown device {device!r}. Use 'auto', 'cpu', 'cuda' or 'cuda:N'.")
    if found.type == "cpu":
        return HOST
    if not torch.cuda.is_available() or (found.index or 0) >= torch.cuda.device_count():
        raise ModelError(f"device={device} was asked for, but no such CUDA device is available.")
    return torch.device("cuda", torch.cuda.current_device() if found.index is None else found.index)


@lru_cache(256)
@torch.inference_mode(False)
def constants(numbers: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return numbers as a tensor, which is sent to its device once and must not be changed."""
    return torch.tensor(numbers, dtype=dtype, device=device)


def exp_(value: Tensor) -> Tensor:
    """Take exp in place, by the quicker exp2."""
    return value.mul_(LOG2_E).exp2_()


def evenly_spaced(draws: Tensor, count: int) -> Tensor:
    """Take `count` draws at even steps through all chains: (chain, draw, ...) -> (count, ...)."""
    chains, length = draws.shape[:2]
    index = torch.linspace(0, chains * length - 1, count, device="cpu").long()
    return draws[index // length, index % length]


def offsets(sizes: Tensor) -> Tensor:
    """Return where consecutive pieces of these sizes start, and the last ends: (n + 1,)."""
    return torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])


def ranges(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """List all integers of each range [low, high), as (which range, the integer)."""
    # On the host. numpy is twice as fast here, and does not wake torch's threads.
    stop = high.numpy()
    sizes = stop - low.numpy()
    which = np.arange(len(sizes)).repeat(sizes)
    integer = (stop - sizes.cumsum()).take(which)
    integer += np.arange(len(which))
    return torch.from_numpy(which), torch.from_numpy(integer)


def sum_by(values: Tensor, group: Tensor, groups: int) -> Tensor:
    """Sum the rows of each group: (rows, columns) -> (groups, columns)."""
    if values.shape[1] == 1:  # torch adds to a vector many times as fast as to one column
        return values.new_zeros(groups).index_add(0, group, values[:, 0])[:, None]
    return values.new_zeros(groups, values.shape[1]).index_add(0, group, values)


def scaled(values: Tensor, factor: Tensor) -> Tensor:
    """Multiply each row of `values`, a number or a vector, by its own factor (rows,)."""
    return values * (factor if values.ndim == 1 else factor[:, None])


def log_sum_by(values: Tensor, group: Tensor, groups: int) -> Tensor:
    """Return log Σ exp within each group: (rows, columns) -> (groups, columns)."""
    top = values.new_full((groups, values.shape[1]), torch.finfo(values.dtype).min / 4)
    top = top.scatter_reduce(0, group[:, None].expand_as(values), values.detach(), "amax")
    return top + safe_log(sum_by((values - top.index_select(0, group)).exp(), group, groups))


def safe_log(values: Tensor) -> Tensor:
    """Take the logarithm, with a gradient of 0 in place of NaN where a value is 0."""
    if not values.requires_grad:
        return values.log()
    empty = values == 0
    return values.masked_fill(empty, 1.0).log().masked_fill(empty, -torch.inf)


def true_indices(mask: Tensor) -> Tensor:
    """Find where a one-dimensional mask on the host holds. numpy does that three times as fast."""
    return torch.from_numpy(mask.numpy().nonzero()[0])


def bisect(values: Tensor, low: Tensor, high: Tensor, query: Tensor, right: bool = False) -> Tensor:
    """Search for each query within its own sorted slice `values[low:high]`, as `searchsorted`."""
    if not len(values) or not len(low):
        return low
    for _ in range(int((high - low).max()).bit_length()):
        middle = (low + high) >> 1
        value = values[middle.clamp(max=len(values) - 1)]
        after = ((value <= query) if right else (value < query)) & (low < high)
        low, high = torch.where(after, middle + 1, low), torch.where(after, high, middle)
    return low


def batches(costs: Tensor, budget: int) -> list[tuple[int, int]]:
    """Cut the items into consecutive ranges that each cost about `budget`, or hold just one."""
    total, bounds = offsets(costs), [0]
    while bounds[-1] < len(costs):
        stop = int(torch.searchsorted(total, total[bounds[-1]] + budget, right=True)) - 1
        bounds.append(max(stop, bounds[-1] + 1))
    return list(pairwise(bounds))


def factorize(keys: Tensor, bound: int | None = None) -> tuple[Tensor, Tensor]:
    """Number the distinct keys: each key's number, and a position of each number.

    Keys that are known to lie in [0, bound) are looked up in a table, if that is small.
    """
    everyone = torch.arange(len(keys), device="cpu")
    if bound is not None and bound <= 4 * len(keys):
        table = everyone.new_full((bound,), -1).scatter_(0, keys.long(), everyone)
        used = true_indices(table >= 0)
        position = table.index_select(0, used)
        return table.scatter_(0, used, everyone[: len(used)]).index_select(0, keys), position
    codes, distinct = pd.factorize(keys.numpy(), size_hint=min(len(keys), 1 << 16) + 1)
    number = torch.from_numpy(codes)
    return number, everyone.new_empty(len(distinct)).scatter_(0, number, everyone)

"""Compute quantiles, bulk ESS and rank-normalised R-hat (Vehtari et al. 2021) of many parameters.

ArviZ computes the same numbers, and the tests compare them. It takes one parameter at a time,
which for hundreds of sequences would cost more than the fit. numpy sorts faster than torch.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Literal

import numpy as np
import torch
from scipy import fft, special
from torch import Tensor

CHUNK = 1 << 16  # draws × parameters at once


def describe(draws: Tensor, diagnose: bool = True) -> Tensor:
    """Summarise draws (chain, draw, parameters) as a tensor (parameters, 6).

    Its columns are the mean, the sd, the 2.5% and 97.5% quantiles, the bulk ESS and R-hat.
    """
    step = max(1, CHUNK // (draws.shape[0] * draws.shape[1]))
    parts = [part.numpy() for part in draws.split(step, 2)]
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        found = list(pool.map(partial(_describe, diagnose=diagnose), parts))
    return torch.from_numpy(np.concatenate(found))


@np.errstate(all="ignore")  # a single draw, or chains that never moved, give NaN
def _describe(draws: np.ndarray, diagnose: bool) -> np.ndarray:
    draws = np.ascontiguousarray(draws.transpose(2, 0, 1))
    count, chains, length = draws.shape
    flat, half = draws.reshape(count, chains * length), length // 2
    ordered, order = _sorted(flat)
    mean = flat.mean(1)
    deviation = flat - mean[:, None]
    sd = np.sqrt(np.vecdot(deviation, deviation) / (flat.shape[1] - 1))
    columns = [mean, sd, _quantile(ordered, 0.025), _quantile(ordered, 0.975)]
    if not diagnose or length < 4 or not count:
        return np.stack([*columns, *[np.full_like(mean, np.nan)] * 2], 1)
    if length % 2:
        ordered, order = _sorted(np.delete(draws, half, 2).reshape(count, -1))
    bulk = _normal_scores(ordered, order).reshape(count, -1, half)
    # The distances from the median fall and then rise, and a stable sort just merges the two.
    folded, again = _sorted(np.abs(ordered - _quantile(ordered, 0.5)[:, None]), "stable")
    tails = _normal_scores(folded, order.take(again)).reshape(count, -1, half)
    return np.stack([*columns, _ess(bulk), np.fmax(_r_hat(bulk), _r_hat(tails))], 1)


def _sorted(
    rows: np.ndarray, kind: Literal["stable"] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row in order, and where its entries stood in the flattened array."""
    order = rows.argsort(1, kind)
    order += np.arange(len(rows))[:, None] * rows.shape[1]
    return rows.take(order), order


def _quantile(ordered: np.ndarray, share: float) -> np.ndarray:
    place = share * (ordered.shape[1] - 1)
    low, high = ordered[:, math.floor(place)], ordered[:, math.ceil(place)]
    # From the nearer end, so that the median of two draws is as far from one as from the other.
    if place % 1 < 0.5:
        return low + (high - low) * (place % 1)
    return high - (high - low) * (-place % 1)


@lru_cache(4)
def _score_of_rank(size: int) -> np.ndarray:
    """Return the normal scores of the ranks 1, 1.5, 2, ... among `size` draws."""
    return special.ndtri((1 + np.arange(2 * size - 1) / 2 - 3 / 8) / (size + 1 / 4))


def _normal_scores(ordered: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return each draw's rank, averaged over ties, as a normal quantile."""
    size = ordered.shape[1]
    table = _score_of_rank(size)
    scores = np.tile(table[::2], len(ordered))
    same = np.zeros(ordered.shape, dtype=bool)
    np.equal(ordered[:, 1:], ordered[:, :-1], out=same[:, :-1])
    tied = np.flatnonzero(same)  # with the next draw
    if len(tied):
        opens = np.flatnonzero(np.diff(tied, prepend=-2) > 1)
        lengths = np.diff(opens, append=len(tied))
        scores[tied] = scores[tied + 1] = table[2 * (tied[opens] % size) + lengths].repeat(lengths)
    out = np.empty_like(scores)
    out[order.ravel()] = scores
    return out


def _variances(halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the variance within chains, and the estimate that also counts that between them."""
    n, mean = halves.shape[2], halves.mean(2)
    within = (np.vecdot(halves, halves) / n - mean**2).mean(1) * n / (n - 1)
    return within, within * (n - 1) / n + mean.var(1, ddof=1)


def _r_hat(halves: np.ndarray) -> np.ndarray:
    within, total = _variances(halves)
    return np.sqrt(total / within)


def _ess(halves: np.ndarray) -> np.ndarray:
    """Estimate the ESS from split chains, by Geyer's initial monotone sequence."""
    _, chains, n = halves.shape
    within, total = _variances(halves)
    padded = fft.next_fast_len(2 * n, real=True)
    parts = fft.rfft(halves - halves.mean(2, keepdims=True), padded).view(np.float64)
    squares = np.einsum("pcf,pcf->pf", parts, parts)
    covariance = fft.irfft(squares[:, ::2] + squares[:, 1::2], padded)[:, :n] / (n * chains)
    rho = 1 - (within[:, None] - covariance) / total[:, None]
    rho[:, 0] = 1
    count, each = max(1, (n - 1) // 2), np.arange(len(rho))
    pairs = rho[:, : 2 * count : 2] + rho[:, 1 : 2 * count : 2]
    kept = np.logical_and.accumulate(pairs[:, :-1] > 0, 1)
    last = kept.sum(1)
    even = np.where(pairs[each, last] >= 0, rho[each, 2 * last], rho[each, 2 * last].clip(min=0))
    tau = -1 + 2 * (np.minimum.accumulate(pairs[:, :-1], 1) * kept).sum(1) + even
    return chains * n / tau.clip(min=1 / math.log10(chains * n))

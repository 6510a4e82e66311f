"""Quantiles, bulk ESS and rank-normalised R-hat (Vehtari et al. 2021), for many parameters at once.

ArviZ computes the same numbers, and the tests compare them. It takes one parameter at a time,
which for hundreds of sequences would cost as much as the fit.
"""

import math

import torch
from torch import Tensor

CHUNK = 1 << 19  # draws × parameters at once


def describe(draws: Tensor, diagnose: bool = True) -> Tensor:
    """(chain, draw, parameters) -> (parameters, 6): mean, sd, 2.5%, 97.5%, bulk ESS and R-hat."""
    step = max(1, CHUNK // (draws.shape[0] * draws.shape[1]))
    parts = [
        _describe(part.permute(2, 0, 1).contiguous(), diagnose) for part in draws.split(step, 2)
    ]
    return torch.cat(parts)


def _describe(draws: Tensor, diagnose: bool) -> Tensor:
    flat, length = draws.flatten(1), draws.shape[2]
    ordered, order = flat.sort(1)
    mean = flat.mean(1)
    sd = ((flat - mean[:, None]).square().sum(1) / (flat.shape[1] - 1)).sqrt()
    columns = [mean, sd, _quantile(ordered, 0.025), _quantile(ordered, 0.975)]
    if not diagnose or length < 4:
        return torch.stack([*columns, *[torch.full_like(mean, torch.nan)] * 2], 1)
    half = length // 2
    if length % 2:
        flat = torch.cat([draws[..., :half], draws[..., -half:]], 2).flatten(1)
        ordered, order = flat.sort(1)
    bulk = _normal_scores(ordered, order).view(len(flat), -1, half)
    folded, again = (ordered - _quantile(ordered, 0.5)[:, None]).abs().sort(1)
    tails = _normal_scores(folded, order.gather(1, again)).view(len(flat), -1, half)
    return torch.stack([*columns, _ess(bulk), torch.fmax(_r_hat(bulk), _r_hat(tails))], 1)


def _quantile(ordered: Tensor, share: float) -> Tensor:
    place = share * (ordered.shape[1] - 1)
    return torch.lerp(ordered[:, math.floor(place)], ordered[:, math.ceil(place)], place % 1)


def _normal_scores(ordered: Tensor, order: Tensor) -> Tensor:
    """Each draw's rank, averaged over ties, as a normal quantile."""
    size = ordered.shape[1]
    new = torch.ones_like(ordered, dtype=torch.bool)
    new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    new = new.flatten()
    first = new.nonzero()[:, 0]
    twice = (first + torch.cat([first[1:], first.new_full((1,), len(new))]) - 1) % (2 * size)
    rank = 1 + torch.arange(2 * size, dtype=ordered.dtype, device=ordered.device) / 2
    table = torch.special.ndtri((rank - 3 / 8) / (size + 1 / 4))
    scores = table.index_select(0, twice).index_select(0, new.cumsum(0) - 1)
    return torch.empty_like(ordered).scatter_(1, order, scores.view_as(ordered))


def _variances(halves: Tensor) -> tuple[Tensor, Tensor]:
    """The variance within chains, and the estimate that also counts that between them."""
    n, mean = halves.shape[2], halves.mean(2)
    within = (halves.square().mean(2) - mean**2).mean(1) * n / (n - 1)
    return within, within * (n - 1) / n + mean.var(1)


def _r_hat(halves: Tensor) -> Tensor:
    within, total = _variances(halves)
    return (total / within).sqrt()


def _ess(halves: Tensor) -> Tensor:
    """Geyer's initial monotone sequence."""
    _, chains, n = halves.shape
    within, total = _variances(halves)
    spectrum = torch.fft.rfft(halves - halves.mean(2, keepdim=True), 2 * n)
    power = (spectrum.real.square() + spectrum.imag.square()).mean(1)
    rho = 1 - (within[:, None] - torch.fft.irfft(power, 2 * n)[:, :n] / n) / total[:, None]
    rho[:, 0] = 1
    count = max(1, (n - 1) // 2)
    pairs = rho[:, : 2 * count].view(len(rho), count, 2).sum(2)
    kept = (pairs[:, :-1] > 0).long().cumprod(1)
    last = kept.sum(1, keepdim=True)
    even = rho.gather(1, 2 * last)
    even = torch.where(pairs.gather(1, last) >= 0, even, even.clamp(min=0))[:, 0]
    tau = -1 + 2 * (pairs[:, :-1].cummin(1).values * kept).sum(1) + even
    return chains * n / tau.clamp(min=1 / math.log10(chains * n))

"""Check whether the window holds silences that the fitted rates cannot account for."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrem.core.batch import Candidates
from torchrem.data.events import EventData
from torchrem.data.sequences import Floats
from torchrem.data.silences import fill_much, improbable, silences
from torchrem.errors import listing
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import on_host

SUSPECT = 5.0  # events at the mean pace, from which a silence is put to the fitted rates
MOST_SILENCES, MOMENTS = 500, 8  # the longest of a sequence, and the times at which each is read
CELLS = 1 << 20  # (time, pair) for all sequences; beyond them the pairs are sampled


def gap_warnings(network: IntensityNetwork, data: EventData, beta: Tensor) -> list[str]:
    """Warn about improbable silences. `beta` (sequences, terms) starts with this network's."""
    if not network.factor.timed:
        return []
    suspects = {}
    for k, one in enumerate(data):
        if one.gaps is None and fill_much(one, found := silences(data, one, SUSPECT)):
            suspects[k] = found[np.argsort(-np.diff(found)[:, 0])[:MOST_SILENCES]]
    shares = {}
    for k, found in suspects.items():
        one, effects = data.sequences[k], beta[k, : len(network.terms)]
        with on_host():
            alone = replace(data, sequences=(one,))
            expected = _expected(network, alone, found, effects, CELLS // len(suspects))
        if fill_much(one, gaps := found[expected > improbable(data)]):
            shares[one.label] = float(np.diff(gaps).sum()) / (one.end - one.start)
    if not shares:
        return []
    where = f" of the sequences {listing(shares)}" * (len(data) > 1)
    return [
        f"Silences that are far too long for the fitted rates fill {'up to ' * (len(shares) > 1)}"
        f"{max(shares.values()):.0%} of the window{where}. That lowers the intercept, and inflates "
        "the terms of the recent past. If nobody watched then, read the events with gaps=; "
        "`torchrem check` lists the likely ones. If the silences are real, model them, as by "
        'varying(1, period="1 day"), or use a likelihood without times. gaps=[] stops this warning.'
    ]


def _expected(
    network: IntensityNetwork, data: EventData, stretches: Floats, beta: Tensor, budget: int
) -> Floats:
    """Return how many events the rates expect in each stretch of the data's one sequence."""
    history = network.history(data)
    roster, n = history.roster, history.roster.n_actors
    length = np.diff(stretches)
    times = stretches[:, :1] + length * (np.arange(MOMENTS) + 0.5) / MOMENTS
    step = torch.searchsorted(history.steps.finish, torch.from_numpy(times), right=True)
    step, place = step.clamp(max=len(history.steps) - 1).unique(return_inverse=True)
    risk_set = network.factor.risk_set
    of_pairs, kinds = "receiver" in risk_set.roles, risk_set.kinds(data)
    listed = () if of_pairs and data.sequences[0].pairs is None else risk_set.everyone(roster)
    whole = (len(listed[0]) if listed else n * n) * kinds
    count = min(whole, max(256, budget // len(step)))
    if count == whole:
        cell = torch.arange(whole).repeat(len(step))
    else:
        generator = torch.Generator().manual_seed(0)
        cell = torch.randint(whole, (len(step) * count,), generator=generator)
    which, pair = torch.arange(len(cell)) // count, cell // kinds
    sender, receiver = (x[pair] for x in listed) if listed else (pair // n, pair % n)
    candidates = Candidates(step[which], sender, receiver, cell % kinds)
    possible = roster.possible(sender, receiver) | bool(listed)
    keep = possible & risk_set.contains(history, candidates)
    total = torch.zeros(len(step), dtype=torch.float64)
    for some in keep.nonzero()[:, 0].split(1 + CELLS // len(beta)):
        log_rate = network.log_rates(history, candidates.at(some), beta[None, None])
        total.index_add_(0, which[some], log_rate[:, 0].exp())
    return (total[place].mean(1) * whole / max(1, count)).numpy() * length[:, 0]

"""Check a model by comparing summaries of the observed events and of simulated ones."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from copy import deepcopy
from dataclasses import replace
from itertools import pairwise
from threading import Event

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchrem.core.factor import Likelihood
from torchrem.data.events import EventData, EventSequence
from torchrem.evaluation.prediction.summaries import (
    OwnStatistics,
    Summaries,
    own_summaries,
    summaries,
)
from torchrem.history.roster import pair_count
from torchrem.progress import counting
from torchrem.simulation.compiled import is_compiled
from torchrem.simulation.explosion import raw_counts
from torchrem.simulation.simulator import simulate
from torchrem.statistics.network import IntensityNetwork, looking_up, lookups_of
from torchrem.tensors import on_host
from torchrem.threads import side_by_side

PAIRS_AT_ONCE, EVENTS_AT_ONCE, PILOT_PAIRS = 1 << 20, 1 << 21, 1 << 14
CACHED_PAIRS = 1 << 15  # the compiled loop is quickest on as many as stay in the cache
LEAST_SHARED = 1 << 17  # pairs; with fewer, a second thread would only wait for Python's lock
RUNAWAY = 1e5  # times the observed pace: with a raw count, a rate that high does not come down


def predictive_checks(
    networks: Sequence[IntensityNetwork],
    likelihood: Likelihood,
    data: EventData,
    draws: Tensor,
    replicates: int,
    seed: int,
    looked_up: Tensor | None = None,
    statistics: OwnStatistics | None = None,
) -> pd.DataFrame:
    """Set the data's summaries, and any `statistics`, against those of `replicated` data."""

    def summarise(events: EventData) -> Summaries:
        return summaries(events, likelihood) | own_summaries(events, statistics or {})

    found = summarise(data)
    # Where the actors all leave, a fixed number of events might never come: fill the window.
    fill = likelihood.timed and any(map(_empties, data))
    rows = replicated(networks, data, draws, looked_up, summarise, replicates, seed, fill)
    observed = np.array(list(found.values()))
    simulated = np.array([[row.get(key, np.nan) for key in found] for row in rows])
    same = np.isclose(simulated, observed, rtol=1e-12, atol=0)
    lower, upper = np.nanquantile(simulated, [0.025, 0.975], axis=0)
    above = np.where(same, 0.5, simulated > observed).sum(0) / (~np.isnan(simulated)).sum(0)
    return pd.DataFrame(list(found), columns=["check", "statistic"]).assign(
        observed=observed,
        simulated=np.nanmean(simulated, axis=0),
        lower=lower,
        upper=upper,
        p_value=np.where(np.isnan(observed), np.nan, above),
    )


def replicated(
    networks: Sequence[IntensityNetwork],
    data: EventData,
    draws: Tensor,
    looked_up: Tensor | None,
    summarise: Callable[[EventData], Summaries],
    replicates: int,
    seed: int,
    fill: bool,
) -> list[Summaries]:
    """Simulate the data once for each of `replicates` of the (draws, sequences, terms).

    `looked_up` (draws, effects) goes with those draws, if the model has such effects. With `fill`
    the events fill each window, and otherwise they are as many as were observed.
    """
    random = np.random.default_rng(seed)
    chosen = np.resize(random.permutation(len(draws)), replicates)
    effects, size = draws[chosen].flatten(0, 1), len(data)  # of each replicate's sequences in turn
    if looked_up is not None:
        networks = looking_up(networks, looked_up[chosen])
    fastest = RUNAWAY if any(map(raw_counts, networks[0].statistics)) else np.inf
    scored, stopped = [len(data.scored(sequence)) for sequence in data], Event()
    pilot = _likeliest_to_explode(networks[0], data, effects)
    batches = _batches(networks, data, replicates)
    with counting("simulating", replicates * sum(scored), "event") as count:

        def advance(events: int) -> None:
            if stopped.is_set():
                raise CancelledError
            count(events)

        def make(cells: list[int], seed: int) -> dict[int, EventSequence]:
            if not cells:
                return {}
            copies = replace(data, sequences=tuple(data.sequences[cell % size] for cell in cells))
            events = None if fill else [scored[cell % size] for cell in cells]
            own = deepcopy(networks)  # a user's statistic may keep a state
            for lookup in () if looked_up is None else lookups_of(own).values():
                lookup.draw_of_sequence = torch.tensor(cells, device="cpu") // size
            found = simulate(own, copies, effects[cells], events, seed, fastest, advance)
            return dict(zip(cells, found, strict=True))

        def summarised(job: tuple[range, int]) -> list[Summaries]:
            made = early | make([cell for cell in job[0] if cell not in early], job[1])
            copies = (tuple(made[first + k] for k in range(size)) for first in job[0][::size])
            return [summarise(replace(data, sequences=sequences)) for sequences in copies]

        early = make(pilot, int(random.integers(2**31)))
        jobs = [(cells, int(random.integers(2**31))) for cells in batches]
        with side_by_side() as each:
            try:
                return [row for some in each(summarised, jobs) for row in some]
            finally:
                stopped.set()  # after Ctrl-C or an error, the other threads end too


def _batches(networks: Sequence[IntensityNetwork], data: EventData, replicates: int) -> list[range]:
    """Group whole replicates into an even number of batches, so that two threads end alike."""
    pairs = sum(map(pair_count, data)) * data.kinds * replicates
    room = len(data) * max(map(len, data)) * replicates
    # Torch takes a step for a whole batch at once, as it does at each change point in any case.
    with on_host():
        cuts = [x for one in networks for x in one.change_times(data, [s.end for s in data])]
        cached = not any(map(len, cuts)) and is_compiled(networks, data)
    most = CACHED_PAIRS if cached else PAIRS_AT_ONCE
    count = max(1, math.ceil(max(pairs / most, room / EVENTS_AT_ONCE)))
    count += count % 2 * (pairs > LEAST_SHARED)
    bounds = np.linspace(0, replicates, min(count, replicates) + 1).round().astype(int) * len(data)
    return [range(*ends) for ends in pairwise(bounds.tolist())]


def _likeliest_to_explode(network: IntensityNetwork, data: EventData, effects: Tensor) -> list[int]:
    """Choose a few rows of `effects` to simulate first, so that an explosion is found cheaply."""
    counts = [p for p, statistic in enumerate(network.source) if raw_counts(statistic)]
    if not counts or not network.factor.timed:
        return []
    events = np.resize([len(sequence) for sequence in data], len(effects))
    order = np.argsort(-events * effects[:, counts].clamp(min=0).sum(1).numpy(), kind="stable")
    pairs = np.resize([pair_count(sequence) for sequence in data], len(effects))[order].cumsum()
    cells: list[int] = order[: max(1, min(len(order) // 8, (pairs <= PILOT_PAIRS).sum()))].tolist()
    return cells


def _empties(sequence: EventSequence) -> bool:
    if sequence.barred is not None:
        return True
    stays = np.isinf(sequence.exit)
    senders, receivers = stays & sequence.sends, stays & sequence.receives
    if sequence.pairs is not None:
        sender, receiver = np.divmod(sequence.pairs, len(stays))
        return not (stays[sender] & stays[receiver]).any()
    return bool(senders.sum() * receivers.sum() <= (senders & receivers).sum())

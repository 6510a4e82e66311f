"""Cut the data into a head and a validation tail, and those into minibatches."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchrem.data.events import EventData, EventSequence
from torchrem.design.plan import BLOCK_CELLS, DesignOptions, Plan
from torchrem.design.rows import Rows, gather
from torchrem.errors import ModelError
from torchrem.inference.run import Run
from torchrem.statistics.network import IntensityNetwork

Minibatch = list[Rows]  # some stretches of the data, as each network's rows
STRETCHES = 4  # a minibatch joins this many stretches from all over the data


def split(data: EventData, share: float) -> tuple[EventData, EventData | None]:
    """Return each sequence's head, and its tail with the head as history.

    Their log-likelihoods add up to the whole's.
    """
    if not share:
        return data, None
    pairs = [_cut(data, sequence, share) for sequence in data]
    head, tail = (replace(data, sequences=part) for part in zip(*pairs, strict=True))
    if not tail.n_scored:
        raise ModelError(
            f"The sequences are too short to hold out validation={share:g} of their events. "
            "Raise it, or train for a fixed number of epochs with validation=0."
        )
    return head, tail


def _cut(data: EventData, sequence: EventSequence, share: float) -> tuple[EventSequence, ...]:
    scored = data.scored(sequence)
    held = max(0, min(round(share * len(scored)), len(scored) - 1))
    kept = int(scored[-held - 1]) + 1 if held else len(sequence)
    if kept and data.ties != "ordered":
        kept = int(np.searchsorted(sequence.time, sequence.time[kept - 1], "right"))
    head = sequence.head(kept)
    return head, replace(sequence, history=kept, start=head.end)


def minibatches(
    networks: Sequence[IntensityNetwork],
    data: EventData,
    options: DesignOptions,
    size: int,
    run: Run,
) -> list[Minibatch]:
    """Make batches of about `size` events, whose log-likelihoods add up to the data's."""
    wanted = max(1, round(data.n_scored / size))
    plans = []
    for network in networks:
        cells = sum(Plan(network, data, options).costs) // (STRETCHES * wanted)
        plan = Plan(network, data, options, cells=min(max(1, cells), BLOCK_CELLS))
        plans.append((plan, _inside_windows(plan)))
    count = min(wanted, max(len(blocks) for _, blocks in plans))
    return [
        [gather(plan, blocks[b::count]).to(run.device, run.dtype) for plan, blocks in plans]
        for b in range(count)
    ]


def _inside_windows(plan: Plan) -> list[int]:
    """Return the numbers of the blocks that hold more than history."""
    with_events = plan.history.outcomes.step
    return [
        number
        for number, strata in enumerate(plan.parts)
        if bool((strata.closes > strata.opens).any() | torch.isin(strata.step, with_events).any())
        or plan.network.factor.of_endings
    ]

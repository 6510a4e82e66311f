"""Tabulate the events' scores: deviance residuals by event, and surprise by pair."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torchrem.data.events import EventData
from torchrem.evaluation.prediction.scores import EventScores
from torchrem.history.history import History
from torchrem.statistics.fixed.shifts import SHIFTS, UNDIRECTED, shift_bits
from torchrem.tensors import on_host

# After tied events, or for a set of receivers, several shifts can hold. The first counts.
DIRECTED = ("AB-BA", "AB-BY", "AB-XA", "AB-XB", "AB-AB", "AB-AY", "AB-XY")
NO_SHIFT = "none"


def shift_names(data: EventData) -> tuple[str, ...]:
    """Return the kinds into which `event_shifts` sorts these data's events."""
    return (*(DIRECTED if data.directed else UNDIRECTED), NO_SHIFT)


def event_shifts(data: EventData) -> np.ndarray:
    """Return each scored event's participation shift, as an index into `shift_names`."""
    with on_host():
        history = History.of(data)
        found = history.outcomes
        step, sender = found.step[found.owner], found.sender[found.owner]
        each = shift_bits(history, step, sender, found.addressee)
    bits = np.zeros(len(found), dtype=np.int16)
    np.bitwise_or.at(bits, found.owner.numpy(), each.numpy())
    holds = [bits & (1 << SHIFTS.index(name)) > 0 for name in shift_names(data)[:-1]]
    return np.stack([*holds, np.ones(len(bits), dtype=bool)]).argmax(0)


def residual_table(data: EventData, scores: EventScores, tails: bool = False) -> pd.DataFrame:
    """Return a row for each scored event, and with `tails` one for the end of each window."""
    table = _events(data).assign(
        shift=np.array(shift_names(data))[event_shifts(data)],
        deviance=-2 * scores.log_likelihood.numpy(),
        probability=scores.log_probability.exp().numpy(),
        rank=scores.ranks().numpy(),
    )
    if not tails:
        return table
    ends = {
        "sequence": data.labels,
        "event": [len(sequence) + 1 for sequence in data],
        "time": [sequence.end for sequence in data],
        "shift": "end",
        "deviance": 2 * scores.tail.numpy(),
    }
    order = torch.cat([scores.sequence, torch.arange(len(data), device="cpu")]).argsort(stable=True)
    return pd.concat([table, pd.DataFrame(ends)]).iloc[order.numpy()].reset_index(drop=True)


def surprise_table(data: EventData, scores: EventScores, threshold: int) -> pd.DataFrame:
    """Tabulate, for each pair with events, the share of them that ranked worse than `threshold`."""
    table = _events(data, scores.receivers is not None)
    table["missed"] = 1 - replace(scores, receivers=None).hits(threshold).numpy()
    pairs = table.groupby(["sequence", "sender", "receiver"], sort=False)["missed"]
    return pairs.agg(events="size", surprise="mean").reset_index()


def _events(data: EventData, by_receiver: bool = False) -> pd.DataFrame:
    def columns(k: int) -> list[np.ndarray]:
        one = data.sequences[k]
        actors, at = np.array(one.actors, dtype=object), data.scored(one)
        if by_receiver:
            event, actor = one.addressees()
            at, to = event[np.isin(event, at)], actors[actor[np.isin(event, at)]]
        elif data.sets:
            to = np.array([";".join(labels) for labels in one.receivers()], dtype=object)[at]
        else:
            to = actors[one.receiver[at]]
        label = np.full(len(at), one.label, dtype=object)
        return [label, at + 1, one.time[at], actors[one.sender[at]], to]

    joined = map(np.concatenate, zip(*map(columns, range(len(data))), strict=True))
    names = ("sequence", "event", "time", "sender", "receiver")
    return pd.DataFrame(dict(zip(names, joined, strict=True)))

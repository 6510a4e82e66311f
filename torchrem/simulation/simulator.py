"""Draws events from a model, all sequences in step with one another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.simulation.process import Process
from torchrem.statistics.network import IntensityNetwork
from torchrem.statistics.roster import change_times
from torchrem.statistics.timeline import expiry
from torchrem.tensors import on_host

EXPLOSION = 20  # a window may hold this many times the template's events, and 5,000 more


def simulate(
    networks: Sequence[IntensityNetwork],
    template: EventData,
    beta: Tensor,
    events: Sequence[int] | None,
    seed: int,
) -> EventData:
    """New events among the template's actors, after those that serve as its history.

    Args:
        beta: (sequences, terms).
        events: how many for each sequence. None fills each window, or takes the template's number
            under a likelihood that has no clock.

    What a likelihood does not model is borrowed: `ordinal` and `choice` keep the template's
    times, `choice` keeps its senders, and `rate` draws receivers uniformly. Weights, and types
    that are not predicted, are drawn from the template's.
    """
    with on_host(), torch.no_grad():
        process = Process(networks, template, beta.detach().to("cpu", torch.float64), seed)
        if networks[0].likelihood in ("temporal", "rate"):
            ends = _run_clock(process, events)
        else:
            counts = [len(s) - s.history for s in template] if events is None else list(events)
            ends = _run_turns(process, counts, networks[0].likelihood == "choice")
        return replace(process.data(ends), ties="ordered" if process.tied() else template.ties)


def _run_clock(process: Process, events: Sequence[int] | None) -> list[float]:
    """Wait an exponential time at the total rate; at a change point, draw afresh."""
    data = process.template
    now = torch.tensor([s.start for s in data], dtype=torch.float64)
    if events is None:
        end = torch.tensor([s.end for s in data], dtype=torch.float64)
        most = torch.tensor([EXPLOSION * len(s) + 5000 for s in data])
    else:
        end, most = torch.full_like(now, torch.inf), torch.tensor(list(events))
    cuts = _padded([change_times(sequence) for sequence in data])
    drawn = torch.zeros_like(most)
    while len(active := ((drawn < most) & (now < end)).nonzero()[:, 0]):
        begin = now[active]
        rates = process.rates(active, begin, begin, None)
        wait = torch.empty_like(begin).exponential_(generator=process.generator)
        time = begin + wait * (-rates.log_total).exp()
        if bool((stuck := ~(time > begin)).any()):
            raise _exploded(data, int(active[stuck][0]))
        stop = torch.minimum(end[active], _next(cuts[active], begin))
        for window in process.windows:
            stop = torch.minimum(stop, _next(expiry(process.times(active), window), begin))
        if bool((idle := time.isinf() & stop.isinf()).any()):
            label = data.labels[int(active[idle][0])]
            raise ModelError(f"Sequence {label!r} has nobody left at risk. Ask for fewer events.")
        happens = time < stop
        process.draw(rates, happens, time)
        now[active] = torch.minimum(time, stop)
        drawn[active] += happens
    if events is None and bool((full := drawn >= most).any()):
        raise _exploded(data, int(full.nonzero()[0]))
    return now.tolist()


def _run_turns(process: Process, counts: list[int], keep_senders: bool) -> list[float]:
    """Draw who acts at each of the template's times, and beyond them at its mean pace."""
    data, times, senders = process.template, [], []
    for sequence, count in zip(data, counts, strict=True):
        known = sequence.time[sequence.history :]
        last = known[-1] if len(known) else sequence.start
        pace = (last - sequence.start) / max(1, len(known)) or 1.0
        times.append(np.append(known, last + pace * np.arange(1, count - len(known) + 1))[:count])
        if keep_senders and count and not len(known):
            raise ModelError(f"Sequence {sequence.label!r} has no senders for `choice` to keep.")
        senders.append(np.resize(sequence.sender[sequence.history :], count))
    clock, who = _padded(times), _padded(senders)
    cuts = _padded([change_times(sequence) for sequence in data])
    now = torch.tensor([s.start for s in data], dtype=torch.float64)
    for turn in range(max(counts)):
        active = (torch.tensor(counts) > turn).nonzero()[:, 0]
        time = clock[active, turn]
        leaving = [expiry(process.times(active), window) for window in process.windows]
        marks = torch.cat([cuts[active], *leaving], 1)
        begin = torch.where(marks <= time[:, None], marks, -torch.inf).amax(1)
        sender = who[active, turn].long() if keep_senders else None
        rates = process.rates(active, begin.maximum(now[active]), time, sender)
        if bool((broken := ~rates.log_total.isfinite()).any()):
            label = data.labels[int(active[broken][0])]
            raise ModelError(
                f"In sequence {label!r}, event {turn + 1} has no pair at risk with a finite rate."
            )
        process.draw(rates, torch.ones_like(active, dtype=torch.bool), time)
        now[active] = time
    return now.tolist()


def _padded(rows: list[np.ndarray]) -> Tensor:
    table = np.full((len(rows), 1 + max(map(len, rows))), np.inf)
    for out, row in zip(table, rows, strict=True):
        out[: len(row)] = row
    return torch.from_numpy(table)


def _next(times: Tensor, after: Tensor) -> Tensor:
    return torch.where(times > after[:, None], times, torch.inf).amin(1)


def _exploded(data: EventData, sequence: int) -> ModelError:
    return ModelError(
        f"The process exploded in sequence {data.labels[sequence]!r}: its rates grow without "
        "bound. Use bounded statistics (scale=share, recency, half_life) or smaller effects, or "
        "ask for a fixed, smaller number of events."
    )

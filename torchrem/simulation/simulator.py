"""Draw events from a model, all sequences in step with one another."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrem.core.rates import Turn
from torchrem.data.events import EventData, EventSequence
from torchrem.errors import ModelError, warn
from torchrem.progress import counting
from torchrem.simulation.compiled import run_compiled
from torchrem.simulation.course import Course, by_the_clock, by_turns
from torchrem.simulation.explosion import exploded
from torchrem.simulation.process import Process
from torchrem.simulation.record import TIME, TURN, padded
from torchrem.simulation.thinning import Thinning
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import on_host, true_indices


def simulate(
    networks: Sequence[IntensityNetwork],
    template: EventData,
    beta: Tensor,
    events: Sequence[int] | None,
    seed: int,
    fastest: float = math.inf,
    advance: Callable[[int], object] | None = None,
) -> EventData:
    """Draw new events among the template's actors, after those that serve as its history.

    Args:
        beta: (sequences, terms).
        events: how many for each sequence. None fills each window, or takes the template's number
            under a likelihood that has no clock.
        fastest: how many times the template's pace already counts as an explosion.
        advance: is told of the events as they are drawn, in place of a progress bar.

    What a likelihood does not model is borrowed: `ordinal` and `choice` keep the template's
    times and ties, `choice` keeps its senders, and `rate` draws receivers uniformly. Weights, and
    types that are not predicted, are drawn from the template's, as are the sizes of sets of
    receivers unless `choice` keeps them. Each turn keeps its marks, and with a clock they are drawn
    too. Events that are history only happen again as they did. Among changes of turn, each event's
    sender is the receiver of the one before, whatever the likelihood.
    """
    counts = [len(template.scored(s)) for s in template] if events is None else list(events)
    timed = networks[0].factor.timed
    total = None if timed and events is None else sum(counts)
    bar = nullcontext(advance) if advance else counting("simulating", total, "event")
    with on_host(), torch.inference_mode(), bar as advance:
        beta = beta.detach().to("cpu", torch.float64)
        if timed:
            for network in networks:
                _warn_of_next_times(network)
            process = Process(networks, template, beta, counts, seed)
            course = by_the_clock(template, events, fastest)
            return process.record.data(_run_clock(process, course, advance))
        sequences = tuple(_watched_on(template, *one) for one in zip(template, counts, strict=True))
        process = Process(networks, replace(template, sequences=sequences), beta, counts, seed)
        keep_senders = bool(networks[0].factor.risk_set.given) and not template.turns
        course = by_turns(process.template, counts, keep_senders)
        return process.record.data(_run_turns(process, course, keep_senders, advance))


def _watched_on(data: EventData, sequence: EventSequence, count: int) -> EventSequence:
    """Drop the sequence's gaps after its last event, if turns are to be taken there."""
    if sequence.gaps is None or count <= len(data.scored(sequence)):
        return sequence
    last = sequence.time.max(initial=sequence.start)
    gaps = np.minimum(sequence.gaps[sequence.gaps[:, 0] < last], np.nextafter(last, np.inf))
    return replace(sequence, gaps=gaps)


def _warn_of_next_times(network: IntensityNetwork) -> None:
    labels = [one.label for one in network.modules() if getattr(one, "reads_next_time", False)]
    if labels and network.factor.timed:
        warn(
            f"{', '.join(map(str, labels))}: clock=event needs the time of the next event, which a "
            "simulation has yet to draw. Ages are taken at the interval's start instead, so the "
            "events follow a slightly different model. Fit without clock=event to avoid that.",
            depth=3,
        )


def _nobody_left(data: EventData, sequence: int, drawn: int, time: float) -> ModelError:
    """Make the error for a sequence in which no further event is possible."""
    return ModelError(
        f"Sequence {data.labels[sequence]!r} has nobody left at risk after {drawn:,} events, at "
        f"the time {time:.6g}: the actors have left by then, or their pairs are no longer allowed. "
        f"Ask for fewer events, such as events={drawn}, or leave events out. To go on for longer, "
        "pass data= whose actors have no exit."
    )


def _run_clock(process: Process, course: Course, advance: Callable[[int], object]) -> list[float]:
    """Wait an exponential time at the total rate; at a change point, draw afresh."""
    data, (end, most, shortest, _) = process.template, course
    now, drawn = run_compiled(process, course, advance)
    thinning = Thinning(process, process.time_scale) if process.time_scale else None
    while len(active := ((drawn < most) & (now < end)).nonzero()[:, 0]):
        begin = now[active]
        process.record.replay(active, TIME, begin)
        if data.turns:
            process.begin_turns(active, drawn[active])
        rates, endings, log_total = process.rates(active, begin)
        mean_wait = (-log_total).exp().where(process.watched(active, begin), torch.inf)
        if bool((stuck := ~(begin + mean_wait > begin) | (mean_wait < shortest[active])).any()):
            raise exploded(process, int(active[stuck][0]), now, "its rates grow without bound")
        until = torch.minimum(end[active], process.next_change(active, begin))
        if bool((idle := mean_wait.isinf() & until.isinf()).any()):
            first = int(active[idle][0])
            raise _nobody_left(data, first, int(drawn[first]), float(now[first]))
        if thinning is None:
            now[active], started = process.advance(active, Turn(begin, until), rates, endings)
        else:
            now[active], started = thinning.advance(active, Turn(begin, until), log_total)
        drawn[active] += started
        advance(int(started.sum()))
    if bool((full := (drawn >= most) & end.isfinite()).any()):
        first = int(full.nonzero()[0])
        raise exploded(process, first, now, f"{int(most[first]):,} events did not fill its window")
    process.record.replay(torch.arange(len(now)), TIME, now)
    return now.tolist()


def _run_turns(
    process: Process, course: Course, keep_senders: bool, advance: Callable[[int], object]
) -> list[float]:
    """Draw who acts in each of the course's turns."""
    data, record, turns = process.template, process.record, course.most
    now, drawn = run_compiled(process, course, advance)
    if remaining := range(int(drawn.max()), int(turns.max())):
        clock, who, many, row = map(padded, zip(*course.turns, strict=True))
    for turn in remaining:
        active = true_indices(turns > turn)
        record.replay(active, TURN, torch.tensor(turn))
        time, origin = clock[active, turn], record.roster.first_actor[active]
        sender = who[active, turn].long() + origin if keep_senders else None
        record.current[active] = row[active, turn].long()
        rates = process.starts[0](active, time, sender)
        if bool((broken := ~rates.log_total.isfinite()).any()):
            first = int(broken.nonzero()[0])
            if rates.log_total[first] == -math.inf:
                raise _nobody_left(data, int(active[first]), turn, float(time[first]))
            raise ModelError(
                f"In sequence {data.labels[int(active[first])]!r}, event {turn + 1} has a rate "
                "that is not finite. Check the effects, and use log1p for a raw count."
            )
        size = many[active, turn].long() if keep_senders and data.sets else None
        process.advance(active, Turn(time, time, size), rates)
        now[active] = time
        advance(len(active))
    everyone = torch.arange(len(data))
    record.replay(everyone, TURN, turns)
    return now.maximum(record.times(everyone, TIME).nan_to_num(posinf=-math.inf).amax(1)).tolist()

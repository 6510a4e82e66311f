"""Silences that are far too long for a sequence's pace, as when nobody watched."""

import math

import numpy as np

from torchrem.data.sequences import EventSequence, Floats, Sequences

MUCH = 0.2  # of a window


def improbable(data: Sequences) -> float:
    """So many events are expected in the longest silence of about one data set in 20,000."""
    return math.log(data.n_events + len(data)) + 10


def silences(data: Sequences, sequence: EventSequence, events: float) -> Floats:
    """(any, 2) those that should have held so many events, at the pace of the others."""
    times = sequence.time[data.scored(sequence)]
    marks = np.unique(np.concatenate([[sequence.start, sequence.end], times]))
    wait = np.diff(marks)
    long = np.zeros(len(wait), dtype=bool)
    while (~long).any() and (more := ~long & (wait > events * wait[~long].mean())).any():
        long |= more
    return np.stack([marks[:-1][long], marks[1:][long]], 1)


def fill_much(sequence: EventSequence, stretches: Floats) -> bool:
    """Whether they fill enough of the window to matter."""
    return bool(np.diff(stretches).sum() > MUCH * (sequence.end - sequence.start))


def likely_gaps(data: Sequences) -> dict[str, Floats]:
    """By label, of the sequences with times for which no gaps were given."""
    open_ = [one for one in data if data.timed and one.gaps is None]
    found = ((one, silences(data, one, improbable(data))) for one in open_)
    return {one.label: gaps for one, gaps in found if fill_much(one, gaps)}

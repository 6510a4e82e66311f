"""Find silences that are far too long for a sequence's pace, as when nobody watched."""

import math

import numpy as np

from torchrem.data.sequences import EventSequence, Floats, Sequences

MUCH = 0.2  # of a window


def improbable(data: Sequences) -> float:
    """Return how many events a silence must have been expected to hold, to be improbable.

    By chance, about one data set in 20,000 has a silence that long.
    """
    return math.log(data.n_events + len(data)) + 10


def silences(data: Sequences, sequence: EventSequence, events: float) -> Floats:
    """Return (any, 2) the silences that should have held over `events`, at the others' pace."""
    times = sequence.time[data.scored(sequence)]
    marks = np.unique(np.concatenate([[sequence.start, sequence.end], times]))
    wait = np.diff(marks)
    long = np.zeros(len(wait), dtype=bool)
    while (~long).any() and (more := ~long & (wait > events * wait[~long].mean())).any():
        long |= more
    return np.stack([marks[:-1][long], marks[1:][long]], 1)


def fill_much(sequence: EventSequence, stretches: Floats) -> bool:
    """Tell whether the stretches fill enough of the sequence's window to matter."""
    return bool(np.diff(stretches).sum() > MUCH * (sequence.end - sequence.start))


def likely_gaps(data: Sequences) -> dict[str, Floats]:
    """Return the likely gaps, by label, of the timed sequences for which none were given."""
    open_ = [one for one in data if data.timed and one.gaps is None]
    found = ((one, silences(data, one, improbable(data))) for one in open_)
    return {one.label: gaps for one, gaps in found if fill_much(one, gaps)}

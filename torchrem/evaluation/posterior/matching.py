"""Find which of some data's sequences and events a fit has seen."""

import numpy as np

from torchrem.data.events import EventData, EventSequence
from torchrem.errors import listing, warn

UNNAMED = "1"  # the label of events that have no sequence column


def fitted_positions(fitted: EventData, data: EventData) -> list[int]:
    """Return each sequence's place among the fitted ones, or -1 for a new one.

    A fitted sequence has the same label and at least one of the same actors.
    """
    place = {label: k for k, label in enumerate(fitted.labels)}
    found = [place.get(label, -1) for label in data.labels]
    return [
        k if k >= 0 and not set(one.people).isdisjoint(fitted.sequences[k].people) else -1
        for k, one in zip(found, data, strict=True)
    ]


def warn_of_namesakes(fitted: EventData, data: EventData) -> None:
    """Warn where a label may match a fitted sequence's by accident."""
    found, known = fitted_positions(fitted, data), set(fitted.labels)
    strangers = [s.label for k, s in zip(found, data, strict=True) if k < 0 and s.label in known]
    if strangers:
        message = (
            f"The sequences {listing(strangers)} have the labels of fitted sequences but none of "
            "their actors, so they count as new and get the population's effects."
        )
    elif data.labels == (UNNAMED,) and found[0] >= 0:
        own, other = data.sequences[0], fitted.sequences[found[0]]
        if _common_start(own, other) == min(len(own), len(other)):
            return
        message = (
            f"These events get the effects of the fitted sequence {UNNAMED!r}, which began with "
            "other events. If they are a new sequence, give them a sequence column."
        )
    else:
        return
    warn(message, depth=3)


def not_continued(fitted: EventData, data: EventData) -> list[str]:
    """Name the fitted sequences that in `data` do not begin with their fitted events."""
    return [
        one.label
        for k, one in zip(fitted_positions(fitted, data), data, strict=True)
        if k >= 0 and _common_start(one, fitted.sequences[k]) < len(fitted.sequences[k])
    ]


def fitted_events(fitted: EventData, data: EventData) -> np.ndarray:
    """Tell whether each event of `data` that is not history only was among the fitted ones."""
    flags = []
    for k, one in zip(fitted_positions(fitted, data), data, strict=True):
        seen = np.zeros(len(one), dtype=bool)
        if k >= 0:
            other = fitted.sequences[k]
            common = _common_start(one, other)
            seen[other.history : common] = True
            if data.timed and common < min(len(one), len(other)):
                known = set(_events(other)[other.history :])
                seen[:] = [event in known for event in _events(one)]
        flags.append(seen[data.scored(one)])
    return np.concatenate(flags)


def _events(sequence: EventSequence) -> list[tuple[float, str, str]]:
    columns = (sequence.time.tolist(), sequence.sender.tolist(), sequence.receiver.tolist())
    return [(t, sequence.actors[i], sequence.actors[j]) for t, i, j in zip(*columns, strict=True)]


def _common_start(one: EventSequence, other: EventSequence) -> int:
    same = [a == b for a, b in zip(_events(one), _events(other), strict=False)]
    return [*same, False].index(False)

"""Cut the data into a head to train on, and a tail that tells when to stop."""

from dataclasses import replace

import numpy as np

from torchrem.data.events import EventData, EventSequence
from torchrem.errors import ModelError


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

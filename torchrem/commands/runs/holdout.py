"""Hold out the last events of each sequence, for scoring the fit."""

from typing import Any

import numpy as np

from torchrem.data.events import EventData
from torchrem.errors import TorchremError, listing, warn


def fitted_counts(data: EventData, holdout: Any) -> dict[str, int]:
    """Return how many events of each sequence to fit, by label, or {} if none is held out.

    `holdout` is a share of the events that are not history only, or a count of them. Simultaneous
    events stay together, on the fitted side.
    """
    if holdout is None or (holdout == 0 and holdout is not False):
        return {}
    share = isinstance(holdout, float) and 0 < holdout < 1
    whole = isinstance(holdout, int) and not isinstance(holdout, bool) and holdout > 0
    if not (share or whole):
        raise TorchremError(
            "holdout is a share of each sequence, between 0 and 1, or a whole number of events; "
            f"not {holdout!r}."
        )
    counts, short = {}, []
    for sequence in data:
        events = len(scored := data.scored(sequence))
        tail = round(holdout * events) if share else int(holdout)
        if not share and tail >= events:
            short.append(sequence.label)
        count = int(scored[-tail - 1]) + 1 if 0 < tail < events else len(sequence)
        if data.ties == "simultaneous" and count:
            count = int(np.searchsorted(sequence.time, sequence.time[count - 1], side="right"))
        counts[sequence.label] = count
    if data.head(counts).n_scored == data.n_scored:
        raise TorchremError(
            f"holdout={holdout} leaves no sequence with both events to fit and events to score. "
            f"The longest has {max(len(data.scored(s)) for s in data)} events."
        )
    if short:
        warn(
            f"The sequences {listing(short)} have no more than {holdout} events, so they are "
            "fitted whole and not scored."
        )
    return counts

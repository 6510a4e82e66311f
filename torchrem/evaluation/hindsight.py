"""Say where later events have shaped what a fit or a score takes as given.

Without an actors table, a sequence's actors are all who ever take part, and each is at risk from
the start. That is harmless until some events are meant to be unknown: those that `head` has cut
off, and those that are being predicted.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from torchrem.data.events import EventData, EventSequence
from torchrem.errors import listing, option
from torchrem.evaluation.levels import unused_levels
from torchrem.evaluation.posterior.matching import fitted_positions
from torchrem.statistics.fixed.curves import Varying
from torchrem.statistics.network import IntensityNetwork

_LIST_THEM = (
    "List the actors in a table given as actors=, with an 'enter' for any who join later, and "
    "with 'sends' if there are two modes."
)
_OBSERVED = 'Read the events with risk_set="full", or give a table of the pairs known beforehand.'


def fitting_warnings(networks: Sequence[IntensityNetwork], data: EventData) -> list[str]:
    """Warn if events that are no longer in the data have set their actors, pairs or levels."""
    found = []
    absent = [x for one in data for x in _first_seen_from(one, len(one))] if _cast(data) else []
    if absent:
        found.append(
            f"The actors {listing(dict.fromkeys(absent))} are known only from events that were "
            f"held out, yet are at risk in this fit, so those events have shaped it. {_LIST_THEM}"
        )
    if data.observed_pairs and any(_idle_pairs(data, one) for one in data):
        found.append(
            "Some pairs are at risk only because of events that were held out, so those events "
            f"have shaped this fit. {_OBSERVED}"
        )
    for (table, name), (levels, unused) in unused_levels(networks, data).items():
        column = "type" if table == "types" else name
        if table in ("types", "marks") and f"levels.{column}" in data.assumed:
            found.append(
                f"The level {listing(unused)} of {column!r} is known only from events that are not "
                "in this fit, yet is part of its model. If it was known beforehand, say so with "
                f"{option('levels', {column: list(levels)})}."
            )
    return found


def scoring_warnings(
    networks: Sequence[IntensityNetwork],
    fitted: EventData,
    data: EventData,
    skipped: Mapping[str, int],
    online: bool,
) -> list[str]:
    """Warn if the events that are scored have set the actors, pairs or pieces of earlier ones."""
    found, late, lacking = [], [], []
    places = fitted_positions(fitted, data)
    for one, place in zip(data, places, strict=True) if _cast(data) else ():
        known = set(fitted.sequences[place].people if place >= 0 else ())
        # Every sequence must begin by bringing its actors in, so a new one has half its events.
        usual = len(one) // 2 if online else 1 if known else len(one)
        since = _first_seen_from(one, skipped.get(one.label, 0) or usual)
        late += [label for label in since if online or label not in known]
        lacking += sorted(known - set(one.people)) if fitted is not data else []
    if late:
        found.append(
            f"The actors {listing(dict.fromkeys(late))} first take part in events that are scored, "
            f"yet are at risk before then, so later events shape earlier scores. {_LIST_THEM}"
        )
    if lacking:
        found.append(
            f"The fitted actors {listing(dict.fromkeys(lacking))} are in none of these events, and "
            f"so not at risk, which flatters the scores. {_LIST_THEM}"
        )
    if data.observed_pairs and (online or data is not fitted):
        found.append(
            "Only the pairs that go on to have an event are at risk, which flatters the scores. "
            + _OBSERVED
        )
    parts = (part for network in networks for part in network.modules())
    pieces = [part.label for part in parts if isinstance(part, Varying) and part.period is None]
    if pieces and "end" in data.assumed and min(places) < 0:
        found.append(
            f"{listing(pieces)} cuts a new sequence into pieces by its last event, so later events "
            "shape earlier scores. Give the windows an end= beforehand, or the term a period."
        )
    return found


def _cast(data: EventData) -> bool:
    return "actors" in data.assumed


def _first_seen_from(one: EventSequence, place: int) -> list[str]:
    """Return the actors who take no part before the event at this place."""
    event, receiver = one.addressees()
    opener = [one.floor.opener] if one.floor else []
    seen = np.concatenate([one.sender[:place], receiver[event < place], opener])
    return [one.actors[k] for k in np.setdiff1d(np.arange(len(one.people)), seen).tolist()]


def _idle_pairs(data: EventData, one: EventSequence) -> bool:
    """Tell whether a pair of the risk set has no event."""
    event, receiver = one.addressees()
    met, n = np.unique(one.sender[event] * len(one.actors) + receiver), len(one.people)
    every = n * (n - 1) // (2 - data.directed) + n * (data.self_events + one.broadcast)
    return len(met) < every if one.pairs is None else not np.isin(one.pairs, met).all()

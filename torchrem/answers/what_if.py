"""Simulate the sequences twice from each posterior draw, as they were fitted and with a change."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from torchrem.answers.chosen import by_term
from torchrem.core.factor import Likelihood
from torchrem.data.cells.labels import clean
from torchrem.data.events import EventData, EventSequence
from torchrem.data.problems import count
from torchrem.errors import ModelError, as_list, listing, suggest, warn
from torchrem.evaluation.prediction.predictive import replicated
from torchrem.evaluation.prediction.summaries import (
    OwnStatistics,
    Summaries,
    own_summaries,
    summaries,
)
from torchrem.fitting.results import Results


def what_if(
    results: Results,
    remove: object,
    effects: Mapping[str, float] | None,
    statistics: OwnStatistics,
    replicates: int,
    seed: int,
) -> pd.DataFrame:
    """Tabulate the statistics of both simulations. `attrs` has a `note` on what is kept."""
    bound, data, gone = results.bound, results.data, _actors(results.data, remove)
    fixed = by_term(bound.layout, {} if effects is None else effects, "effects")
    if not gone and not fixed:
        raise ModelError("what_if needs a change: remove= some actors, or give other effects=.")
    if unlisted := [label for label in fixed if isinstance(label, str)]:
        raise ModelError(f"{listing(unlisted)} are random effects, which have no one value to set.")
    # Sequences that the change does not touch would only dilute the difference.
    places = [k for k, one in enumerate(data) if fixed or gone & set(one.people)]
    data = replace(data, sequences=tuple(data.sequences[k] for k in places))
    beta, looked_up = results.effect_draws(replicates)
    beta, likelihood = beta[:, places], bound.likelihood
    other = beta.clone()
    for column, value in fixed.items():
        other[..., int(column)] = value
    keeps_senders = bool(likelihood.risk_set.given) and not data.turns
    without = replace(data, sequences=tuple(_without(data, x, gone, keeps_senders) for x in data))

    def summarise(events: EventData) -> Summaries:
        if statistics:
            return own_summaries(events, statistics)
        size = {("events", "events in a sequence"): events.n_scored / len(events)}
        return size | summaries(events, likelihood)

    kept, fill = _not_modelled(likelihood, data), likelihood.timed
    if keeps_senders or "receiver" not in likelihood.risk_set.roles:
        warn(kept, depth=2)
    as_fitted, changed = (
        pd.DataFrame(replicated(bound.networks, *own, looked_up, summarise, replicates, seed, fill))
        for own in ((data, beta), (without, other))
    )
    difference = changed.reindex(columns=as_fitted.columns) - as_fitted
    named = ("shift", "wait", "duration")
    table = pd.DataFrame(
        {
            "statistic": [f"{check}: {x}" if check in named else x for check, x in as_fitted],
            "as_fitted": as_fitted.mean().to_numpy(),
            "changed": changed.reindex(columns=as_fitted.columns).mean().to_numpy(),
            "difference": difference.mean().to_numpy(),
            "lower": difference.quantile(0.025).to_numpy(),
            "upper": difference.quantile(0.975).to_numpy(),
        }
    )
    if not statistics and not likelihood.timed and not table["difference"][0]:
        table = table[1:].reset_index(drop=True)  # The number of events was kept.
    changes = [f"without {listing(sorted(gone))}"] * bool(gone)
    changes += [f"with {term} at {value:g}" for term, value in (effects or {}).items()]
    table.attrs["subject"] = f"{count(len(data), 'sequence')} {' and '.join(changes)}"
    table.attrs["note"] = kept
    return table


def _actors(data: EventData, remove: object) -> set[str]:
    labels = {clean(x) for x in as_list(remove) if x is not None}
    known = {actor for one in data for actor in one.people}
    for label in sorted(labels - known):
        raise ModelError(f"There is no actor {label!r} to remove. {suggest(label, sorted(known))}")
    return labels


def _without(
    data: EventData, one: EventSequence, gone: set[str], keeps_senders: bool
) -> EventSequence:
    """Keep these actors away from the window's start on. The history before it stays."""
    away = np.array([actor in gone for actor in one.actors])
    if not away.any():
        return one
    if (~away).sum() < 2 - data.self_events:
        raise ModelError(f"No event would be possible in {one.label!r}. Remove fewer actors.")
    event, receiver = one.addressees()
    # The scored events are drawn anew. The others would happen again as they were.
    dropped = away[one.sender] | (np.bincount(event, away[receiver], len(one)) > 0)
    scored = data.scored(one)
    dropped[: one.history], dropped[scored] = False, away[one.sender[scored]] & keeps_senders
    floor = one.floor
    if floor and away[floor.opener] and not one.history:
        others = [*one.receiver, *range(len(away))]
        floor = replace(floor, opener=next(int(x) for x in others if not away[x]))
    one = one.take(np.flatnonzero(~dropped))
    return replace(one, enter=np.where(away, np.inf, one.enter), floor=floor)


def _not_modelled(likelihood: Likelihood, data: EventData) -> str:
    """Say what the likelihood does not model, so that no change can reach it."""
    name, risk_set = f"The {likelihood} likelihood", likelihood.risk_set
    if risk_set.given and not data.turns:
        return (
            f"{name} does not model who sends, so it keeps the senders: each sends as often as "
            "they did, and the events of anyone removed are left out. For senders who respond to "
            "the change, fit likelihood='actor'."
        )
    if "receiver" not in risk_set.roles:
        return (
            f"{name} does not model the receivers, so they are drawn evenly. For receivers who "
            "respond to the change, fit likelihood='actor'."
        )
    if not likelihood.timed:
        return f"{name} does not model when events happen, so their number and times are kept."
    return "Events fill each window. All effects but those that you set stay as they were fitted."

"""Explain a process whose events raise its rates without bound, by the terms that do that."""

import torch
from torch import Tensor

from torchrem.errors import ModelError
from torchrem.simulation.process import Process
from torchrem.simulation.rates import Competition
from torchrem.statistics.base import Statistic, hint_of, read_features
from torchrem.statistics.composite import Product
from torchrem.statistics.fixed.counting.base import CountingTerm
from torchrem.statistics.fixed.curves import Varying
from torchrem.statistics.fixed.elapsed import Elapsed
from torchrem.statistics.fixed.transforms import Offset
from torchrem.statistics.learned.decay import Decay


def raw_counts(statistic: Statistic) -> list[Statistic]:
    """Return the counts in a term that enter the log rate as they are."""
    if isinstance(statistic, Product | Offset | Varying):
        return [count for part in statistic.parts for count in raw_counts(part)]
    inner = statistic.term if isinstance(statistic, Decay) else statistic
    if not isinstance(inner, CountingTerm) or isinstance(inner, Elapsed):
        return []
    tally = inner.tally
    bounded = inner.scale != "none" or inner.unique or tally.on is not None or tally.ongoing
    return [] if bounded else [statistic]


def _strongest(starts: Competition, sequence: int, now: Tensor) -> Statistic | None:
    """Return the term of the past that adds most to the highest of one sequence's rates."""
    active, network = torch.tensor([sequence]), starts.network
    rates = Competition.__call__(starts, active, now[active])
    top = rates.candidates.at(rates.log_rate.argmax()[None])
    at = starts.history.asking(0 if top.kind is None else int(top.kind)), *top[:3]
    parts = network(*at)[0] * starts.beta[sequence]

    def adds(one: Statistic) -> float:
        if isinstance(one, Offset):
            return float(one.log_rate(read_features(one, *at).double()))
        return float(parts[[source is one for source in network.source]].sum())

    moving = [one for one in network.statistics if hint_of(one) != frozenset() and adds(one) > 0]
    return max(moving, key=adds, default=None)


def exploded(process: Process, sequence: int, now: Tensor, sign: str) -> ModelError:
    """Make the error for a sequence at its time in `now`, with the term that is most to blame."""
    term = _strongest(process.starts[0], sequence, now)
    if term is None:
        advice = "No term of the past raises its rates, so they are too high from the start."
    elif counts := raw_counts(term):
        advice = (
            f"Each event raises {term.label}, and that the rate. Fit log1p({counts[0].label}) in "
            "place of the count, and if that is not enough give the count a short memory, with "
            "half_life= or window=."
        )
    else:
        advice = (
            f"The events feed on themselves, most of all through {term.label}. Give its counts a "
            "memory, with half_life= or window=, or use terms that grow more slowly: log1p, "
            "any, recency, or a count with scale=share."
        )
    label = process.template.labels[sequence]
    return ModelError(f"The process exploded in sequence {label!r}: {sign}. {advice}")

"""Find the prior mean of sequences that were not fitted, where it depends on their covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from pandas import DataFrame
from torch import Tensor
from torch.distributions import Distribution, Transform

from torchrem.data.events import EventData, EventSequence
from torchrem.errors import ModelError
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.layout import Layout
from torchrem.priors.scales import Scales
from torchrem.priors.sites import MEAN, sequence_table
from torchrem.priors.tracing.batching import Batched
from torchrem.priors.tracing.completion import whole_prior
from torchrem.priors.tracing.effects import moments
from torchrem.priors.tracing.trace import defaults, known_value, trace
from torchrem.tensors import HOST


def table_with(fitted: EventData, new: Sequence[EventSequence]) -> DataFrame:
    """Return what a prior function gets as `sequences`: the fitted rows, and then the new."""
    columns = list(fitted.sequences[0].covariates)
    if new and (missing := set(columns) - set(new[0].covariates)):
        raise ModelError(f"The new sequences lack the fitted ones' covariates {sorted(missing)}.")
    return sequence_table(replace(fitted, sequences=(*fitted, *new)))[columns]


def means_of_new(
    layout: Layout, draws: Mapping[str, Tensor], fitted: EventData, new: Sequence[EventSequence]
) -> Tensor:
    """Return (chain, draw, new sequences, terms), by running the function on all sequences.

    The fitted ones must keep their means, or the draws would no longer mean what they did.
    """
    table = table_with(fitted, new)
    function = whole_prior(Hierarchy(layout, layout.predictors(fitted), Scales(), HOST), table)
    names, known = [name for name in draws if name != "beta"], draws[MEAN].flatten(0, 1)

    def mean(*values: Tensor) -> tuple[Tensor]:
        def take(name: str, distribution: Distribution, transform: Transform) -> Tensor:
            return transform.inv(known_value(name, distribution, values[names.index(name)]))

        return (moments(trace(function, take).returned)[0],)

    with defaults(torch.float64, HOST):
        (found,) = Batched(mean).in_pieces(*(draws[name].flatten(0, 1) for name in names))
    found = found.expand(-1, len(table), -1)
    if not torch.allclose(found[:, : len(fitted)], known, 1e-4, 1e-5, equal_nan=True):
        raise ModelError(
            "With new sequences the prior function gives the fitted ones other means. Either it is "
            "not the function that was fitted, or it centres or codes covariates by the rows that "
            "it gets. Use fixed numbers and levels for that."
        )
    return found[:, len(fitted) :].unflatten(0, draws[MEAN].shape[:2])

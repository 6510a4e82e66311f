"""Try a user's prior function out before any slow work, and say what it has."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from torchrem.data.events import EventData
from torchrem.data.sequences import refuse_incomplete
from torchrem.errors import ModelError, listing
from torchrem.priors.layout import Layout
from torchrem.priors.sites import Site, sequence_table
from torchrem.priors.tracing.effects import check_returned
from torchrem.priors.tracing.survey import describe_sites, survey
from torchrem.priors.tracing.trace import defaults, trace


class Inspected(NamedTuple):
    """Hold the sites, and a `fingerprint`: the density at one odd point, for checkpoints."""

    sites: tuple[Site, ...] = ()
    fingerprint: str | None = None


def inspect_function(
    layout: Layout, data: EventData, dtype: torch.dtype, device: torch.device
) -> Inspected:
    """Refuse a function that cannot serve. It runs with torch's and Pyro's own checks on."""
    if layout.function is None:
        return Inspected()
    table, several, terms = sequence_table(data), len(data) > 1, layout.function_terms
    function, as_one = layout.function.given(terms, table), layout.pooling == "complete"
    with defaults(dtype, device, checked=True):
        try:
            first, medians, widths = survey(function)
        except Exception as error:  # perhaps it has asked for a column that was left out
            for name in [c.removeprefix("sequences.") for c in data.incomplete]:
                if repr(name) in str(error):
                    refuse_incomplete(data, "sequences", name, "The prior function")
            raise
        check_returned(first, len(terms), None if as_one and several else len(data))
        sites = describe_sites(first, layout.function, terms, table)
    sites = sites if terms == layout.terms else [replace(site, terms=terms) for site in sites]
    if several and layout.pooling == "none" and medians:
        raise ModelError(
            f"The prior function ties the sequences together through {listing(medians)}, which "
            "pooling='none' rules out. Leave pooling out, or sample no site."
        )
    if several and as_one and layout.random != layout.common:
        raise ModelError(
            "Under pooling='complete' a prior function draws one set of effects for all sequences, "
            "so none can have random effects of its own. Use pooling='partial', or shared=true."
        )

    def odd(name: str, distribution: Distribution, transform: Transform) -> Tensor:
        return medians[name] + widths[name] * _uneven(medians[name].shape)

    with defaults(dtype, device):
        found = trace(function, odd)
        beta = _uneven(torch.Size([len(data), len(terms)]))
        density = float(found.log_prior + found.returned.log_prob(beta).sum())
    return Inspected(tuple(sites), f"{list(medians)} {density:.{torch.finfo(dtype).bits // 6}g}")


def _uneven(shape: torch.Size) -> Tensor:
    return (1.0 + torch.arange(shape.numel())).sin().view(shape) / 3

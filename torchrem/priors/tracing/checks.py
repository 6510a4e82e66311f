"""Try a user's prior function out before any slow work, and say what it has."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.data.sequences import refuse_incomplete
from torchrem.errors import ModelError, listing, warn
from torchrem.priors.layout import Layout
from torchrem.priors.sites import Site, sequence_table
from torchrem.priors.tracing.effects import check_returned
from torchrem.priors.tracing.gradients import cut_site
from torchrem.priors.tracing.survey import describe_sites, survey
from torchrem.priors.tracing.trace import defaults, trace


class Inspected(NamedTuple):
    """Hold what a prior function has.

    Attributes:
        fingerprint: the density at one odd point, for checkpoints.
        cut: a site whose gradient the function loses, if there is one.
    """

    sites: tuple[Site, ...] = ()
    fingerprint: str | None = None
    cut: str | None = None

    def require_gradient(self, corrected: bool = False) -> None:
        """Refuse a cut gradient, or only warn if a Markov chain's moves are `corrected` for it."""
        if self.cut is None:
            return
        harm = "the chains mix slowly" if corrected else "the fit would be wrong"
        message = (
            f"The prior function cuts the gradient of its site {self.cut!r}, so {harm}. That "
            "comes of math.exp(x), float(x), x.item(), x.detach() or torch.tensor([x]). Use "
            "torch's own operations, such as x.exp() and torch.stack([x])."
        )
        if not corrected:
            raise ModelError(message)
        warn(message, depth=2)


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
    with defaults(dtype, device):
        shift = {name: width * _uneven(width.shape) for name, width in widths.items()}
        odd = {name: medians[name] + shift[name] for name in medians}
        found = trace(function, lambda name, *_: odd[name])
        beta = _uneven(torch.Size([len(data), len(terms)]))
        density = float(found.log_prior + found.returned.log_prob(beta).sum())
        cut = cut_site(function, odd, shift, beta)
    fingerprint = f"{list(medians)} {density:.{torch.finfo(dtype).bits // 6}g}"
    return Inspected(tuple(sites), fingerprint, cut)


def _uneven(shape: torch.Size) -> Tensor:
    return (1.0 + torch.arange(shape.numel())).sin().view(shape) / 3

"""Take a first look at a prior function: its sites, their labels, and where to start."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from torchrem.errors import ModelError
from torchrem.priors.sites import PriorFunction, Site
from torchrem.priors.tracing.trace import Trace, trace
from torchrem.priors.tracing.transforms import name_of, support_of

DRAWS = 201  # of each site, for its median


class Survey(NamedTuple):
    """Hold each site's unconstrained median and half-width, given the sites before at theirs."""

    trace: Trace
    medians: dict[str, Tensor]
    widths: dict[str, Tensor]


def survey(function: Callable[[], Any]) -> Survey:
    """Survey the sites. A function that draws random numbers of its own is refused."""
    medians, widths = {}, {}

    def median(name: str, distribution: Distribution, transform: Transform) -> Tensor:
        shape = transform.inverse_shape(distribution.batch_shape + distribution.event_shape)
        low, middle, high = (torch.full(shape, value) for value in (-1.0, 0.0, 1.0))
        with suppress(NotImplementedError):  # an improper prior has no draws
            draws = transform.inv(distribution.sample((DRAWS,))).sort(0).values
            low, middle, high = (draws[round(share * DRAWS)] for share in (0.16, 0.5, 0.84))
        medians[name] = middle.nan_to_num(0.0, 0.0, 0.0)
        widths[name] = ((high - low) / 2).nan_to_num(1.0, 1.0).clamp(min=1e-12)
        return medians[name]

    device = torch.empty(0).device
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(0)
        for index in [device.index] if device.type == "cuda" else ():
            torch.cuda.default_generators[index].manual_seed(0)
        try:
            first = trace(function, median)
        except torch.linalg.LinAlgError as error:
            raise ModelError(f"The prior function failed at its sites' medians: {error}") from error
        second = trace(function, lambda name, *_: medians[name])
    if not torch.equal(*(_density(one).nan_to_num() for one in (first, second))):
        raise ModelError(
            "The prior function gives another density each time. Take random numbers only from "
            "pyro.sample."
        )
    return Survey(first, medians, widths)


def _density(found: Trace) -> Tensor:
    with suppress(Exception):  # a wrong return has a message of its own
        zeros = torch.zeros(found.returned.event_shape)
        return found.log_prior + found.returned.log_prob(zeros).sum()
    return found.log_prior


def describe_sites(
    found: Trace, function: PriorFunction, terms: list[str], sequences: pd.DataFrame
) -> list[Site]:
    """Label each axis as of terms, or of sequences, if it grows when the function gets one more.

    Where the function cannot take one more, it is enough that the length fits.
    """

    def longer(terms: list[str], sequences: pd.DataFrame) -> Trace | None:
        with suppress(ModelError):
            return survey(function.given(terms, sequences)).trace
        return None

    more_terms = longer([*terms, terms[-1]], sequences)
    if getattr(more_terms and more_terms.returned, "event_shape", None) != (len(terms) + 1,):
        more_terms = None
    more_sequences = longer(terms, pd.concat([sequences, sequences[-1:]]))
    kinds = {"term": (len(terms), more_terms), "sequence": (len(sequences), more_sequences)}

    def kind_of(name: str, axis: int, size: int) -> str:
        grown = (k for k, (n, t) in kinds.items() if size == n and t and _size(t, name, axis) > n)
        fitting = (k for k, (n, t) in kinds.items() if size == n and t is None)
        return next(grown, None) or next(fitting, "index")

    sites = []
    for name, site in found.sites.items():
        axes = [kind_of(name, *one) for one in enumerate(site["value"].shape)]
        support = support_of(site["fn"]) if site["latent"] else None
        lower, upper = (getattr(support, f"{side}_bound", None) for side in ("lower", "upper"))
        lower, upper = (float(x) if isinstance(x, int | float) else None for x in (lower, upper))
        prior = name_of(site["fn"]) if site["latent"] else None
        sites.append(Site(name, axes, prior, lower=lower, upper=upper))
    return sites


def _size(found: Trace, name: str, axis: int) -> int:
    shape = found.sites[name]["value"].shape if name in found.sites else ()
    return shape[axis] if axis < len(shape) else 0

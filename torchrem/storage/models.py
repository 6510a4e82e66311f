"""Describe a bound model as explicit fields, which do not follow the shapes of our classes."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torchrem.core.factor import PREFIXES
from torchrem.data.events import EventData
from torchrem.errors import FitFileError, listing
from torchrem.likelihoods import as_likelihood
from torchrem.priors.layout import Layout
from torchrem.priors.prior import Prior
from torchrem.priors.sites import PriorFunction
from torchrem.specification import BoundModel, Specification, Terms, seeded
from torchrem.statistics.base import Statistic
from torchrem.statistics.fixed.actors import actor_terms
from torchrem.storage import terms
from torchrem.storage.terms import Record

PRIOR_OPTIONS = (
    "mu_mean",
    "mu_sd",
    "center_intercept",
    "sigma",
    "sigma_shape",
    "sigma_rate",
    "sigma_scale",
    "family",
    "nu_mean",
    "terms",
    "pooled",
    "covariates",
    "groups",
    "kinds",
)


def describe(bound: BoundModel, tensors: dict[str, Tensor]) -> Record:
    """Describe the model, with its statistics as they stand in the networks, trained or not."""
    s = bound.specification

    def formula(name: str) -> Record | None:
        if (written := getattr(s, name)) is None:
            return None
        statistics = list(bound.parts[name].statistics)
        own = statistics[len(statistics) - len(written.statistics) :]  # less an added intercept
        records = [terms.describe(statistic, tensors) for statistic in own]
        return {"intercept": written.intercept, "statistics": records}

    return {
        **{name: formula(name) for name in PREFIXES},
        "likelihood": bound.likelihood.name,
        "pooling": s.pooling,
        "prior": {name: getattr(s.prior, name) for name in PRIOR_OPTIONS},
        "prior_function": s.function and s.function.name,
        "controls": s.controls,
        "max_memory_gb": s.max_memory_gb,
        "everyone": any(term.everyone for term in actor_terms(bound.networks)),
        "actor_columns": s.actor_columns,
        "layout": _axes(bound.layout),
    }


def rebuild(
    record: Record,
    tensors: Mapping[str, Tensor],
    data: EventData,
    origin: EventData | None,
    prior: Callable[..., Any] | None = None,
) -> BoundModel:
    """Rebuild the model on its saved data, if its parameters still mean what they did.

    That of an updated fit is set up on its `origin`, and then extended.
    """

    def formula(saved: Record) -> Terms:
        statistics = (terms.rebuild(one, tensors) for one in saved["statistics"])
        return Terms(tuple(statistics), saved["intercept"])

    def pairs() -> Iterator[tuple[Statistic, Record]]:
        for name in PREFIXES:
            if record.get(name) is not None:
                statistics = getattr(specification, name).statistics
                yield from zip(statistics, record[name]["statistics"], strict=True)

    named = record.get("prior_function")
    if prior is not None and (named is None or not callable(prior)):
        raise FitFileError("prior= takes the function that a fit was made with, if it had one.")
    with seeded(0):
        specification = Specification(
            formula=formula(record["formula"]),
            rate=None if record["rate"] is None else formula(record["rate"]),
            ending=None if record.get("ending") is None else formula(record["ending"]),
            likelihood=as_likelihood(record["likelihood"]),
            pooling=record["pooling"],
            prior=Prior(**record["prior"]),
            controls=record["controls"],
            max_memory_gb=record["max_memory_gb"],
            actor_columns=record.get("actor_columns", "auto"),
            function=None if named is None else PriorFunction(named, prior),
        )
        # The state comes both before binding, as the columns can depend on it, and after, as
        # binding sets every statistic up again.
        for statistic, saved in pairs():
            for term in actor_terms([statistic]):
                term.everyone = record.get("everyone", True)
                term.labelled = specification.actor_columns == "labels"
            if saved["state"]:
                statistic.setup(origin or data)
                terms.restore(statistic.to("cpu", torch.float64), saved, tensors)
        bound = specification.bind(origin or data, copy="none", saved=record["layout"]["terms"])
        for statistic, saved in pairs():
            terms.restore(statistic, saved, tensors)
    bound = bound if origin is None else bound.extended(origin, data)
    for name, labels in _axes(bound.layout).items():
        if labels != record["layout"][name]:
            raise FitFileError(
                f"The fit was saved with the {name} {listing(record['layout'][name], 12)}, but its "
                f"statistics now give {listing(labels, 12)}. Register your classes as they were."
            )
    return bound


def _axes(layout: Layout) -> dict[str, list[str]]:
    """Return the labels along each axis of the parameters."""
    return {
        "terms": list(layout.terms),
        "means": layout.labels(layout.with_mu),
        "scales": list(layout.scale_labels),
        "varying": layout.labels(layout.varying),
        "regressed": layout.labels(layout.regressed),
        "covariates": list(layout.covariates),
        "groups": list(layout.groups),
    }

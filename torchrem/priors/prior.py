"""The prior's options."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from torchrem.errors import ModelError, choose, positive_number, suggest

PER_TERM = ("mu_mean", "mu_sd", "sigma_shape", "sigma_rate", "sigma_scale")


@dataclass(frozen=True, kw_only=True)
class Prior:
    """β_kp ~ Normal(μ_p, σ_p²), μ_p ~ Normal(mu_mean, mu_sd²), σ_p² ~ InverseGamma(shape, rate).

    Attributes:
        center_intercept: add log(events / time at risk) to the intercept's `mu_mean`, so that the
            unit of time changes nothing else.
        sigma: "inverse_gamma", or "half_normal" for σ_p ~ HalfNormal(sigma_scale).
        family: "normal", or "student_t" for β_kp, with ν_p ~ Exponential of mean `nu_mean`.
        terms: for a term's label, its own mu_mean, mu_sd, sigma_shape, sigma_rate or sigma_scale.
        pooled: the labels of terms that have one effect for all sequences.
        covariates: columns of the sequences table. β_k's mean gains B'w_k, with each slope
            ~ Normal(0, mu_sd²).
        groups: a column of the sequences table. β_k's mean gains its group's effect
            γ_gp ~ Normal(0, τ_p²), and τ_p has σ_p's prior.
    """

    mu_mean: float = 0.0
    mu_sd: float = 2.0
    center_intercept: bool = True
    sigma: str = "inverse_gamma"
    sigma_shape: float = 5.0
    sigma_rate: float = 1.0
    sigma_scale: float = 1.0
    family: str = "normal"
    nu_mean: float = 30.0
    terms: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    pooled: Sequence[str] = ()
    covariates: Sequence[str] = ()
    groups: str | None = None

    def __post_init__(self) -> None:
        def put(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        choose("prior for sigma", self.sigma, ["inverse_gamma", "half_normal"])
        choose("family", self.family, ["normal", "student_t"])
        if not isinstance(self.center_intercept, bool):
            raise ModelError(f"center_intercept is true or false, not {self.center_intercept!r}.")
        if not isinstance(self.groups, str | None):
            raise ModelError(f"The prior's groups is the name of one column, not {self.groups!r}.")
        for name in (*PER_TERM, "nu_mean"):
            put(name, _number(name, getattr(self, name)))
        for name in ("pooled", "covariates"):
            value = getattr(self, name)
            if not isinstance(value, Sequence):
                raise ModelError(f"The prior's {name} must be a list of names, not {value!r}.")
            put(name, (value,) if isinstance(value, str) else tuple(dict.fromkeys(map(str, value))))
        if not isinstance(self.terms, Mapping) or not all(
            isinstance(own, Mapping) for own in self.terms.values()
        ):
            raise ModelError("The prior's terms must look like {'inertia()': {'mu_sd': 0.1}}.")
        put(
            "terms",
            {
                str(term): {
                    choose("setting for a term", k, PER_TERM): _number(k, v) for k, v in own.items()
                }
                for term, own in self.terms.items()
            },
        )


def _number(name: str, value: Any) -> float:
    if name != "mu_mean":
        # Beyond these the densities' squares and inverses lose all precision.
        if not 1e-12 <= (number := positive_number(name, value)) <= 1e12:
            raise ModelError(f"{name} must lie between 1e-12 and 1e12, not {value!r}.")
        return number
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"mu_mean must be a number, not {value!r}.")
    return float(value)


NAMED = {
    "default": Prior(),
    "paper": Prior(center_intercept=False),
    "student_t": Prior(family="student_t"),
    "half_normal": Prior(sigma="half_normal"),
}


def as_prior(prior: Prior | str | Mapping[str, Any] | None) -> Prior:
    """A prior from its name or its options."""
    if isinstance(prior, Prior):
        return prior
    if not isinstance(prior, Mapping):
        return NAMED[choose("prior", "default" if prior is None else prior, NAMED)]
    known = [item.name for item in fields(Prior)]
    for name in prior:
        if name not in known:
            raise ModelError(f"The prior has no option {name!r}. {suggest(name, known)}")
    return Prior(**prior)

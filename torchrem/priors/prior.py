"""Define the prior's options."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from torchrem.errors import ModelError, choose, is_number, positive_number, suggest, whole_number

# The numbers that a term can have of its own, and what they are for a column of spread 1.
USUAL = {"mu_mean": 0.0, "mu_sd": 2.0, "sigma_shape": 5.0, "sigma_rate": 1.0, "sigma_scale": 1.0}
FAMILIES = ("normal", "student_t", "correlated")  # each has its function in families/


@dataclass(frozen=True, kw_only=True)
class Prior:
    """Set the prior: β_kp ~ Normal(μ_p, σ_p²), μ_p ~ Normal(0, sd 2/s_p), σ_p ~ HalfNormal(1/s_p).

    s_p is the column's spread, which is 1 for an indicator. A number that you give is taken as it
    is, in the column's own unit. `Fit.priors` lists the priors that a fit used.

    Attributes:
        mu_mean: the mean of μ's normal prior.
        mu_sd: its sd.
        center_intercept: add log(events / time at risk) to the intercept's `mu_mean`, so that the
            unit of time changes nothing else.
        sigma: "half_normal" for σ_p ~ HalfNormal(sigma_scale), or "inverse_gamma" for
            σ_p² ~ InverseGamma(sigma_shape, sigma_rate). By default the second where a shape or a
            rate is given, and the first elsewhere. The inverse gamma ignores the spread: its shape
            is 5, its rate 1 and `mu_sd` 2, unless you give others.
        sigma_shape: the inverse gamma's shape.
        sigma_rate: its rate.
        sigma_scale: the half-normal's scale.
        family: "normal"; "student_t" for β_kp, with ν_p ~ Exponential of mean `nu_mean`; or
            "correlated", with an LKJ(2) prior on the correlations of a sequence's effects.
        nu_mean: the mean of the Student-t's degrees of freedom.
        terms: for a term's label, its own mu_mean, mu_sd, sigma_shape, sigma_rate or sigma_scale.
        pooled: the labels of terms that have one effect for all sequences.
        covariates: columns of the sequences table. β_k's mean gains B'w_k. Each slope is normal
            around 0, with the sd `mu_sd` or else 2 over the term's and the covariate's spreads.
        groups: a column of the sequences table, or a list of crossed ones. For each, β_k's mean
            gains its group's effect γ_gp ~ Normal(0, τ_p²), and τ_p has σ_p's prior.
        kinds: sort the sequences into this many kinds, which act as groups that nobody has named.
            Their shares have a Dirichlet(2) prior. It needs `mcmc`; see `Fit.membership`.

    Examples:
        >>> prior = Prior(terms={"sender(core)": {"mu_sd": 0.5}}, pooled=["pshift(AB-BA)"])
        >>> Model(fit.formula, prior=prior).fit(data, "map").draws["sigma"].shape
        torch.Size([1, 1, 2])

    References:
        The half-normal σ: Gelman 2006, Bayesian Analysis 1. `correlated`: Lewandowski, Kurowicka
        and Joe 2009, Journal of Multivariate Analysis 100.
    """

    mu_mean: float = 0.0
    mu_sd: float | None = None
    center_intercept: bool = True
    sigma: str | None = None
    sigma_shape: float | None = None
    sigma_rate: float | None = None
    sigma_scale: float | None = None
    family: str = "normal"
    nu_mean: float = 30.0
    terms: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    pooled: Sequence[str] = ()
    covariates: Sequence[str] = ()
    groups: str | Sequence[str] | None = None
    kinds: int = 1

    def __post_init__(self) -> None:
        def put(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        if self.sigma is not None:
            choose("prior for sigma", self.sigma, ["inverse_gamma", "half_normal"])
        choose("family", self.family, FAMILIES)
        if not isinstance(self.center_intercept, bool):
            raise ModelError(f"center_intercept is true or false, not {self.center_intercept!r}.")
        if not isinstance(self.groups, str | None):
            if not isinstance(self.groups, Sequence) or {*map(type, self.groups)} - {str}:
                raise ModelError(
                    f"The prior's groups is a column's name or a list of them, not {self.groups!r}."
                )
            names = tuple(dict.fromkeys(self.groups))
            put("groups", names if len(names) > 1 else next(iter(names), None))
        put("kinds", whole_number("kinds", self.kinds))
        if self.kinds > 1 and (self.groups or self.family != "normal"):
            raise ModelError(
                "The prior's kinds take the place of groups, and need the normal family. Leave out "
                "groups and family. A known grouping can be one of the prior's covariates."
            )
        for name in (*USUAL, "nu_mean"):
            if getattr(self, name) is not None or name in ("mu_mean", "nu_mean"):
                put(name, _number(name, getattr(self, name)))
        for name in ("pooled", "covariates"):
            value = getattr(self, name)
            if not isinstance(value, Sequence):
                raise ModelError(f"The prior's {name} must be a list of names, not {value!r}.")
            put(name, (value,) if isinstance(value, str) else tuple(dict.fromkeys(map(str, value))))
        nested = isinstance(self.terms, Mapping)
        if not nested or not all(isinstance(own, Mapping) for own in self.terms.values()):
            raise ModelError("The prior's terms must look like {'inertia()': {'mu_sd': 0.1}}.")
        checked = {
            str(term): {choose("setting for a term", k, USUAL): _number(k, own[k]) for k in own}
            for term, own in self.terms.items()
        }
        put("terms", checked)

    def separately(self) -> Prior:
        """Return what is left of the prior where each sequence is fitted alone."""
        return replace(self, family="normal", pooled=(), covariates=(), groups=None, kinds=1)


def _number(name: str, value: Any) -> float:
    if name != "mu_mean":
        # Beyond these the densities' squares and inverses lose all precision.
        if not 1e-12 <= (number := positive_number(name, value)) <= 1e12:
            raise ModelError(f"{name} must lie between 1e-12 and 1e12, not {value!r}.")
        return number
    if not is_number(value):
        raise ModelError(f"mu_mean must be a number, not {value!r}.")
    return float(value)


_INVERSE_GAMMA = Prior(mu_sd=2.0, sigma="inverse_gamma", sigma_shape=5.0, sigma_rate=1.0)
NAMED = {
    "default": Prior(),
    "inverse_gamma": _INVERSE_GAMMA,
    "paper": replace(_INVERSE_GAMMA, center_intercept=False),
    "student_t": Prior(family="student_t"),
    "correlated": Prior(family="correlated"),
    "half_normal": Prior(sigma="half_normal"),
}


def as_prior(prior: Prior | str | Mapping[str, Any] | None) -> Prior:
    """Make a prior from its name or its options."""
    if isinstance(prior, Prior):
        return prior
    if not isinstance(prior, Mapping):
        return NAMED[choose("prior", "default" if prior is None else prior, NAMED)]
    known = [item.name for item in fields(Prior)]
    for name in prior:
        if name not in known:
            raise ModelError(f"The prior has no option {name!r}. {suggest(name, known)}")
    return Prior(**prior)

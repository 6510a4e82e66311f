"""Express the distribution that a prior function returns as a `Population`."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Cauchy,
    Distribution,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
    StudentT,
    constraints,
)

from torchrem.errors import ModelError
from torchrem.priors.families.base import PartlyPooled
from torchrem.priors.population import below_diagonal
from torchrem.priors.tracing.trace import Trace
from torchrem.priors.tracing.transforms import inner, name_of, support_of

FORMS: dict[Any, type[Distribution]] = {x: x for x in (Normal, StudentT, MultivariateNormal)}
FORMS |= {Cauchy: StudentT, LowRankMultivariateNormal: MultivariateNormal}


def check_returned(found: Trace, terms: int, sequences: int | None) -> None:
    """Refuse anything but a density of a sequence's effects. Without `sequences`, all share one."""
    effects = found.returned
    if not isinstance(effects, Distribution):
        raise ModelError(
            "A prior function returns the distribution of a sequence's effects, beta, such as "
            f"dist.Normal(mu, sigma).to_event(1), and this one returned {type(effects).__name__}."
        )
    batch, event, kind = tuple(effects.batch_shape), tuple(effects.event_shape), name_of(effects)
    if event != (terms,) or batch not in ((), (1,), (sequences,)):
        batches = "() under pooling='complete'" if sequences is None else f"() or ({sequences},)"
        advice = " Add .to_event(1)." * (batch[-1:] == (terms,) and not event)
        raise ModelError(
            f"The prior function returned a {kind} for beta with the event shape {event} and the "
            f"batch shape {batch}. They must be ({terms},), for the terms, and {batches}.{advice} "
            + found.shapes()
        )
    if support_of(effects) is not constraints.real or kind == "Delta":
        raise ModelError(
            f"The prior function returned a {kind} for beta, whose support is not all real "
            "numbers. Put a constraint on a site, and return a distribution around it. For one set "
            "of effects in all sequences, use pooling='complete'."
        )


def form_of(effects: Distribution) -> type[Distribution] | None:
    """Return Normal, StudentT or MultivariateNormal, if the distribution is a case of one."""
    base = inner(varying_part(effects))
    return next((form for cls, form in FORMS.items() if type(base).log_prob is cls.log_prob), None)


def flat_population(effects: Distribution, width: Tensor) -> tuple[Tensor, Tensor]:
    """Return a `Population`'s fields end to end, with log ν, and what its log density lacks.

    They are (1 or sequences, fields) and (1 or sequences,). A distribution of any other form has
    a normal of its own moments to stand in, or else one of this `width` around 0.
    """
    varying, form = varying_part(effects), form_of(effects)
    base: Any = inner(varying)
    rows, lacking = max((1, *effects.batch_shape)), torch.zeros(())
    if form is MultivariateNormal:
        factor = base.scale_tril
        root = torch.linalg.solve_triangular(factor, torch.eye(factor.shape[-1]), upper=False)
        precision = root.mT @ root
        log_scale = -precision.diagonal(dim1=-2, dim2=-1).log() / 2
        lacking = (log_scale - factor.diagonal(dim1=-2, dim2=-1).log()).sum(-1)
        parts = [base.loc, log_scale, below_diagonal(precision)]
    elif form is not None:
        log_nu = getattr(base, "df", torch.ones_like(base.loc)).log()
        parts = [base.loc, base.scale.log(), *[log_nu] * (form is StudentT)]
    else:
        mean, sd = moments(varying)
        parts = [mean.nan_to_num(0.0), sd.where(sd.isfinite(), width).log()]
    if isinstance(effects, PartlyPooled):
        parts[0] = effects.location
    return torch.cat([part.expand(rows, -1) for part in parts], -1), lacking.expand(rows)


def moments(effects: Distribution) -> tuple[Tensor, Tensor]:
    """Return the mean and sd, (1 or sequences, terms), or else a location and scale, or NaN."""
    if isinstance(effects, PartlyPooled):
        (mean, sd), join = moments(effects.varying), effects.hierarchy.effects
        return join(mean, effects.location), join(sd, torch.zeros_like(effects.location))
    base, shape = inner(effects), (max((1, *effects.batch_shape)), *effects.event_shape)
    if isinstance(base, StudentT | Cauchy):
        return base.loc.expand(shape), base.scale.expand(shape)
    try:
        return effects.mean.expand(shape), effects.variance.sqrt().expand(shape)
    except NotImplementedError:
        return torch.full(shape, torch.nan), torch.full(shape, torch.nan)


def varying_part(effects: Distribution) -> Distribution:
    """Return the distribution of just those effects that vary between the sequences."""
    return effects.varying if isinstance(effects, PartlyPooled) else effects

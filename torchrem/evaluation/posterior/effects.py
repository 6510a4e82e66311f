"""Find a fit's effects for any sequences, fitted or new."""

import torch
from torch import Tensor

from torchrem.data.events import EventData, EventSequence
from torchrem.errors import ModelError, listing
from torchrem.evaluation.posterior.matching import fitted_positions
from torchrem.inference.run import Estimate
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.layout import Layout
from torchrem.priors.scales import Scales
from torchrem.priors.sites import MEAN
from torchrem.priors.tracing.new_sequences import means_of_new
from torchrem.tensors import HOST, evenly_spaced


def effects_for(
    estimate: Estimate,
    layout: Layout,
    fitted: EventData,
    data: EventData,
    population: bool = False,
    draws: int | None = None,
) -> Tensor:
    """Return (draws, sequences, terms): the posterior mean as one draw, or at most `draws` draws.

    A sequence that was not fitted, or any with `population`, gets its prior mean: μ, plus what its
    covariates and group add. Without a population, `population` takes the mean of separate fits.
    """

    def taken(value: Tensor) -> Tensor:
        if draws is None:
            # In one order of summation, so that a fit and its saved copy agree to the last bit.
            return torch.stack([chain.contiguous().mean(0) for chain in value]).mean(0)[None]
        return evenly_spaced(value, min(draws, value.shape[:2].numel()))

    values = {name: taken(value) for name, value in estimate.parameters.items()}
    place = fitted_positions(fitted, data)
    index = torch.tensor(place, device="cpu")
    beta, new = values["beta"][:, index], (index < 0) | population
    if not bool(new.any()):
        return beta
    if layout.pooling == "partial" and layout.function is not None:
        mean = values[MEAN]
        unseen = [s for s, k in zip(data, place, strict=True) if k < 0]
        if mean.shape[1] == len(fitted):
            mean = mean[:, index]
            if unseen and _may_differ(estimate.parameters[MEAN], fitted, unseen):
                own = means_of_new(layout, estimate.parameters, fitted, unseen)
                mean[:, index < 0] = taken(own)
        mean = mean.where(mean.isfinite(), values["beta"].mean(1, keepdim=True))
    elif layout.pooling == "partial":
        hierarchy = Hierarchy(layout, layout.predictors(data), Scales(), HOST)
        mean = hierarchy.predictors @ hierarchy.coefficients(hierarchy.to_terms(values, True))
        mean = hierarchy.to_terms({"beta": mean})["beta"]
    elif layout.pooling == "complete" or population or len(fitted) == 1:
        usable = values["beta"] if estimate.sd is None else values["beta"] + 0 * estimate.sd["beta"]
        mean = usable.nanmean(1, keepdim=True).nan_to_num(0.0)
        mean[..., sorted(set(layout.random) - set(layout.common))] = 0.0
    else:
        unknown = [label for label, k in zip(data.labels, place, strict=True) if k < 0]
        raise ModelError(
            f"The sequences {listing(unknown)} were not fitted, and pooling='none' has no "
            "population to lend them effects. Use pooling='partial', or using='population'."
        )
    return torch.where(new[:, None], mean, beta)


def _may_differ(means: Tensor, fitted: EventData, unseen: list[EventSequence]) -> bool:
    """Tell whether new sequences need a prior function's mean worked out for them."""
    if bool((means.diff(dim=2).abs() > 0).any()):
        return True
    # Equal means say nothing of a covariate that is the same in all the fitted sequences.
    return any(
        all(one.covariates[name] == value for one in fitted)
        and any(one.covariates.get(name, value) != value for one in unseen)
        for name, value in fitted.sequences[0].covariates.items()
    )

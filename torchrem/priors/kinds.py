"""Define kinds of sequence, which are groups whose members are not known.

    kind_k ~ Categorical(π),  π ~ Dirichlet(2),  β_k ~ Normal(μ + γ_kind, σ²),  γ_g ~ Normal(0, τ²)

Given the kinds, this is the prior with `groups`. Swapping two kinds' labels changes nothing, so
the draws get their labels only after the fit.
"""

from collections.abc import Mapping

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.sites import KIND, SHARE

CONCENTRATION = 2.0
ROUNDS = 5


def with_kinds(h: Hierarchy, kind: Tensor) -> Tensor:
    """Return the predictors of sequences that are of these kinds: (..., sequences, predictors)."""
    predictors = h.predictors.expand(*kind.shape, -1).clone()
    predictors[..., -h.n_groups :] = torch.nn.functional.one_hot(kind, h.n_groups)
    return predictors


def chances(h: Hierarchy, draws: Mapping[str, Tensor]) -> Tensor:
    """Return p(kind | β, the population) in each draw: (..., sequences, kinds)."""
    values = h.to_terms(draws, inverse=True)
    mean = h.predictors[:, : -h.n_groups] @ h.coefficients(values)[..., : -h.n_groups, :]
    own = [h.layout.varying.index(p) for p in h.layout.regressed]
    sd = h.log_scale(values["sigma"].log()).exp()[..., own]
    score, kinds = (values["beta"] - mean)[..., h.regressed] / sd, values["group"] / sd
    log_density = score @ kinds.mT - kinds.square().sum(-1)[..., None, :] / 2
    return (log_density + values[SHARE].log()[..., None, :]).softmax(-1)


def matching(chance: Tensor, reference: Tensor) -> Tensor:
    """Return the order of the kinds in each draw that agrees best with (sequences, kinds)."""
    overlap = (reference.T @ chance).cpu().numpy()
    orders = [linear_sum_assignment(one, maximize=True)[1] for one in overlap]
    return torch.from_numpy(np.stack(orders)).to(chance.device)


def relabelled(h: Hierarchy, draws: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Give each kind one label in all (chain, draw), the largest first, and centre the kinds on μ.

    Each draw is matched to the mean membership, and that mean is taken anew, a few times over.
    μ becomes the mean of the whole population, as it is under any other prior.
    """
    shape, values = draws[SHARE].shape[:2], {n: x.flatten(0, 1) for n, x in draws.items()}
    chance = chances(h, values)
    reference = chance[-1]
    for _ in range(ROUNDS):
        order = matching(chance, reference)
        reference = chance.take_along_dim(order[:, None], 2).mean(0)
    order = order[:, reference.sum(0).argsort(descending=True)]
    share = values[SHARE].take_along_dim(order, 1)
    group = values["group"].take_along_dim(order[..., None], 1)
    centre, own = share[:, None] @ group, [h.layout.with_mu.index(p) for p in h.layout.regressed]
    mu = h.to_terms({"mu": values["mu"]}, inverse=True)["mu"].clone()
    changed = {SHARE: share, "group": group - centre, KIND: mu[:, None, own] + group}
    mu[:, own] += centre[:, 0]
    changed |= h.to_terms({"mu": mu})
    return {**draws, **{name: x.unflatten(0, shape) for name, x in changed.items()}}

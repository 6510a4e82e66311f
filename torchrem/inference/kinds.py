"""Sample kinds of sequence, in turn with the moves that `mcmc` makes for known groups."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.cluster.vq import kmeans, vq
from torch import Tensor
from torch.nn.functional import one_hot

from torchrem.errors import listing
from torchrem.inference.geometry.marginal import marginal_scales
from torchrem.inference.geometry.newton import Newton
from torchrem.inference.geometry.whitening import Whitening, frame, in_own_coordinates
from torchrem.inference.heterogeneity.expansion import RandomEffects
from torchrem.inference.heterogeneity.laplace import HierarchySolver, find_mode, first_anchor
from torchrem.inference.run import Estimate, Run, Target
from torchrem.inference.runtime.loop import Draw, Randomness, sample
from torchrem.priors.analytic import Coordinates
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.kinds import CONCENTRATION, chances, matching, relabelled, with_kinds
from torchrem.tensors import HOST

HELD = 10  # iterations of warm-up in which each chain keeps its first kinds
STARTS = 4  # of k-means, for each chain
STRAYS = 1 / 3  # the share of the sequences whose first kind is drawn at random
CLEAR, LEAST_CLEAR = 0.8, 2  # a kind needs so many sequences that are of it with such probability


class Assignment:
    """Hold each chain's kinds (c, sequences) and shares (c, kinds), and keep the prior in step."""

    kind: Tensor
    share: Tensor

    def __init__(self, prior: Coordinates) -> None:
        self.prior, self.h = prior, prior.hierarchy

    def put(self, kind: Tensor) -> None:
        """Give the sequences these kinds."""
        self.kind, self.prior.predictors = kind, with_kinds(self.h, kind)

    def all_alike(self) -> list[Tensor]:
        """Return, for each kind, the assignment that gives it to every sequence."""
        return [torch.full_like(self.kind, kind) for kind in range(self.h.n_groups)]

    def draw(self, log_weight: Tensor, random: Randomness) -> Tensor:
        """Draw kinds in proportion to their shares times weights (c, sequences, kinds)."""
        gumbel = -(-random.uniform(log_weight.shape).log()).log()
        return (log_weight.nan_to_num(-torch.inf) + self.share.log()[:, None] + gumbel).argmax(-1)

    def draw_shares(self, random: Randomness) -> None:
        """Draw the shares from their Dirichlet, given the kinds."""
        counts = self.prior.predictors[..., -self.h.n_groups :].sum(1)
        # torch.distributions.Dirichlet takes no generator.
        gamma = torch._standard_gamma(counts + CONCENTRATION, random.shared)
        self.share = gamma / gamma.sum(1, keepdim=True)

    def gaussian_evidence(self, whitening: Whitening, theta: Tensor) -> Tensor:
        """Return log p(events | kind, θ) under the Gaussians, but for what all kinds share."""
        h, whitening = self.h, in_own_coordinates(*whitening[:2], theta.shape[1])
        kept, found = self.kind, []
        for kind in self.all_alike():
            self.put(kind)
            at = frame(whitening, self.prior, theta)
            location = h.take_varying(at.population.location)
            found.append((at.z(0 * location).square() - at.precision * location**2).sum(-1) / 2)
        self.put(kept)
        return torch.stack(found, -1)


class KindState(NamedTuple):
    """Hold the state of the sampler for known groups, and each chain's kinds."""

    inner: Any
    kind: Tensor


class KindSampler:
    """Alternate a step of the `inner` sampler with new shares and kinds."""

    def __init__(self, inner: Any, kinds: Assignment, first: Tensor, run: Run) -> None:
        """Take each chain's `first` kinds, (c, sequences)."""
        self.inner, self.kinds, self.first = inner, kinds, first
        self.held = min(HELD, run.warmup)

    def init(self, random: Randomness) -> KindState:
        state = self.inner.init(random)
        self.kinds.put(self.first)
        return KindState(self.inner.evaluated_anew(state), self.first)

    @torch.inference_mode()
    def step(self, state: KindState, iteration: int, random: Randomness) -> tuple[KindState, Draw]:
        self.kinds.put(state.kind)
        inner, draw = self.inner.step(state.inner, iteration, random)
        self.kinds.draw_shares(random)
        if iteration >= self.held:
            inner = self.inner.with_other_kinds(inner, self.kinds, random)
        return KindState(inner, self.kinds.kind), draw._replace(share=self.kinds.share)


def sample_kinds(target: Target, run: Run, sampler: Callable[[Target, Run], Any]) -> Estimate:
    """Draw from the posterior with kinds. `sampler` makes the one for known groups."""
    reference, first = _first_kinds(target, run)
    # The coordinates are found for one assignment. That only affects how well the chains mix.
    h = copy(target.hierarchy)
    h.predictors = with_kinds(h, reference)
    target = replace(target, coordinates=Coordinates(h))
    inner = sampler(target, run)
    found = sample(KindSampler(inner, Assignment(target.coordinates), first, run), target, run)
    h = Hierarchy(h.layout, h.predictors.cpu().numpy(), h.scales, HOST)
    draws = relabelled(h, found.parameters)
    warnings = (*found.warnings, *_unclear(chances(h, draws).mean((0, 1))))
    found = replace(found, parameters=draws, warnings=warnings)
    return found.noting(compiled=inner.density.compiled)


def _first_kinds(target: Target, run: Run) -> tuple[Tensor, Tensor]:
    """Return the best of many partitions by k-means, and a different one for each chain.

    Each chain has a partition from other random centres, in which some sequences then go astray.
    """
    h, generator = target.hierarchy, np.random.default_rng(run.seed)
    if target.design.cells:
        model = RandomEffects(target)
        mode = find_mode(model, first_anchor(target, model), HierarchySolver(target), 0.5, 30)
        target = mode.quadratic.in_place_of(target)
    newton = Newton(target)
    point = newton.run(partial(marginal_scales, newton), 0.1, 60, Run())
    scores = point.deviation / point.covariance.diagonal(dim1=1, dim2=2).sqrt()
    points = scores[:, [h.layout.varying.index(p) for p in h.layout.regressed]].cpu().numpy()

    def partition() -> tuple[float, np.ndarray]:
        starts = [points[generator.permutation(len(points))[: h.n_groups]] for _ in range(STARTS)]
        centres, distortion = min((kmeans(points, x) for x in starts), key=lambda found: found[1])
        return distortion, vq(points, centres)[0]

    found = [partition() for _ in range(run.chains)]
    reference = torch.tensor(min(found, key=lambda one: one[0])[1], dtype=torch.int64)
    first = torch.tensor(np.stack([kind for _, kind in found]), dtype=torch.int64)
    order = matching(*(one_hot(kind, h.n_groups).double() for kind in (first, reference)))
    stray = torch.from_numpy(generator.random(first.shape) < STRAYS)
    other = torch.from_numpy(generator.integers(h.n_groups, size=first.shape))
    first = other.where(stray, order.argsort(1).gather(1, first))
    return reference.to(h.device), first.to(h.device)


def _unclear(membership: Tensor) -> list[str]:
    """Warn if some kind has hardly any sequence that clearly belongs to it."""
    unclear = ((membership > CLEAR).sum(0) < LEAST_CLEAR).nonzero()[:, 0] + 1
    if not len(unclear):
        return []
    return [
        f"Fewer than {LEAST_CLEAR} sequences clearly belong to the kind "
        f"{listing(unclear.tolist())}, so the data may not have {membership.shape[1]} kinds. Do "
        f"not interpret it. Fit kinds={membership.shape[1] - 1} too, and compare the two."
    ]

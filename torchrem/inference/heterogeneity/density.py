"""Compute the whole posterior's density in coordinates in which it is close to a standard normal.

A position holds, end to end: the population with the effects' sds, each sequence's z for its β, and
the z of the effects. β is whitened as in any model, with the effects integrated out. The effects
then follow β.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear, logsigmoid, softplus

from torchrem.inference.density import JointCoordinates, Plain
from torchrem.inference.geometry.whitening import Whitening
from torchrem.inference.heterogeneity.expansion import Anchor, Expansion, RandomEffects
from torchrem.inference.heterogeneity.laplace import HierarchySolver, find_mode, first_anchor
from torchrem.inference.moves.rotation import Point
from torchrem.inference.run import Target
from torchrem.inference.runtime.loop import Draw
from torchrem.inference.start import find_whitening

TOLERANCE, ROUNDS = 0.5, 30  # of the search for the mode, which only chooses the coordinates
MEASURED = 24  # coordinates of the population along which the curvature is measured, beside the sds
PROBES, MOST_POWER = 4, 8


class JointWhitening(NamedTuple):
    """Hold the whitening of the `terms`' effects, and the `anchor` for those that are looked up.

    The population's coordinates are (x, u) = centre + root · the position's, with log σ =
    `shift` + `power` × log softplus(u). Where the effects have few events the power is 1, and σ can
    come near 0 without a long tail in u. Where they have many it is large, and u is like log σ.
    """

    terms: Whitening
    anchor: Anchor
    shift: Tensor
    power: Tensor
    centre: Tensor
    root: Tensor


class JointValues(NamedTuple):
    """Hold the parameters at a position. Each starts with an axis of chains.

    Attributes:
        gradient: of the likelihood in β, with the effects following.
        variables: the effects and the auxiliary variables.
    """

    theta: Tensor
    beta: Tensor
    gradient: Tensor
    log_likelihood: Tensor
    log_sd: Tensor
    variables: Tensor


class JointDensity(JointCoordinates[JointWhitening, JointValues]):
    """Evaluate the posterior of a target whose design has cells."""

    def __init__(self, target: Target, model: RandomEffects | None = None) -> None:
        self.target, self.model, self.terms = target, model or RandomEffects(target), Plain(target)
        self.compiled, self.kinds = self.model.fast.compiled, len(self.model.structure.sizes)
        self._expansion: Expansion | None = None

    def expansion(self, anchor: Anchor) -> Expansion:
        """Return the expansion at an anchor. It is kept for as long as that stays the same."""
        if self._expansion is None or self._expansion.anchor is not anchor:
            self._expansion = None  # This frees its memory first.
            self._expansion = Expansion(self.model, anchor, sharp=True)
        return self._expansion

    @property
    def sizes(self) -> list[int]:
        """Return the sizes of the population's part of a position, and of the rest."""
        assert self._expansion is not None
        x, z = self.terms.sizes
        return [x + self.kinds, z + self._expansion.levels.size]

    def whitening(self) -> JointWhitening:
        return self.measured(self.first_whitening())

    def first_whitening(self) -> JointWhitening:
        """Find the mode, and the whitening there."""
        target, anchor = self.target, first_anchor(self.target, self.model)
        mode = find_mode(self.model, anchor, HierarchySolver(target), TOLERANCE, ROUNDS)
        anchor = mode.expansion.anchor
        levels = self.expansion(anchor).levels
        left = levels.sum_by_kind(levels.left)[:, 0] / anchor.log_sd.new_tensor(
            self.model.structure.sizes
        )
        power = (1 / left).clamp(max=MOST_POWER)
        terms = find_whitening(mode.quadratic.in_place_of(target))
        ratio = power * mode.information.sqrt()  # of softplus(u) to its sd
        u = ratio + (-(-ratio).expm1()).log()
        centre = torch.cat([torch.zeros_like(terms.centre), u])
        root = torch.diag(torch.cat([torch.ones_like(terms.centre), 1 / u.sigmoid()]))
        return JointWhitening(
            terms, anchor, anchor.log_sd - power * ratio.log(), power, centre, root
        )

    def measured(self, whitening: JointWhitening, position: Tensor | None = None) -> JointWhitening:
        """Fit the population's root to the curvature around some positions (c, all coordinates).

        A term of the history trades off with the sds, and Laplace's approximation leaves that out.
        """
        size, root = self.sizes[0], whitening.root
        if position is None:
            generator = torch.Generator(root.device).manual_seed(0)
            position = root.new_empty(PROBES, sum(self.sizes)).normal_(generator=generator)
            position[:, :size] = 0
        curvature = torch.eye(size, dtype=root.dtype, device=root.device)
        axes = [*range(min(MEASURED, size - self.kinds)), *range(size - self.kinds, size)]
        rows = []
        for axis in axes:
            step = torch.zeros_like(position[0]).index_fill_(
                0, torch.tensor(axis, device=root.device), 0.5
            )
            below, above = (self.point(whitening, position + x).gradient for x in (-step, step))
            rows.append((below - above)[:, :size].nanmean(0).nan_to_num(0.0, 0.0, 0.0))
        curvature[:, axes] = torch.stack(rows, 1)
        curvature[axes] = torch.stack(rows)
        values, vectors = torch.linalg.eigh((curvature + curvature.T) / 2)
        return whitening._replace(
            root=root @ (vectors * values.abs().clamp(0.1, 1e3).rsqrt()) @ vectors.T
        )

    def evaluate(self, whitening: JointWhitening, position: Tensor) -> tuple[Point, JointValues]:
        expansion, terms = self.expansion(whitening.anchor), self.terms
        top, z, own = position.split([self.sizes[0], terms.sizes[1], expansion.levels.size], 1)
        x, u = linear(top, whitening.root, whitening.centre).split([terms.sizes[0], self.kinds], 1)
        frame, z = terms.frame(whitening.terms, x), z.view(len(z), *terms.shape)
        beta, log_sd = terms.beta(frame, z), whitening.shift + whitening.power * softplus(u).log()
        found = expansion.evaluate(beta, own.T, log_sd.T)
        effects = terms.effects_given(
            frame, z, beta, torch.zeros_like(frame.log_det), found.by_beta
        )
        _, value, by_x = terms.population_point(whitening.terms, x, frame, effects)
        prior, by_log_sd, _ = self.model.prior.of_log(log_sd)
        log_slope = logsigmoid(u) - softplus(u).log()  # of log σ in u, but for the power
        by_log_sd = (found.by_log_sd.T + by_log_sd) * whitening.power
        by_u = (by_log_sd - 1) * log_slope.exp() + (-u).sigmoid()
        value = value + found.log_density + (prior + log_slope).sum(1)
        by_top = torch.cat([by_x, by_u], 1) @ whitening.root
        gradient = torch.cat([by_top, effects.by_z.flatten(1), found.by_z.T], 1)
        values = frame.theta, beta, found.by_beta, found.log_likelihood, log_sd, found.values.T
        return Point(position, value, gradient), JointValues(*values)

    def draw_of(self, whitening: JointWhitening, values: JointValues) -> Draw:
        """Return these values as a draw, without the auxiliary variables."""
        place = self.expansion(whitening.anchor).levels.place
        draw = Draw.of(values.theta, values.beta, values.log_likelihood, {})
        effects = values.variables.T.index_select(0, place).T
        return draw._replace(random_sd=values.log_sd.exp(), effects=effects)

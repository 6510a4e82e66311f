"""Compute the posterior of the effects and some weights, in coordinates that are close to normal.

A position holds the usual x and z, and then one coordinate for each weight. The effects trade off
with the weights, as a count's effect does with its half-life, so x and z follow those linearly.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.inference.density import JointCoordinates, Plain
from torchrem.inference.geometry.whitening import Whitening
from torchrem.inference.moves.rotation import Point
from torchrem.inference.moves.whole import WholeSampler, WholeState
from torchrem.inference.run import Run, Target
from torchrem.inference.runtime.loop import Draw
from torchrem.inference.start import find_whitening

FIRST_SD, ROUNDS = 1e-3, 4  # of the weights, as a share of their prior's, and of the measuring
MEASURED_WORTH = 5  # draws for each weight, that the measured covariance counts as in warm-up


class WeightWhitening(NamedTuple):
    """Hold the map from a position (x and z, v) to x, z and the weights.

    The weights are `centre` + `root` v, and x and z gain (`root` v) `response`.
    """

    terms: Whitening
    centre: Tensor
    root: Tensor
    response: Tensor


class WeightValues(NamedTuple):
    """Hold the parameters at a position. Each starts with an axis of chains."""

    theta: Tensor
    beta: Tensor
    log_likelihood: Tensor
    weights: Tensor


class WeightDensity(JointCoordinates[WeightWhitening, WeightValues]):
    """Evaluate the posterior of a target that has `weights`."""

    compiled = False

    def __init__(self, target: Target) -> None:
        assert target.weights is not None
        self.target, self.likelihood, self.terms = target, target.weights, Plain(target)
        self.sizes = [sum(self.terms.sizes), len(self.likelihood.trained)]

    def whitening(self) -> WeightWhitening:
        """Measure the curvature at the trained weights, each round at the scale of the last."""
        likelihood, (rest, count) = self.likelihood, self.sizes
        centre, identity = likelihood.trained, torch.eye(count).to(likelihood.trained)
        root, response = FIRST_SD * likelihood.sd * identity, centre.new_zeros(count, rest)
        found = WeightWhitening(find_whitening(self.target), centre, root, response)
        for _ in range(ROUNDS):
            steps = torch.constant_pad_nd(identity, (rest, 0)) / 2
            slopes = [self.point(found, x).gradient for x in torch.cat([steps, -steps]).split(4)]
            change = torch.sub(*torch.cat(slopes).nan_to_num(0.0, 0.0, 0.0).chunk(2))
            inverse = found.root.inverse()
            # Given the weights, x and z are standard normal: their gradient is their mean's move.
            pull, own = (inverse.T @ change).split(self.sizes, 1)
            precision = -own @ inverse - pull @ pull.T
            values, vectors = torch.linalg.eigh((precision + precision.T) / 2)
            root = (vectors * values.abs().clamp(min=likelihood.sd**-2).rsqrt()) @ vectors.T
            found = found._replace(root=root, response=found.response + pull)
        return found

    def evaluate(self, whitening: WeightWhitening, position: Tensor) -> tuple[Point, WeightValues]:
        terms, likelihood, (rest, v) = self.terms, self.likelihood, position.split(self.sizes, 1)
        weights = whitening.centre + (moved := v @ whitening.root.T)
        x, z = (rest + moved @ whitening.response).split(terms.sizes, 1)
        frame, z = terms.frame(whitening.terms, x), z.reshape(len(z), *terms.shape)
        beta = terms.beta(frame, z)
        value, by_beta, by_weights = likelihood(beta, weights)
        effects = terms.effects_given(frame, z, beta, value, by_beta)
        _, density, by_x = terms.population_point(whitening.terms, x, frame, effects)
        score = (weights - likelihood.mean) / likelihood.sd
        by_rest = torch.cat([by_x, effects.by_z.flatten(1)], 1)
        by_weights = by_weights - score / likelihood.sd + by_rest @ whitening.response.T
        gradient = torch.cat([by_rest, by_weights @ whitening.root], 1)
        point = Point(position, density - score.square().sum(1) / 2, gradient)
        return point, WeightValues(frame.theta, beta, value.sum(1), weights)

    def draw_of(self, whitening: WeightWhitening, values: WeightValues) -> Draw:
        return Draw.of(*values[:3], {})._replace(weights=values.weights)


class _Moments(NamedTuple):
    """Hold the number of draws, and the sums of the weights' coordinates and of their products."""

    draws: Tensor
    first: Tensor
    second: Tensor


class WeightSampler(WholeSampler):
    """Run `mcmc`. Warm-up fits the weights' coordinates to their draws, as those may be skewed."""

    def __init__(self, target: Target, run: Run) -> None:
        super().__init__(WeightDensity(target), run)

    def sums_of(self, point: Point, values: WeightValues, before: WeightValues) -> _Moments:
        v = point.position[:, self.density.sizes[0] :]
        return _Moments(v.new_tensor(len(v)), v.sum(0), v.T @ v)

    def whitened_anew(self, state: WholeState) -> tuple[WeightWhitening, Tensor]:
        (draws, first, second), old = state.sums, state.whitening
        mean, worth = first / draws, MEASURED_WORTH * len(first)
        scatter = second - draws * mean[:, None] * mean + worth * torch.eye(len(mean)).to(mean)
        factor, shift = torch.linalg.cholesky(scatter / (draws + worth)), old.root @ mean
        rest, v = state.point.position.split(self.density.sizes, 1)
        v = torch.linalg.solve_triangular(factor, (v - mean).T, upper=False).T
        whitening = old._replace(centre=old.centre + shift, root=old.root @ factor)
        return whitening, torch.cat([rest + shift @ old.response, v], 1)

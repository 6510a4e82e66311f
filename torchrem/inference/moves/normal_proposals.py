"""Sample a nearly normal posterior for `mcmc`, where all effects are shared and events are many.

A proposal turns the whitened θ towards fresh noise, which leaves Laplace's normal unchanged (Neal
1999). A Metropolis test on the ratio of the posterior to that normal makes the move exact. It takes
one value of the likelihood, where a Hamiltonian move takes two and their gradients.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.inference.geometry.whitening import Whitening, place
from torchrem.inference.moves.rotation import chance_of_acceptance, metropolis
from torchrem.inference.run import Run, Target
from torchrem.inference.runtime.loop import Draw, Randomness, select

LEAST_EVENTS = 2000  # with fewer, the likelihood is cheap and its tails may not be normal
TRIALS, WIDEST, MOST_RATIO_SD = 32, 1.5, 0.4


class ProposalState(NamedTuple):
    """Hold all chains. `log_ratio` is that of the posterior to the normal, at the whitened `x`."""

    x: Tensor
    theta: Tensor
    beta: Tensor
    log_likelihood: Tensor
    log_ratio: Tensor


class NormalProposals:
    """Propose from Laplace's normal, and accept by Metropolis. There is nothing to tune."""

    def __init__(self, target: Target, run: Run, whitening: Whitening, turn: float) -> None:
        self.target, self.run, self.whitening, self.turn = target, run, whitening, turn

    @staticmethod
    def may_suit(target: Target) -> bool:
        """Tell whether the model and the number of events make it worth trying `suits`."""
        if target.traced is not None or len(target.hierarchy.varying):
            return False
        return float(target.shard.sum(target.design.events.sum())) >= LEAST_EVENTS

    def suits(self, random: Randomness) -> bool:
        """Tell whether the ratio hardly varies, even among draws wider than the normal's."""
        x = WIDEST * random.normal((TRIALS, self.target.prior.size), shared=True)
        return bool(self._at(x).log_ratio.std() < MOST_RATIO_SD)

    def init(self, random: Randomness) -> ProposalState:
        shape = self.run.chains, self.target.prior.size
        return self._at(WIDEST * random.normal(shape, shared=True))

    @torch.inference_mode()
    def step(
        self, state: ProposalState, iteration: int, random: Randomness
    ) -> tuple[ProposalState, Draw]:
        noise = random.normal(state.x.shape, shared=True)
        new = self._at(math.cos(self.turn) * state.x + math.sin(self.turn) * noise)
        error = (state.log_ratio - new.log_ratio).nan_to_num(torch.inf)
        state = select(metropolis(error, random.uniform(error.shape, shared=True)), new, state)
        health = {"population_acceptance": chance_of_acceptance(error).mean()}
        return state, Draw.of(state.theta, state.beta, state.log_likelihood, health)

    def _at(self, x: Tensor) -> ProposalState:
        target, at = self.target, place(self.whitening, x)
        beta = target.coordinates.population(at.theta).location.expand(-1, *target.design.shape)
        value, prior = target.fast.value(beta).sum(-1), target.coordinates.density(at.theta)[0]
        log_ratio = target.shard.sum(value) + prior + at.log_jacobian + x.square().sum(-1) / 2
        return ProposalState(x, at.theta, beta.contiguous(), value, log_ratio)

"""Run Pyro's own NUTS and HMC on the Pyro model's density, in whitened coordinates."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from pyro.infer import HMC, NUTS
from torch import Tensor

from torchrem.inference.moves.adaptation import tuned_step
from torchrem.inference.moves.rotation import QUARTER_TURN
from torchrem.inference.run import Estimate, Run, Target
from torchrem.inference.runtime.loop import Draw, Randomness, sample
from torchrem.inference.whitened import whitened_density
from torchrem.tensors import on_device


class HamiltonianState(NamedTuple):
    """Hold all chains. `position` (chains, size + sequences × varying) is x and then z."""

    position: Tensor
    whitening: Any
    step: Tensor


class Hamiltonian:
    """Move the chains in turn, in this process. The whitening stands in for a mass matrix."""

    def __init__(self, target: Target, run: Run, acceptance: float, depth: int | None) -> None:
        """Set up NUTS with trees of at most `depth`, or HMC if `depth` is None."""
        self.target, self.run, self.acceptance, self.depth = target, run, acceptance, depth
        self.density, self._whitening = whitened_density(target)

    def estimate(self) -> Estimate:
        return sample(self, self.target, self.run).noting(compiled=self.density.compiled)

    def init(self, random: Randomness) -> HamiltonianState:
        size = sum(self.density.sizes)
        position = random.uniform((self.run.chains, size)) - 0.5
        step = position.new_full((), min(0.7, 1.6 * size**-0.25))
        return HamiltonianState(position, self._whitening, step)

    def potential(self, whitening: Any, parameters: dict[str, Tensor]) -> Tensor:
        """Return minus the log density of one chain's position, as Pyro's kernels take it."""
        return -self.density.log_prob(whitening, parameters["xz"][None])[0]

    def step(
        self, state: HamiltonianState, iteration: int, random: Randomness
    ) -> tuple[HamiltonianState, Draw]:
        positions, accepted, diverged = [], [], []
        scatter = random.uniform((self.run.chains,)).tolist()
        # Pyro's kernels make some tensors without naming a device.
        with random.for_pyro(), on_device(random.device), torch.enable_grad():
            for position, uniform in zip(state.position, scatter, strict=True):
                options: dict[str, Any] = {
                    "potential_fn": partial(self.potential, state.whitening),
                    "step_size": float(state.step),
                    "adapt_step_size": False,
                    "adapt_mass_matrix": False,
                }
                if self.depth is None:
                    steps = math.ceil(QUARTER_TURN * (0.7 + 0.6 * uniform) / float(state.step))
                    kernel = HMC(num_steps=min(steps, 256) + 0.5, **options)  # Pyro rounds down
                else:
                    kernel = NUTS(max_tree_depth=self.depth, **options)
                kernel.initial_params = {"xz": position.clone()}
                kernel.setup(0)
                positions.append(kernel.sample(kernel.initial_params)["xz"].detach())
                accepted.append(float(kernel.logging()["acc. prob"]))
                diverged.append(bool(kernel.diagnostics()["divergences"]))
        position, step = torch.stack(positions), state.step
        acceptance = step.new_tensor(accepted).nan_to_num(0.0).mean()
        if iteration < self.run.warmup:
            step = tuned_step(step, acceptance, self.acceptance, iteration)
        health = {"acceptance": acceptance, "step_size": step}
        diverging = torch.tensor(diverged, device=random.device)
        draw = self.density.draw(state.whitening, position)
        draw = draw._replace(diverging=diverging, health=health)
        return HamiltonianState(position, state.whitening, step), draw


def nuts(
    target: Target, run: Run, *, target_acceptance: float = 0.8, max_tree_depth: int = 8
) -> Estimate:
    """Draw from the posterior with the no-U-turn sampler."""
    return Hamiltonian(target, run, target_acceptance, max_tree_depth).estimate()


def hmc(target: Target, run: Run, *, target_acceptance: float = 0.8) -> Estimate:
    """Draw from the posterior by HMC, in trajectories of about a quarter turn."""
    return Hamiltonian(target, run, target_acceptance, None).estimate()

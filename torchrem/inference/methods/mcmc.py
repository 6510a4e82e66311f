"""Run the default sampler: two Hamiltonian moves in whitened coordinates, all chains at once.

The first moves every sequence's z given θ, and each sequence of each chain is accepted alone, so
the step does not shrink as sequences are added. The second moves θ at fixed z, which carries every
β_k along to where the new population would put it. The processes of a distributed run exchange
only that move's density and gradient.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrem.inference.compiled import KernelFrame, fastest_density
from torchrem.inference.density import Effects
from torchrem.inference.geometry.whitening import Frame, Whitening
from torchrem.inference.heterogeneity.sampler import JointSampler
from torchrem.inference.kinds import Assignment, sample_kinds
from torchrem.inference.moves.adaptation import Moments, refit, tuned_step
from torchrem.inference.moves.normal_proposals import NormalProposals
from torchrem.inference.moves.rotation import (
    DIVERGENCE,
    QUARTER_TURN,
    Point,
    chance_of_acceptance,
    jitter,
    metropolis,
    trajectory,
)
from torchrem.inference.run import Estimate, Run, Target
from torchrem.inference.runtime.loop import Draw, Randomness, sample, select
from torchrem.inference.spectral import SpectralFrame
from torchrem.inference.start import find_whitening
from torchrem.inference.weights.density import WeightSampler
from torchrem.priors.population import student_weight

# A little past a quarter turn, draws are negatively correlated, as NUTS's are. On 40 classrooms
# that raises the bulk ESS by three quarters, and lowers that of absolute deviations by a sixth.
TURN = 1.25 * QUARTER_TURN
SEQUENCE_ACCEPTANCE = 0.9
# The second is for warped coordinates, which follow a funnel only roughly and need shorter steps.
POPULATION_ACCEPTANCE, WARPED_ACCEPTANCE = 0.8, 0.9
# One step costs half as much as two, and gives σ a third of the effective draws.
FEWEST_STEPS, MOST_STEPS = 2, 12
# The least length of the population's trajectory, and its most steps. A prior function's
# coordinates are rougher, and stopping short of the full turn there loses half the ESS a second.
SHORTCUT_REACH, TRACED_REACH = (1.3, MOST_STEPS), (TURN, 64)
# τ trades off with σ, which the coordinates leave out, so a model with groups goes further still.
GROUPS_REACH = (1.45 * QUARTER_TURN, 24)


AnyFrame = Frame | KernelFrame | SpectralFrame


class Tuning(NamedTuple):
    """Hold the largest steps that are accepted often enough, and how many make a trajectory.

    `steps` holds the two moves' counts, and stays on the host.
    """

    sequence_step: Tensor
    population_step: Tensor
    steps: Tensor


class McmcState(NamedTuple):
    """Hold the state of all chains. `x` (c, size) is θ in whitened coordinates."""

    x: Tensor
    frame: AnyFrame
    effects: Effects
    whitening: Whitening
    tuning: Tuning
    moments: Moments


def move_sequences(
    effects_at: Callable[[Tensor], Effects],
    old: Effects,
    step: Tensor,
    steps: int,
    random: Randomness,
) -> tuple[Effects, Tensor]:
    """Move each sequence's z given θ. Return the effects kept, and the errors in energy."""

    def evaluate(z: Tensor) -> tuple[Point, Effects]:
        effects = effects_at(z)
        return effects.point, effects

    scatter, uniform = random.uniform((2, *old.log_density.shape))
    momentum = random.normal(old.z.shape)
    _, new, error = trajectory(evaluate, old.point, momentum, step * jitter(scatter), steps)
    return select(metropolis(error, uniform), new, old), error


class Mcmc:
    """Make the two moves in turn. Warm-up tunes the steps throughout, and whitens anew twice."""

    def __init__(self, target: Target, run: Run, whitening: Whitening | None = None) -> None:
        self._whitening = whitening
        self.target, self.run, self.density = target, run, fastest_density(target)
        self.prior, self.hierarchy = target.prior, target.hierarchy
        self.reach = GROUPS_REACH if self.hierarchy.n_groups else SHORTCUT_REACH
        self.reach = self.reach if target.traced is None else TRACED_REACH
        self.turn = max(TURN, self.reach[0])
        self.refits = {run.warmup // 4, run.warmup * 5 // 8} if run.warmup >= 40 else set()

    def init(self, random: Randomness) -> McmcState:
        whitening = self._whitening or find_whitening(self.target)
        x, at, effects = self.density.start(whitening, self.run.chains, random)
        step = x.new_full(effects.z.shape[1:2], QUARTER_TURN / 2)
        tuning = Tuning(step, x.new_full((), QUARTER_TURN / 2), torch.tensor([2, 2], device="cpu"))
        return McmcState(x, at, effects, whitening, tuning, Moments.none(self.target))

    @torch.inference_mode()  # makes each of the many small operations cheaper
    def step(self, state: McmcState, iteration: int, random: Randomness) -> tuple[McmcState, Draw]:
        errors, moved = {}, None
        if len(self.hierarchy.varying):
            state, errors["sequence"] = self._move_sequences(state, random)
        if self.prior.student:
            state = self._leap(state, random)
        if self.prior.size:
            state, errors["population"], moved = self._move_population(state, random)
        acceptance = {name: chance_of_acceptance(error).mean(0) for name, error in errors.items()}
        health = {f"{name}_acceptance": rate.mean() for name, rate in acceptance.items()}
        worst = torch.cat([error.view(self.run.chains, -1) for error in errors.values()], 1).amax(1)
        value = state.effects.log_likelihood.sum(-1)
        draw = Draw(state.frame.theta, state.effects.beta, value, worst > DIVERGENCE, health)
        if iteration < self.run.warmup:
            state = self._adapt(state, iteration, acceptance, moved)
        return state, draw

    def evaluated_anew(self, state: McmcState) -> McmcState:
        """Return the state at the same x and z, once the prior has changed."""
        at = self.density.frame(state.whitening, state.x)
        effects = self.density.effects(state.whitening, at, state.effects.z)
        return state._replace(frame=at, effects=effects)

    def with_other_kinds(
        self, state: McmcState, kinds: Assignment, random: Randomness
    ) -> McmcState:
        """Draw each sequence's kind at fixed z, which carries its β along to that kind."""

        def evaluate(kind: Tensor) -> McmcState:
            kinds.put(kind)
            return self.evaluated_anew(state)

        each = [evaluate(kind).effects.log_density for kind in kinds.all_alike()]
        return evaluate(kinds.draw(torch.stack(each, -1), random))

    def _move_sequences(self, state: McmcState, random: Randomness) -> tuple[McmcState, Tensor]:
        steps = int(state.tuning.steps[0])
        step = state.tuning.sequence_step.clamp(max=TURN / steps)
        evaluate = partial(self.density.effects, state.whitening, state.frame)
        effects, error = move_sequences(evaluate, state.effects, step, steps, random)
        return state._replace(effects=effects), error

    def _leap(self, state: McmcState, random: Randomness) -> McmcState:
        """Propose one effect of each sequence from its Student-t, and accept by the likelihood.

        Where the data bound an effect on one side only, the posterior keeps the prior's tail on
        the other, which is too long for Hamiltonian steps to cross.
        """
        at, old = state.frame, state.effects
        which, turn, radius, uniform = random.uniform((4, *old.log_likelihood.shape, 1))
        location, log_scale, nu, _ = at.population
        length = (nu * (-2 * radius.log() / nu).expm1()).sqrt()
        draw = (2 * torch.pi * turn).cos() * length  # Bailey's polar method
        location, varying = map(self.hierarchy.take_varying, (location, old.beta))
        columns = torch.arange(varying.shape[-1], device=varying.device)
        chosen = columns == (which * len(columns)).long()
        # Much further out, whitening would round away the sequence's other effects.
        near = torch.maximum(draw.abs(), (varying - location).abs() / log_scale.exp()) < 1e6
        proposal = torch.where(chosen & near, location + draw * log_scale.exp(), varying)
        new = self.density.effects_of(state.whitening, at, proposal)
        keep = metropolis(old.log_likelihood - new.log_likelihood, uniform[..., 0])
        return state._replace(effects=select(keep, new, old))

    def _move_population(
        self, state: McmcState, random: Randomness
    ) -> tuple[McmcState, Tensor, Point]:
        density, whitening = self.density, state.whitening

        def evaluate(x: Tensor) -> tuple[Point, tuple[AnyFrame, Effects]]:
            at = density.frame(whitening, x)
            effects = density.effects(whitening, at, state.effects.z)
            return density.population_point(whitening, x, at, effects), (at, effects)

        steps = int(state.tuning.steps[1])
        start = density.population_point(whitening, state.x, state.frame, state.effects)
        scatter, uniform = random.uniform((2, self.run.chains), shared=True)
        angle = state.tuning.population_step.clamp(max=self.turn / steps) * jitter(scatter)
        momentum = random.normal(state.x.shape, shared=True)
        end, (at, effects), error = trajectory(evaluate, start, momentum, angle, steps)
        keep = partial(select, metropolis(error, uniform))
        state = state._replace(
            x=keep(end.position, state.x),
            frame=keep(at, state.frame),
            effects=keep(effects, state.effects),
        )
        change = Point(*(b - a for a, b in zip(start, end, strict=True)))
        return state, error, select(error < 10, change, Point(*map(torch.zeros_like, change)))

    def _adapt(
        self, state: McmcState, iteration: int, acceptance: dict[str, Tensor], moved: Point | None
    ) -> McmcState:
        sequence, population, steps = state.tuning
        if "sequence" in acceptance:
            sequence = tuned_step(sequence, acceptance["sequence"], SEQUENCE_ACCEPTANCE, iteration)
            sequence = sequence.clamp(1e-4, 1.1 * TURN / int(steps[0]))
        if "population" in acceptance:
            aim = WARPED_ACCEPTANCE if state.whitening.warp.bends else POPULATION_ACCEPTANCE
            population = tuned_step(population, acceptance["population"], aim, iteration)
            population = population.clamp(1e-4, 1.1 * self.turn / int(steps[1]))
        if iteration % 10 == 9:
            length, most = self.reach
            wanted = torch.stack([1.0 / sequence.min(), length / population]).ceil().cpu().long()
            steps = wanted.clamp(min=FEWEST_STEPS).minimum(steps.new_tensor([MOST_STEPS, most]))
        state = state._replace(tuning=Tuning(sequence, population, steps))
        if not self.refits or not self.run.warmup // 16 <= iteration <= max(self.refits):
            return state

        effects, at = state.effects, state.frame
        weight = torch.ones_like(effects.z)
        if self.prior.student:
            deviation = self.hierarchy.take_varying(effects.beta - at.population.location)
            square = deviation**2 * (-2 * at.population.log_scale).exp()
            weight = student_weight(at.population.degrees, square)
        move, force = (state.x, state.x) if moved is None else (moved.position, -moved.gradient)
        each = move.new_ones(len(move)), effects.beta, effects.gradient, weight, state.x
        sums = [*(value.sum(0) for value in each), move.T @ move, force.T @ move]
        moments = state.moments.plus(Moments(*sums))
        if iteration not in self.refits:
            return state._replace(moments=moments)
        whitening = refit(self.target, state.whitening, moments)
        offset = state.whitening.centre - whitening.centre + state.x @ state.whitening.root.T
        x = torch.linalg.solve(whitening.root, offset.T).T
        at = self.density.frame(whitening, x)
        effects = self.density.effects_of(whitening, at, self.hierarchy.take_varying(effects.beta))
        return McmcState(x, at, effects, whitening, state.tuning, Moments.none(self.target))


def mcmc(target: Target, run: Run) -> Estimate:
    """Draw from the exact posterior, by normal proposals if they suit and else by the two moves."""
    if target.hierarchy.prior.kinds > 1:
        return sample_kinds(target, run, JointSampler if target.design.cells else Mcmc)
    if target.design.cells or target.weights is not None:
        joint = (JointSampler if target.design.cells else WeightSampler)(target, run)
        return sample(joint, target, run).noting(compiled=joint.density.compiled)
    whitening = find_whitening(target)
    if NormalProposals.may_suit(target):
        simple = NormalProposals(target, run, whitening, TURN)
        if simple.suits(Randomness(run.seed, target.shard.rank, target.design.device).at(-2)):
            return sample(simple, target, run).noting(compiled=False, normal_proposals=True)
    sampler = Mcmc(target, run, whitening)
    return sample(sampler, target, run).noting(compiled=sampler.density.compiled)

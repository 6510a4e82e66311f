"""Run the default sampler: two Hamiltonian moves in whitened coordinates, all chains at once.

The first moves every sequence's z given θ, and each sequence of each chain is accepted alone, so
the step does not shrink as sequences are added. The second moves θ at fixed z, which carries every
β_k along to where the new population would put it. The processes of a distributed run exchange
only that move's density and gradient.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrem.design.kernels import Autograd, SetNormaliser
from torchrem.errors import ModelError
from torchrem.inference.compiled import KernelFrame, fastest_density
from torchrem.inference.density import Density, Effects, Plain
from torchrem.inference.geometry.newton import COSTLY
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
from torchrem.replay.player import Replay

# A little past a quarter turn, draws are negatively correlated, as NUTS's are. On 40 classrooms
# that raises the bulk ESS by three quarters, and lowers that of absolute deviations by a sixth.
TURN = 1.25 * QUARTER_TURN
SEQUENCE_ACCEPTANCE = 0.9
# The second is for warped coordinates, which follow a funnel only roughly and need shorter steps.
POPULATION_ACCEPTANCE, WARPED_ACCEPTANCE = 0.8, 0.9
# One step costs half as much as two, and gives σ a third of the effective draws.
FEWEST_STEPS, MOST_STEPS = 2, 12
# Much data make a posterior so nearly normal that one step does. A costly design tries that once
# two steps are accepted this often, and then aims at the second rate.
NEARLY_ALWAYS, ONE_STEP_ACCEPTANCE = 0.98, 0.75
# The least length of the population's trajectory, and its most steps. A prior function's
# coordinates are rougher, and stopping short of the full turn there loses half the ESS a second.
SHORTCUT_REACH, TRACED_REACH = (1.3, MOST_STEPS), (TURN, 64)
# τ trades off with σ, which the coordinates leave out, so a model with groups goes further still.
GROUPS_REACH = (1.45 * QUARTER_TURN, 24)
MOST_REPLAYED = 1 << 16  # numbers in z; with more, the calls' own cost no longer matters
LEAST_REPLAYED = 50  # iterations that repay a recording. Warm-up makes about three recordings.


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


class Chains(NamedTuple):
    """Hold the part of the state that an iteration moves."""

    x: Tensor
    frame: AnyFrame
    effects: Effects


class Noise(NamedTuple):
    """Hold a move's random numbers: for its step's jitter and Metropolis's test, and a momentum."""

    uniform: Tensor
    momentum: Tensor

    @classmethod
    def like(cls, position: Tensor, random: Randomness, shared: bool = False) -> "Noise":
        """Draw the noise for positions (..., d)."""
        uniform = random.uniform((2, *position.shape[:-1]), shared)
        return cls(uniform, random.normal(position.shape, shared))


class Moved(NamedTuple):
    """Hold what an iteration gives.

    Attributes:
        acceptance: each move's chance, averaged over the chains.
        change: along the population's trajectory, if that is to tune the whitening.
    """

    chains: Chains
    draw: Draw
    acceptance: dict[str, Tensor]
    change: Point | None


Transition = Callable[[Chains, Tensor, Tensor, dict[str, Any]], Moved]


def move_sequences(
    effects_at: Callable[[Tensor], Effects], old: Effects, step: Tensor, steps: int, noise: Noise
) -> tuple[Effects, Tensor]:
    """Move each sequence's z given θ. Return the effects kept, and the errors in energy."""

    def evaluate(z: Tensor) -> tuple[Point, Effects]:
        effects = effects_at(z)
        return effects.point, effects

    scatter, uniform = noise.uniform
    _, new, error = trajectory(evaluate, old.point, noise.momentum, step * jitter(scatter), steps)
    return select(metropolis(error, uniform), new, old), error


class Mcmc:
    """Make the two moves in turn. Warm-up tunes the steps throughout, and whitens anew twice."""

    def __init__(
        self, target: Target, run: Run, whitening: Whitening | None = None, compile: bool = False
    ) -> None:
        self._whitening, self.target, self.run, self.compile = whitening, target, run, compile
        self.density: Density[Any] = Plain(target) if compile else fastest_density(target)
        self._quickest: tuple[Whitening, object, Transition] | None = None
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
        noise: dict[str, Any] = {}
        if len(self.hierarchy.varying):
            noise["sequence"] = Noise.like(state.effects.z, random)
        if self.prior.student:
            noise["leap"] = random.uniform((4, *state.effects.log_likelihood.shape, 1))
        if self.prior.size:
            noise["population"] = Noise.like(state.x, random, shared=True)
        given, warming = (Chains(*state[:3]), *state.tuning[:2], noise), iteration < self.run.warmup
        moved = self._transition_for(state, warming, given)(*given)
        state = McmcState(*moved.chains, *state[3:])
        if warming:
            state = self._adapt(state, iteration, moved.acceptance, moved.change)
        return state, moved.draw

    def _transition_for(self, state: McmcState, warming: bool, given: Any) -> Transition:
        """Return `transition` under this state's whitening and counts of steps, at its quickest."""
        settings = tuple(state.tuning.steps.tolist()), warming
        known = self._quickest
        if known is None or known[0] is not state.whitening or known[1] != settings:
            function: Transition = partial(self.transition, state.whitening, *settings)
            # Kinds change the prior between iterations, and processes exchange numbers within one.
            steady = self.hierarchy.prior.kinds == 1 and self.target.shard.size == 1
            uses = self.run.warmup // 3 if warming else self.run.draws
            pays = uses >= LEAST_REPLAYED and state.effects.z.numel() <= MOST_REPLAYED
            if self.compile and not warming:
                function(*given)  # A prior function is recorded at its first use.
                self.prior.prepare_to_compile(self.run.chains)
                function = _as_one_graph(function)
            elif steady and pays and self.density.compiled:
                function = Replay(function, *given)
            else:  # To keep it would make a cycle of references, and so keep the design too.
                return function
            self._quickest = known = state.whitening, settings, function
        return known[2]

    def transition(
        self,
        whitening: Whitening,
        steps: tuple[int, ...],
        warming: bool,
        chains: Chains,
        sequence_step: Tensor,
        population_step: Tensor,
        noise: dict[str, Any],
    ) -> Moved:
        """Make one iteration's moves. It draws nothing and reads no value, so it can be traced."""
        errors, change = {}, None
        if "sequence" in noise:
            evaluate = partial(self.density.effects, whitening, chains.frame)
            step = sequence_step.clamp(max=TURN / steps[0])
            effects, errors["sequence"] = move_sequences(
                evaluate, chains.effects, step, steps[0], noise["sequence"]
            )
            chains = Chains(chains.x, chains.frame, effects)
        if "leap" in noise:
            chains = Chains(chains.x, chains.frame, self._leap(whitening, chains, noise["leap"]))
        if "population" in noise:
            step = population_step.clamp(max=self.turn / steps[1])
            chains, error, start, end = self._move_population(
                whitening, chains, step, steps[1], noise["population"]
            )
            errors["population"] = error
            if warming:
                change = Point(*(b - a for a, b in zip(start, end, strict=True)))
                change = select(error < 10, change, Point(*map(torch.zeros_like, change)))
        acceptance = {name: chance_of_acceptance(error).mean(0) for name, error in errors.items()}
        health = {f"{name}_acceptance": rate.mean() for name, rate in acceptance.items()}
        worst = torch.cat([error.view(self.run.chains, -1) for error in errors.values()], 1).amax(1)
        value = chains.effects.log_likelihood.sum(-1)
        draw = Draw(chains.frame.theta, chains.effects.beta, value, worst > DIVERGENCE, health)
        return Moved(chains, draw, acceptance if warming else {}, change)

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

    def _leap(self, whitening: Whitening, chains: Chains, noise: Tensor) -> Effects:
        """Propose one effect of each sequence from its Student-t, and accept by the likelihood.

        Where the data bound an effect on one side only, the posterior keeps the prior's tail on
        the other, which is too long for Hamiltonian steps to cross.
        """
        (_, at, old), (which, turn, radius, uniform) = chains, noise
        location, log_scale, nu, _ = at.population
        length = (nu * (-2 * radius.log() / nu).expm1()).sqrt()
        draw = (2 * torch.pi * turn).cos() * length  # Bailey's polar method
        location, varying = map(self.hierarchy.take_varying, (location, old.beta))
        columns = torch.arange(varying.shape[-1], device=varying.device)
        chosen = columns == (which * len(columns)).long()
        # Much further out, whitening would round away the sequence's other effects.
        near = torch.maximum(draw.abs(), (varying - location).abs() / log_scale.exp()) < 1e6
        proposal = torch.where(chosen & near, location + draw * log_scale.exp(), varying)
        new = self.density.effects_of(whitening, at, proposal)
        keep = metropolis(old.log_likelihood - new.log_likelihood, uniform[..., 0])
        return select(keep, new, old)

    def _move_population(
        self, whitening: Whitening, old: Chains, step: Tensor, steps: int, noise: Noise
    ) -> tuple[Chains, Tensor, Point, Point]:
        """Move θ at fixed z. Return the chains, the errors in energy, and the trajectory's ends."""
        density = self.density

        def evaluate(x: Tensor) -> tuple[Point, Chains]:
            at = density.frame(whitening, x)
            effects = density.effects(whitening, at, old.effects.z)
            return density.population_point(whitening, x, at, effects), Chains(x, at, effects)

        start, (scatter, uniform) = density.population_point(whitening, *old), noise.uniform
        end, new, error = trajectory(evaluate, start, noise.momentum, step * jitter(scatter), steps)
        return select(metropolis(error, uniform), new, old), error, start, end

    def _recounted(self, tuning: Tuning, acceptance: dict[str, Tensor]) -> Tuning:
        """Return the tuning with as many steps as make each trajectory long enough."""
        (sequence, population, steps), (length, most) = tuning, self.reach
        wanted = torch.stack([1.0 / sequence.min(), length / population]).ceil().cpu().long()
        fewest = steps.clamp(max=FEWEST_STEPS)
        counts = wanted.maximum(fewest).minimum(steps.new_tensor([MOST_STEPS, most]))
        sizes = [sequence, population]
        if self.target.design.entries > COSTLY and self.target.shard.size == 1:
            for k, name in enumerate(("sequence", "population")):
                sure = name in acceptance and float(acceptance[name].mean()) > NEARLY_ALWAYS
                if sure and steps[k] == counts[k] == FEWEST_STEPS:
                    counts[k], sizes[k] = 1, 2 * sizes[k]
        return Tuning(sizes[0], sizes[1], counts)

    def _adapt(
        self, state: McmcState, iteration: int, acceptance: dict[str, Tensor], moved: Point | None
    ) -> McmcState:
        sequence, population, steps = state.tuning
        if "sequence" in acceptance:
            aim = SEQUENCE_ACCEPTANCE if steps[0] > 1 else ONE_STEP_ACCEPTANCE
            sequence = tuned_step(sequence, acceptance["sequence"], aim, iteration)
            sequence = sequence.clamp(1e-4, 1.1 * TURN / int(steps[0]))
        if "population" in acceptance:
            aim = WARPED_ACCEPTANCE if state.whitening.warp.bends else POPULATION_ACCEPTANCE
            aim = aim if steps[1] > 1 else ONE_STEP_ACCEPTANCE
            population = tuned_step(population, acceptance["population"], aim, iteration)
            population = population.clamp(1e-4, 1.1 * self.turn / int(steps[1]))
        tuning = Tuning(sequence, population, steps)
        recount = iteration % 10 == 9
        state = state._replace(tuning=self._recounted(tuning, acceptance) if recount else tuning)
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


def mcmc(target: Target, run: Run, compile: bool = False) -> Estimate:
    """Draw from the exact posterior, by normal proposals if they suit and else by the two moves.

    With `compile`, each iteration after warm-up is one graph of `torch.compile`.
    """
    if compile:
        _require_compilable(target)
        sampler = Mcmc(target, run, compile=True)
        return sample(sampler, target, run).noting(compiled=False)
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


def _as_one_graph(function: Transition) -> Transition:
    def run(*given: Any) -> Moved:
        return function(*given)

    # torch compiles one piece of code only eight times, so each fit brings a copy of its own.
    run.__code__ = run.__code__.replace()
    return torch.compile(run, fullgraph=True, dynamic=False)


def _require_compilable(target: Target) -> None:
    kernels, prior = target.design.kernels, target.hierarchy.prior
    obstacles = {
        "a prior with kinds": prior.kinds > 1,
        "random effects without columns": bool(target.design.cells),
        "sampled weights": target.weights is not None,
        "several processes": target.shard.size > 1,
        "sets of receivers or a likelihood of your own": any(
            isinstance(kernel, SetNormaliser | Autograd) for kernel in kernels
        ),
    }
    if found := [name for name, holds in obstacles.items() if holds]:
        raise ModelError(f"compile=True does not serve {' or '.join(found)}. Leave it out.")

"""Run the loop that all samplers share, with its storage, progress, checkpoints and Ctrl-C."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrem.errors import FitFileError
from torchrem.inference.run import Estimate, Progress, Run, Snapshot, Target
from torchrem.inference.runtime.kept_effects import KeptEffects
from torchrem.inference.runtime.rank_synchronisation import Synchroniser
from torchrem.inference.runtime.stopping import is_enough, looks
from torchrem.priors.sites import RANDOM_SD, SHARE, WEIGHT
from torchrem.pyro_settings import validation

State = TypeVar("State")
FURTHER_SITES = {"random_sd": RANDOM_SD, "weights": WEIGHT, "share": SHARE}  # by a draw's fields


class Draw(NamedTuple):
    """Hold what one iteration gives for every chain.

    Attributes:
        theta, beta: (chains, size) and (chains, sequences, terms).
        log_likelihood, diverging: (chains,) for this process's sequences.
        health: scalars, whose means over the draws go into the estimate's `info`.
        random_sd, effects: (chains, kinds) and (chains, effects), if any effects are looked up.
        weights: (chains, weights) if any are sampled.
        share: (chains, kinds) if the prior has kinds of sequence.
    """

    theta: Tensor
    beta: Tensor
    log_likelihood: Tensor
    diverging: Tensor
    health: dict[str, Tensor]
    random_sd: Tensor | None = None
    effects: Tensor | None = None
    weights: Tensor | None = None
    share: Tensor | None = None

    @classmethod
    def of(cls, theta: Tensor, beta: Tensor, value: Tensor, health: dict[str, Tensor]) -> "Draw":
        """Make the draw of a sampler that cannot diverge. `value` is the log-likelihood."""
        return cls(theta, beta, value, torch.zeros_like(value, dtype=torch.bool), health)


class Randomness:
    """Provide streams that depend on the seed and iteration alone, so a run can resume anywhere.

    `shared` is the same in every process, and `own` differs between them.
    """

    def __init__(self, seed: int, rank: int, device: torch.device) -> None:
        self.device = device
        self.shared, self.own = torch.Generator(device), torch.Generator(device)
        keys = ([seed, 0], [seed, 1, rank], [seed, 2])
        self._seeds = [int(np.random.SeedSequence(key).generate_state(1)[0]) for key in keys]

    def at(self, iteration: int) -> "Randomness":
        """Move to an iteration's streams."""
        shared, own, self._global = ((s + 2654435761 * iteration) % 2**32 for s in self._seeds)
        self.shared.manual_seed(shared)
        self.own.manual_seed(own)
        return self

    def normal(self, shape: tuple[int, ...], shared: bool = False) -> Tensor:
        """Draw standard normal float64 numbers, from this process's stream or the `shared` one."""
        generator = self.shared if shared else self.own
        return torch.randn(shape, generator=generator, dtype=torch.float64, device=self.device)

    def uniform(self, shape: tuple[int, ...], shared: bool = False) -> Tensor:
        """Draw uniform float64 numbers, from this process's stream or the `shared` one."""
        generator = self.shared if shared else self.own
        return torch.rand(shape, generator=generator, dtype=torch.float64, device=self.device)

    @contextmanager
    def for_pyro(self) -> Iterator[None]:
        """Seed torch's global stream, which Pyro draws from, and put the user's back afterwards."""
        cuda = [self.device] if self.device.type == "cuda" else []
        with torch.random.fork_rng(cuda), validation(False):
            torch.default_generator.manual_seed(self._global)
            for device in cuda:
                torch.cuda.default_generators[device.index].manual_seed(self._global)
            yield


class Sampler(Protocol[State]):
    """Define a sampler by `init` and `step`, which never changes a state in place.

    A state is a NamedTuple of tensors, or of such tuples.
    """

    def init(self, random: Randomness) -> State:
        """Return the state before the first iteration."""

    def step(self, state: State, iteration: int, random: Randomness) -> tuple[State, Draw]:
        """Run one iteration, and return the new state and its draw. Warm-up may adapt."""


@dataclass
class _StoredDraws:
    """Hold the draws that are kept, as tensors (draws, chains, ...) by name."""

    draws: int
    tensors: dict[str, Tensor]
    effects: KeptEffects

    def put(self, index: int, draw: Draw) -> None:
        values = {**draw._asdict(), **{f"health.{k}": v for k, v in draw.health.items()}}
        del values["health"], values["effects"]
        for name, value in values.items():
            if value is not None:
                self.space(name, value)[index] = value
        if draw.effects is not None:
            self.effects.put(index, draw.effects)

    def space(self, name: str, like: Tensor) -> Tensor:
        if name not in self.tensors:
            self.tensors[name] = like.new_empty(self.draws, *like.shape)
        return self.tensors[name]


def sample(sampler: Sampler[Any], target: Target, run: Run, warming: str = "warm-up") -> Estimate:
    """Warm up, then keep `run.draws` draws. Ctrl-C ends the run with the draws so far.

    With several processes, the estimate's `beta` is of this one's sequences.
    """
    device = target.design.device
    random = Randomness(run.seed, target.shard.rank, device)
    synchroniser = Synchroniser(target.shard, run)
    total, stored = run.warmup + run.draws, _StoredDraws(run.draws, {}, KeptEffects(run.draws))
    now = (0, sampler.init(random.at(-1)))  # one value, so that Ctrl-C cannot split it
    if run.checkpoint and (saved := run.checkpoint.load()) is not None:
        with target.shard.together():
            _require_like(now[1], saved)
        now = (int(saved["done"]), _restored(now[1], saved, "state"))
        for name, value in saved.items():
            if name.startswith("kept."):
                stored.space(name.removeprefix("kept."), value[0].to(device))[: len(value)] = value
            elif name.startswith("effects."):
                stored.effects.state[name.removeprefix("effects.")] = value.clone()
        del saved

    def save() -> None:
        if run.checkpoint:
            count = now[0] - run.warmup
            so_far = {f"kept.{name}": v[:count] for name, v in stored.tensors.items() if count > 0}
            so_far |= {f"effects.{name}": value for name, value in stored.effects.state.items()}
            done = torch.tensor(now[0], device="cpu")
            run.checkpoint.save({"done": done, **dict(_flattened(now[1], "state")), **so_far})

    asked = looks(run.target_ess, run.chains, run.draws) if run.target_ess else set()

    def enough() -> bool:
        assert run.target_ess is not None
        so_far = {name: value[: now[0] - run.warmup] for name, value in stored.tensors.items()}
        others = {name: so_far[name] for name in FURTHER_SITES if name in so_far}
        return is_enough(target, so_far["theta"], so_far["beta"], run.target_ess, others)

    stop = reached = False
    try:
        with synchroniser.deferring_interrupts():
            for iteration in range(now[0], total):
                if reached := (iteration - run.warmup in asked and enough()):
                    break
                state, draw = sampler.step(now[1], iteration, random.at(iteration))
                if iteration >= run.warmup:
                    stored.put(iteration - run.warmup, draw)
                now = (iteration + 1, state)
                phase = warming if iteration < run.warmup else "sampling"
                look = partial(_look, target, draw, stored, iteration + 1 - run.warmup)
                due, stop = synchroniser.hold(Progress(phase, now[0], total, look), draw.theta)
                if stop:
                    break
                if due:
                    save()
    except KeyboardInterrupt:
        if target.shard.size > 1:  # the processes may stand at different iterations
            raise
        stop = True
    if stop:
        save()
        if now[0] <= run.warmup:
            raise KeyboardInterrupt
    count = now[0] - run.warmup
    found = _estimate(target, stored, count, count < run.draws and not reached)
    if run.target_ess is None or reached or stop or enough():
        return found
    short = (
        f"All {run.draws} draws of each chain did not reach target_ess={run.target_ess}. "
        "Raise draws."
    )
    return replace(found, warnings=(*found.warnings, short))


def _estimate(target: Target, stored: _StoredDraws, count: int, interrupted: bool) -> Estimate:
    values = {name: value[:count] for name, value in stored.tensors.items()}
    health = {name.split(".")[1]: values.pop(name) for name in list(values) if "." in name}
    info: dict[str, Any] = {**_means(target, health)}
    values["log_likelihood"] = target.shard.sum(values["log_likelihood"])
    values["diverging"] = target.shard.sum(values["diverging"].long()) > 0
    further = {site: values.pop(name) for name, site in FURTHER_SITES.items() if name in values}
    values |= target.prior.values(values.pop("theta")) | further
    values = target.hierarchy.to_terms(values)
    values = {name: value.cpu().transpose(0, 1) for name, value in values.items()}
    stats = {name: values.pop(name) for name in ("log_likelihood", "diverging")}
    info |= {"divergences": int(stats["diverging"].sum()), "interrupted": interrupted}
    warnings = []
    if interrupted:
        warnings.append(f"The run was interrupted after {count} of {stored.draws} draws.")
    return Estimate(
        values, stats, None, info, tuple(warnings), looked_up=stored.effects.result(count)
    )


def _look(target: Target, draw: Draw, stored: _StoredDraws, count: int) -> Snapshot:
    theta = draw.theta
    if count > 0:
        theta = stored.tensors["theta"][max(0, count - 100) : count].flatten(0, 1)
    values = target.hierarchy.to_terms({**target.prior.values(theta), "beta": draw.beta.mean(0)})
    values |= {} if draw.random_sd is None else {RANDOM_SD: draw.random_sd}
    return Snapshot(
        deviance=-2 * float(target.shard.sum(draw.log_likelihood).mean()),
        beta=target.shard.gather(values.pop("beta").cpu(), 0),
        population={name: value.cpu() for name, value in values.items()},
        health=_means(target, draw.health),
        looked_up=None if draw.effects is None else draw.effects.mean(0).cpu(),
    )


def _means(target: Target, health: dict[str, Tensor]) -> dict[str, float]:
    """Average each figure over all processes too, weighing each by its share of the sequences."""
    shard = target.shard
    return {k: float(shard.sum(v.double().mean() * shard.share)) for k, v in health.items()}


def _flattened(state: Any, name: str) -> Iterator[tuple[str, Tensor]]:
    """Yield each tensor's memory and its layout, on which the rounding of a product depends."""
    if isinstance(state, Tensor):
        offset, strides = int(state.storage_offset()), state.stride()
        extent = 1 + sum((n - 1) * stride for n, stride in zip(state.shape, strides, strict=True))
        yield name, state.as_strided((offset + extent if state.numel() else 0,), (1,), 0)
        yield f"{name}/layout", torch.tensor([offset, *state.shape, *strides], device="cpu")
        return
    for key, value in state._asdict().items():
        yield from _flattened(value, f"{name}.{key}")


def _require_like(state: Any, saved: dict[str, Tensor]) -> None:
    names = {name for name in saved if name.startswith("state.")}
    if names != {name for name, _ in _flattened(state, "state")}:
        raise FitFileError(
            "The checkpoint is from another build of torchrem: perhaps only one of the two has the "
            "compiled kernel. Resume with that build, or remove it to start again."
        )


def _restored(like: Any, saved: dict[str, Tensor], name: str) -> Any:
    """Rebuild a saved state on the devices that `init` chose, so host tensors stay on the host."""
    if isinstance(like, Tensor):
        offset, *sizes = saved[f"{name}/layout"].tolist()
        half = len(sizes) // 2
        return saved[name].to(like.device).as_strided(sizes[:half], sizes[half:], offset)
    return type(like)(*(_restored(v, saved, f"{name}.{k}") for k, v in like._asdict().items()))


def select(keep: Tensor, new: State, old: State) -> State:
    """Take `new` where `keep` holds and `old` elsewhere. The states' first axes are `keep`'s."""
    if isinstance(new, Tensor):
        if new is old or not new.numel():
            return new
        mask = keep.view(*keep.shape, *[1] * (new.ndim - keep.ndim))
        return torch.where(mask, new, old)  # type: ignore[call-overload]
    return type(new)(*(select(keep, a, b) for a, b in zip(new, old, strict=True)))  # type: ignore[call-overload]

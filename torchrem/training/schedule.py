"""Which epoch comes next: a search with early stopping, then a few epochs on all the events."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrem.inference.moves.ascent import Adam
from torchrem.training.batches import Batch
from torchrem.training.options import TrainingOptions
from torchrem.training.trainer import Trainer

PROGRESS = 1e-4  # of the deviance of an event: any less does not put off the stop


@dataclass(frozen=True)
class State:
    """Training between two epochs.

    Attributes:
        point: the weights and the guide as they now stand.
        best: the point of the lowest held-out deviance.
        curve: the held-out deviance of an event, at the start and after each epoch of the search.
        settled: how many epochs on all the events are done.
    """

    adam: Adam
    point: Tensor
    best: Tensor
    objective: Tensor
    curve: tuple[float, ...] = ()
    settled: int = 0

    @property
    def searched(self) -> int:
        """How many epochs of the search are done."""
        return max(0, len(self.curve) - 1)

    @property
    def best_epoch(self) -> int:
        """The last epoch that made progress, or 0."""
        best = 0
        for epoch, deviance in enumerate(self.curve):
            best = epoch if deviance < self.curve[best] - PROGRESS else best
        return best

    def flattened(self) -> dict[str, Tensor]:
        """For a checkpoint."""
        return {
            **{f"adam.{name}": value.clone() for name, value in self.adam._asdict().items()},
            **{name: getattr(self, name).clone() for name in ("point", "best", "objective")},
            "curve": torch.tensor(self.curve, dtype=torch.float64, device="cpu"),
            "settled": torch.tensor(self.settled, device="cpu"),
        }

    @classmethod
    def restored(cls, saved: dict[str, Tensor], device: torch.device) -> State:
        """The inverse of `flattened`."""
        adam = Adam(*(saved[f"adam.{name}"].to(device) for name in Adam._fields))
        adam = adam._replace(steps=saved["adam.steps"])
        point, best, objective = (saved[name].to(device) for name in ("point", "best", "objective"))
        curve = tuple(saved["curve"].tolist())
        return cls(adam, point, best, objective, curve, int(saved["settled"]))


@dataclass(frozen=True)
class Schedule:
    """The batches of the head and of the tail, which has `heldout` events."""

    trainer: Trainer
    options: TrainingOptions
    head: list[Batch]
    tail: list[Batch]
    heldout: int

    def init(self) -> State:
        """Before the first epoch."""
        adam = self.trainer.init()
        curve = (self._heldout(adam.point),) if self.tail else ()
        return State(adam, adam.point, adam.point, adam.point.new_zeros(()), curve)

    def searching(self, state: State) -> bool:
        """Whether the held-out deviance may still fall."""
        limit = min(self.options.epochs, state.best_epoch + self.options.patience)
        return bool(self.tail) and state.searched < limit

    def settling(self, state: State) -> int:
        """How many epochs run on all the events, from the best point and with a falling step."""
        return math.ceil(state.best_epoch / 3) if self.tail else self.options.epochs

    def total(self, state: State) -> int:
        """All epochs, or the most that there can be while the search goes on."""
        if self.searching(state):
            return self.options.epochs + math.ceil(self.options.epochs / 3)
        return state.searched + self.settling(state)

    def step(self, state: State) -> State:
        """One more epoch."""
        number = state.searched + state.settled
        if not self.searching(state):
            left, count = self.settling(state) - state.settled, self.settling(state)
            pace = (left / count, (left - 1) / count)
            adam, _, objective = self.trainer.epoch(state.adam, self.head + self.tail, number, pace)
            return State(adam, adam.point, state.best, objective, state.curve, state.settled + 1)
        adam, mean, objective = self.trainer.epoch(state.adam, self.head, number, (1.0, 1.0))
        state = State(adam, mean, state.best, objective, (*state.curve, self._heldout(mean)))
        if state.best_epoch == state.searched:
            state = replace(state, best=mean)
        if not self.searching(state):
            state = replace(state, adam=adam._replace(point=state.best), point=state.best)
        return state

    def _heldout(self, point: Tensor) -> float:
        deviance = self.trainer.deviance(point, self.tail) / self.heldout
        return deviance if math.isfinite(deviance) else math.inf

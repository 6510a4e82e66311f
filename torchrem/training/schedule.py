"""Schedule a search with early stopping, and then a few epochs on all the events."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchrem.training.stream import EventStream
from torchrem.training.trainer import Trainer

PROGRESS = 1e-4  # of the deviance of an event: any less does not put off the stop


class Schedule:
    """Run the epochs, on the streams of the head, of the tail and of the `whole` data.

    Attributes:
        point: the parameters that stand for the latest epoch: in the search, the mean of its steps.
        best: those with the lowest held-out deviance.
        curve: the held-out deviance of an event, at the start and after each epoch of the search.
        settled: how many epochs on all the events are done.
    """

    def __init__(
        self,
        trainer: Trainer,
        head: list[EventStream],
        tail: list[EventStream],
        whole: list[EventStream],
    ) -> None:
        self.trainer, self.head, self.tail, self.whole = trainer, head, tail, whole
        self.heldout = sum(stream.data.n_scored for stream in tail)
        self.point = self.best = trainer.values()
        self.options, self.settled, self.objective = trainer.options, 0, 0.0
        self.curve = [self._heldout()] if tail else []

    @property
    def done(self) -> int:
        """Return how many epochs have run."""
        return max(0, len(self.curve) - 1) + self.settled

    @property
    def best_epoch(self) -> int:
        """Return the last epoch that made progress, or 0."""
        best = 0
        for epoch, deviance in enumerate(self.curve):
            best = epoch if deviance < self.curve[best] - PROGRESS else best
        return best

    @property
    def searching(self) -> bool:
        """Tell whether the held-out deviance may still fall."""
        last = min(self.options.epochs, self.best_epoch + self.options.patience)
        return 0 < len(self.curve) <= last

    @property
    def total(self) -> int:
        """Return the number of all epochs, or the most that there can be while searching."""
        if self.searching:
            return self.options.epochs + math.ceil(self.options.epochs / 3)
        settling = math.ceil(self.best_epoch / 3) if self.tail else self.options.epochs
        return self.done - self.settled + settling

    def step(self) -> None:
        """Run one more epoch. Those after the search start from its best, with a falling step."""
        trainer = self.trainer
        if self.searching:
            self.point, objective = trainer.epoch(self.head, self.done, (1.0, 1.0))
            self.curve.append(self._heldout())
            self.best = self.point if self.best_epoch == self.done else self.best
            if not self.searching:
                self.point = self.best
                trainer.load(self.best)
        else:
            left = self.total - self.done
            pace = left / (left + self.settled), (left - 1) / (left + self.settled)
            _, objective = trainer.epoch(self.whole, self.done, pace)
            self.point, self.settled = trainer.values(), self.settled + 1
        self.objective = float(objective)

    @contextmanager
    def at_point(self) -> Iterator[Trainer]:
        """Lend the trainer with `point` in place of the optimiser's own parameters."""
        own = self.trainer.values()
        self.trainer.load(self.point)
        try:
            yield self.trainer
        finally:
            self.trainer.load(own)

    def _heldout(self) -> float:
        with self.at_point() as trainer:
            deviance = trainer.deviance(self.tail) / self.heldout
        return deviance if math.isfinite(deviance) else math.inf

    def state_dict(self) -> dict[str, Tensor]:
        """Return a copy of all that a checkpoint needs, between two epochs."""
        trainer = self.trainer
        groups = {"now": trainer.values(), "point": self.point, "best": self.best}
        moments = trainer.optimiser.state_dict()["state"]
        groups |= {str(number): own for number, own in moments.items()}
        state = {f"{g}.{name}": x.clone() for g, own in groups.items() for name, x in own.items()}
        progress = torch.tensor([self.settled, *self.curve], dtype=torch.float64, device="cpu")
        return state | {"progress": progress, "reached": trainer.reached.clone()}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """Go on from what `state_dict` returned."""
        trainer, groups = self.trainer, dict[str, dict[str, Tensor]]()
        settled, *self.curve = state.pop("progress").tolist()
        self.settled, trainer.reached = int(settled), state.pop("reached").to(trainer.reached)
        for key, value in state.items():
            group, _, name = key.partition(".")
            groups.setdefault(group, {})[name] = value
        trainer.load(groups.pop("now"))
        self.point, self.best = groups.pop("point"), groups.pop("best")
        moments = {int(number): own for number, own in groups.items()}
        trainer.optimiser.load_state_dict(trainer.optimiser.state_dict() | {"state": moments})

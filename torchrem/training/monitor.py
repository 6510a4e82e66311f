"""Show callbacks how a run of training stands."""

from functools import cached_property

from torchrem.data.events import EventData
from torchrem.evaluation.prediction.scores import Scorer
from torchrem.inference.run import Snapshot
from torchrem.specification import BoundModel
from torchrem.training.schedule import Schedule


class TrainingView:
    """Evaluate the training so far, but only when a callback looks."""

    def __init__(self, bound: BoundModel, schedule: Schedule, tail: EventData | None) -> None:
        self.bound, self.schedule, self.tail = bound, schedule, tail

    @cached_property
    def _scorer(self) -> Scorer:
        assert self.tail is not None
        limit = self.bound.specification.max_memory_gb
        return Scorer(self.bound.networks, self.tail, limit, keep=True)

    def look(self) -> Snapshot:
        """Return a snapshot. Its deviances are per event; held-out ones end with the search."""
        schedule = self.schedule
        with schedule.at_point() as trainer:
            population, beta = trainer.publish()
            head, tail = trainer.deviance(schedule.head), trainer.deviance(schedule.tail)
        health = {
            "train_deviance": head / (trainer.events - schedule.heldout),
            "elbo": schedule.objective,
        }
        if schedule.tail and not schedule.settled:
            health["heldout_deviance"] = tail / schedule.heldout
            # Ranks need the whole risk set, which controls are there to avoid.
            if self.bound.specification.controls is None:
                health["heldout_recall_at_5"] = float(self._scorer.scores(beta).hits(5).mean())
        sites = {name: value.cpu()[None] for name, value in population.items()}
        return Snapshot(head + tail, beta.cpu(), sites, health)

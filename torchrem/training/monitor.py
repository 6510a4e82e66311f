"""Show callbacks how a run of training stands."""

from torch import Tensor

from torchrem.evaluation.prediction.scores import Scorer
from torchrem.inference.run import Snapshot
from torchrem.specification import BoundModel
from torchrem.training.schedule import Schedule


class TrainingView:
    """Evaluate the training so far, but only when a callback looks."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self._scorer: Scorer | None = None

    def _recall(self, bound: BoundModel, beta: Tensor) -> float:
        """Rank the tail. Its features are kept for the next time, unless they are a memory's."""
        (tail,), limit = self.schedule.tail, bound.specification.max_memory_gb
        if tail.ordered or self._scorer is None:
            self._scorer = Scorer(bound.networks, tail.data, limit, keep=not tail.ordered)
        return float(self._scorer.scores(beta).hits(5).mean())

    def look(self) -> Snapshot:
        """Return a snapshot. Its deviances are per event; held-out ones end with the search."""
        schedule = self.schedule
        with schedule.at_point() as trainer:
            bound, population = trainer.module.published(), trainer.module.sites()
            beta = population.pop("beta")
            head, tail = trainer.deviance(schedule.head), trainer.deviance(schedule.tail)
        health = {
            "train_deviance": head / (trainer.events - schedule.heldout),
            "elbo": schedule.objective,
        }
        if schedule.tail and not schedule.settled:
            health["heldout_deviance"] = tail / schedule.heldout
            # Ranks need the whole risk set, which controls are there to avoid.
            if bound.specification.controls is None:
                health["heldout_recall_at_5"] = self._recall(bound, beta)
        sites = {name: value.cpu()[None] for name, value in population.items()}
        return Snapshot(head + tail, beta.cpu(), sites, health)

"""Provide the baseline that ranks each pair by its number of events so far."""

import torch
from torch import Tensor

from torchrem.core.factor import Factor, Likelihood
from torchrem.core.observations import Categorical
from torchrem.data.events import EventData
from torchrem.evaluation.prediction.scores import EventScores, Scorer
from torchrem.history.history import History
from torchrem.statistics.base import Statistic
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import on_host


class _Count(Statistic):
    changes = "AB"

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        if "receiver" not in self.roles:
            return history.count(step, sender)
        kind = history.data.types[history.kind] if history.data.typed else None
        return history.count(step, sender, receiver, kind)

    def forward(self, features: Tensor) -> Tensor:
        return features.log1p()


def frequency_scores(
    data: EventData, likelihood: Likelihood, max_memory_gb: float = 8.0
) -> EventScores:
    """Score among the candidates that `likelihood` ranks. Only the ranks mean anything."""
    count = _Count()
    count.roles = likelihood.rivals.roles
    ranking = Factor(likelihood.name, likelihood.rivals, Categorical())
    with on_host():
        network = IntensityNetwork([count], ranking, data)
        beta = torch.ones(len(data), 1, dtype=torch.float64)
        return Scorer([network], data, max_memory_gb).scores(beta)

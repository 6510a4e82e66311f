"""Learn a vector for each actor."""

import torch
from torch import Tensor, nn

from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.statistics.fixed.lengths import size_within
from torchrem.statistics.learned.base import Learned, Vocabulary
from torchrem.statistics.registry import register


@register("latent")
class Latent(Learned):
    """Learn `size` numbers for each actor as a sender, u, and as a receiver, v. Give u_i · v_j.

    A label is one actor in all sequences, unless `shared` is false. An actor who was never seen
    has zeros. For undirected events the product is averaged over both orders.

    Examples:
        >>> Model([Latent(size=2)]).terms(three)
        ['intercept', 'latent(size=2)']

    References:
        Hoff 2005, Journal of the American Statistical Association 100.
    """

    changes = ""

    def __init__(self, size: int = 2, shared: bool = True) -> None:
        super().__init__()
        if not isinstance(shared, bool):
            raise ModelError(f"shared must be true or false, not {shared!r}.")
        self.size, self.shared = size_within("size", size, 256), shared

    def survey(self, data: EventData) -> Vocabulary:
        actors = [list(key) for key in sorted(set(self._keys(data)))]
        return {"levels": [actors, data.directed]}

    def build(self) -> dict[str, nn.Module]:
        actors = self.vocabulary["levels"][0]
        self.number = {tuple(key): index for index, key in enumerate(actors, 1)}
        tables: dict[str, nn.Module] = {}
        for role in ("sender", "receiver"):
            tables[role] = table = nn.Embedding(1 + len(actors), self.size, padding_idx=0)
            table.weight.data *= 0.1
        return tables

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        number = history.memo(
            ("latent", self.layers),
            lambda: torch.tensor([self.number.get(key, 0) for key in self._keys(history.data)]),
        )
        return torch.stack([number[sender], number[receiver]], 1)

    def forward(self, features: Tensor) -> Tensor:
        i, j = features.long().unbind(1)
        u, v = self.layers["sender"], self.layers["receiver"]
        directed = self.vocabulary["levels"][1]
        return (u(i) * v(j) if directed else (u(i) * v(j) + u(j) * v(i)) / 2).sum(1)

    def _keys(self, data: EventData) -> list[tuple[str, ...]]:
        return [(a,) if self.shared else (s.label, a) for s in data for a in s.actors]

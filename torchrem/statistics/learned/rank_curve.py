"""Learn a weight for each recency rank."""

import torch
from torch import Tensor, nn

from torchrem.errors import choose
from torchrem.history.history import History
from torchrem.statistics.fixed.lengths import size_within
from torchrem.statistics.fixed.recency import partner_rank
from torchrem.statistics.learned.base import Learned, Weights
from torchrem.statistics.registry import register


@register("rank_curve")
class RankCurve(Learned):
    """Learn a curve to replace the 1 / rank of `recency`. Ranks from `ranks` on share one weight.

    Examples:
        >>> Model([RankCurve("send", ranks=4)]).terms(three)
        ['intercept', 'rank_curve(send,ranks=4)']
    """

    needs_direction = True

    def __init__(self, direction: str, ranks: int = 8) -> None:
        super().__init__()
        self.send = choose("direction", direction, ["send", "receive"]) == "send"
        self.ranks = size_within("ranks", ranks, 1000, least=2)
        self.changes = "A*" if self.send else "B*"

    def build(self) -> dict[str, nn.Module]:
        return {"curve": Weights(1 / torch.arange(1, self.ranks + 1, dtype=torch.float64))}

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        return partner_rank(history, step, sender, receiver, self.send).clamp(max=self.ranks)

    def forward(self, features: Tensor) -> Tensor:
        return nn.functional.pad(self.layers["curve"](), (1, 0))[features[:, 0].long()]

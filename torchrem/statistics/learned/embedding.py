"""Embed actors' attributes as vectors, and multiply a sender's with a receiver's."""

import numpy as np
import torch
from torch import Tensor, nn

from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.statistics.fixed.covariates import column_levels
from torchrem.statistics.fixed.lengths import size_within
from torchrem.statistics.learned.base import Learned, Vocabulary, centre_and_sd, standardised
from torchrem.statistics.registry import register


@register("embedding")
class Embedding(Learned):
    """Learn how well two actors match from their attributes: u(x_i) · v(x_j).

    u and v map the named attributes, text or numbers, to `size` dimensions.

    A level that was never seen adds nothing to its actor's vectors. The broadcast actor has a
    vector of its own. For undirected events the product is averaged over both orders.

    Examples:
        >>> Model([Embedding("age", "team", size=2)]).terms(three)
        ['intercept', 'embedding(age,team,size=2)']
    """

    changes = ""

    def __init__(self, *columns: str, size: int = 4) -> None:
        super().__init__()
        if not columns or any(isinstance(column, list) for column in columns):
            raise ModelError("Name the columns of the actors table: embedding(grade, race).")
        self.attributes = list(dict.fromkeys(map(str, columns)))
        self.size = size_within("size", size, 256)

    def survey(self, data: EventData) -> Vocabulary:
        levels, units = [], []
        for name in self.attributes:
            known = column_levels(data, "actors", name, self.label)
            levels.append(None if known is None else list(known))
            if known is None:
                parts = [(s.attributes[name], len(s.actors) - s.broadcast) for s in data]
                values = np.concatenate([own.value[own.unit < real] for own, real in parts])
                units.append(centre_and_sd(torch.from_numpy(values)))
        return {"levels": [levels, data.directed], "units": units}

    def build(self) -> dict[str, nn.Module]:
        levels, width = self.vocabulary["levels"][0], 4 * self.size
        self.text = [p for p, known in enumerate(levels) if known is not None]
        self.numeric = [p for p, known in enumerate(levels) if known is None]
        tables = [nn.Embedding(1 + len(levels[p]), width, padding_idx=0) for p in self.text]
        for table in tables:
            table.weight.data *= 0.3
        return {
            "text": nn.ModuleList(tables),
            "numbers": nn.Linear(1 + len(self.numeric), width),  # the first says "broadcast"
            "sender": nn.Linear(width, self.size),
            "receiver": nn.Linear(width, self.size),
        }

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        return torch.cat([self.describe(history, step, who) for who in (sender, receiver)], 1)

    def describe(self, history: History, step: Tensor, actor: Tensor) -> Tensor:
        """Encode each actor as (rows, attributes + 1).

        The columns hold numbers, or levels counted from 1. The last is 1 for the broadcast actor.
        """
        columns, everyone = [], history.is_broadcast(actor)
        for name, fitted in zip(self.attributes, self.vocabulary["levels"][0], strict=True):
            known = column_levels(history.data, "actors", name, self.label)
            if (known is None) != (fitted is None):
                kind = "numbers" if fitted is None else "text"
                raise ModelError(f"{self.label}: {name!r} held {kind} in the fitted data.")
            value = history.attribute(name, step, actor)
            if known is not None:
                number = {level: index for index, level in enumerate(fitted, 1)}
                value = torch.tensor([number.get(level, 0) for level in known])[value.long()]
            columns.append(value.double() * ~everyone)
        return torch.stack([*columns, everyone.double()], 1)

    def vectors(self, described: Tensor) -> tuple[Tensor, Tensor]:
        """Return each described actor's vectors (rows, size) as a sender and as a receiver."""
        everyone = described[:, -1:]
        numbers = standardised(described[:, self.numeric], self.vocabulary["units"])
        hidden = self.layers["numbers"](torch.cat([everyone, numbers * (1 - everyone)], 1))
        for p, table in zip(self.text, self.layers["text"].children(), strict=True):
            hidden = hidden + table(described[:, p].long())
        hidden = hidden.tanh()
        return self.layers["sender"](hidden), self.layers["receiver"](hidden)

    def forward(self, features: Tensor) -> Tensor:
        (u_i, v_i), (u_j, v_j) = map(self.vectors, features.chunk(2, 1))
        directed = self.vocabulary["levels"][1]
        return (u_i * v_j if directed else (u_i * v_j + u_j * v_i) / 2).sum(1)

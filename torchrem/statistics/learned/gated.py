"""Learn a memory with a gated recurrent unit, from the events and their marks."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchrem.data.events import EventData
from torchrem.data.sequences import Mark
from torchrem.errors import ModelError, choose
from torchrem.history.roster import require_mark
from torchrem.history.updates import SeenEvent, Updates
from torchrem.statistics.composite import MAX_COLUMNS
from torchrem.statistics.fixed.lengths import size_within
from torchrem.statistics.fixed.marks import require_alike
from torchrem.statistics.fixed.memory import time_scales
from torchrem.statistics.learned.base import Learned, Vocabulary, silent
from torchrem.statistics.learned.memory import Memory
from torchrem.statistics.registry import register
from torchrem.tensors import constants


@register("memory")
class GatedMemory(Learned, Memory):
    """Keep `size` numbers for each actor, updated by a GRU. A small network joins two actors'.

    An update sees the other actor's state, who sent the event, its type, the time since the
    actor's previous one, and the `marks`. With `actor=sender` or `receiver` only that state counts.

    Examples:
        >>> Model([GatedMemory(size=4)]).terms(three)
        ['intercept', 'memory(size=4)']
    """

    def __init__(
        self, size: int = 16, marks: str | Sequence[str] = (), actor: str = "dyad", columns: int = 1
    ) -> None:
        super().__init__()
        self.size, self.outputs = (
            size_within("size", size, 1024),
            size_within("columns", columns, 64),
        )
        names = marks if isinstance(marks, tuple | list) else [str(marks).strip("[]")]
        self.marks = [str(name) for name in names if name != ""]
        choose("actor", actor, ["sender", "receiver", "dyad"])
        self.roles = ("sender", "receiver") if actor == "dyad" else (actor,)
        self.needs_direction = actor != "dyad"

    def survey(self, data: EventData) -> Vocabulary:
        """Note the types and the marks, with a centre and one sd for each mark of numbers."""
        kinds, units = [], []
        for name in self.marks:
            levels, width, model, _ = mark = require_mark(data, name)
            if len(levels or ()) > MAX_COLUMNS:
                raise ModelError(f"{self.label}: {name!r} holds {mark}. Read it with embed=.")
            kinds.append([levels and list(levels), width, model])
            values = np.concatenate([one.marks[name] for one in data])
            centre = values.mean(0, dtype=np.float64) if len(values) else values.sum(0)
            square = np.mean(values.var(0, dtype=np.float64)) if len(values) else 0.0
            units.append([np.atleast_1d(centre).tolist(), float(square) ** 0.5 or 1.0])
        return {"levels": [list(data.types), kinds], "units": [time_scales(data)[0], units]}

    def build(self) -> dict[str, nn.Module]:
        (types, kinds), size = self.vocabulary["levels"], self.size
        widths = [len(levels) + 1 if levels else width or 1 for levels, width, _ in kinds]
        inputs = size + 3 + len(types) + 1 + size * bool(widths)
        return {
            "marks": nn.ModuleList(nn.Linear(width, size, bias=False) for width in widths),
            "cell": nn.GRUCell(inputs, size),
            "hidden": nn.Linear(3 * size, size),
            "output": silent(size, self.outputs),
        }

    def update(self, own: Tensor, other: Tensor, event: SeenEvent) -> Tensor:
        (types, kinds), (wait, units) = self.vocabulary["levels"], self.vocabulary["units"]
        facts = event.sent, (event.elapsed / wait).log1p() / 4, event.weight.asinh()
        inputs = [other, torch.stack(facts, 1), _one_hot(event.type, len(types) + 1).to(own)]
        content, layers = [], self.layers["marks"].children()
        for name, layer, (levels, *_), (centre, sd) in zip(
            self.marks, layers, kinds, units, strict=True
        ):
            if levels:
                content.append(layer(_one_hot(event.marks[name].long(), len(levels) + 1).to(own)))
            else:
                middle = constants(tuple(centre), own.dtype, own.device)
                values = (event.marks[name].view(len(own), -1) - middle) / sd
                content.append(layer(values.asinh()) / len(centre) ** 0.25)
        inputs += [torch.stack(content).sum(0)] if content else []
        return self.layers["cell"](torch.cat(inputs, 1), own)

    def forward(self, sender: Tensor, receiver: Tensor) -> Tensor:  # type: ignore[override]
        hidden = self.layers["hidden"](torch.cat([sender, receiver, sender * receiver], 1))
        return self.layers["output"](hidden.relu() - self.layers["hidden"].bias.relu())  # type: ignore[operator]

    def _recoded(self, updates: Updates, data: EventData) -> Updates:
        """Number the types and the levels as they were in training. A new one comes last."""

        def recoded(codes: Tensor, theirs: Sequence[str], ours: list[str]) -> Tensor:
            if list(theirs) == ours:
                return codes
            places = [ours.index(x) if x in ours else len(ours) for x in theirs or [""]]
            return torch.tensor(places)[codes.long()]

        (types, kinds), event = self.vocabulary["levels"], updates.every.event
        tables = dict(event.marks)
        for name, (levels, width, model) in zip(self.marks, kinds, strict=True):
            mark = require_alike(self, data, name, Mark(levels and tuple(levels), width, model))
            if levels:
                tables[name] = recoded(tables[name], mark.levels or (), levels)
        return updates.seeing(type=recoded(event.type, data.types, types), marks=tables)


def _one_hot(codes: Tensor, size: int) -> Tensor:
    """Turn codes (rows,) into (rows, size). torch's own function reads their range back."""
    return codes[:, None] == torch.arange(size, device=codes.device)

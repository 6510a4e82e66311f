"""Define random effects of actors and of pairs that are looked up in a table, and take no columns.

To a fit the table's entries are parameters. To all that comes after it they are an offset.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchrem import memory
from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.history.roster import Roster, pair_count
from torchrem.statistics.base import Statistic

BITS = 21  # of a key, for each of its sequence, its sender and its receiver
MOST_CODES = (1 << BITS) - 1
ROLES = {"sender": ("sender",), "receiver": ("receiver",)}  # the other kinds have both
BYTES_FOR_A_PAIR = 600  # that a fit takes at the least


@dataclass(frozen=True, eq=False)
class Directory:
    """Give each label of a sequence, and of an actor, a code from 1 up. Unknown labels have 0."""

    sequences: Mapping[str, int]
    actors: Mapping[str, int]

    @classmethod
    def of(cls, data: EventData, earlier: Iterable[str] = ()) -> Directory:
        """Number the data's labels. The `earlier` actors come first, and so keep their codes."""
        actors = dict.fromkeys([*earlier, *sorted({x for one in data for x in one.actors})])
        if max(len(actors), len(data)) > MOST_CODES:
            raise ModelError(f"Random effects take at most {MOST_CODES:,} actors or sequences.")
        return cls(*({x: k for k, x in enumerate(some, 1)} for some in (data.labels, actors)))

    def codes(self, roster: Roster) -> tuple[Tensor, Tensor]:
        """Return the code of each of a roster's sequences, and of each of its actors."""
        sequences = torch.tensor([self.sequences.get(x, 0) for x in roster.data.labels])
        return sequences, torch.tensor([self.actors.get(x, 0) for x in roster.labels])

    def __deepcopy__(self, memo: object) -> Self:
        return self  # It never changes.


class Lookup(Statistic):
    """Add an actor's or a pair's own effect to the log rate. One that was not fitted adds 0.

    The features are the same for every kind: the codes of the sequence, sender and receiver.

    Attributes:
        kind: "sender", "receiver", "member" (either actor), "symmetric" or "pair" (in order).
        shared: whether a label, or a pair of labels, has one effect in all sequences.
        keys: (effects,) sorted. Each packs the codes that its effect depends on.
        values: (effects, draws) the effects. They are 0 until a fit has given them.
        draw_of_sequence: (sequences,) which one draw each sequence takes, if not all of them.
    """

    changes = ""
    _offset = _alone = True
    draw_of_sequence: Tensor | None = None

    def __init__(self, kind: str, shared: bool) -> None:
        super().__init__()
        self.kind, self.shared = kind, shared
        self.roles = ROLES.get(kind, self.roles)
        self.needs_direction = kind in ROLES
        options = ",symmetric=true" * (kind == "symmetric") + ",shared=true" * shared
        name = "dyad" if self.of_pairs else kind
        self.label = self.formula_text = f"{name}(actor,random=true{options})"

    @property
    def of_pairs(self) -> bool:
        """Tell whether the effects are those of pairs, and not of single actors."""
        return self.kind in ("pair", "symmetric")

    def setup(self, data: EventData) -> None:
        self.directory = self._fitted = Directory.of(data)
        self._list_effects(data)

    def _admit(self, data: EventData, actors: bool) -> None:
        if actors:
            self.directory = Directory.of(data, self._fitted.actors)
        if actors and not self.shared:
            self._list_effects(data)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return copy(self)  # Its tables are large, and are replaced but never changed.

    def _list_effects(self, data: EventData) -> None:
        self.keys = self.keys_in(data)
        self.values = torch.zeros(len(self.keys), 1, dtype=torch.float64)

    def keys_in(self, data: EventData) -> Tensor:
        """Return the sorted keys of all that can be at risk in these data, with events or not."""
        roster = Roster(data)
        if self.of_pairs:
            pairs = sum(map(pair_count, data))
            memory.require(
                float(BYTES_FOR_A_PAIR * pairs),
                f"{self.label}, with {pairs:,} pairs",
                "Give risk_set a table of the pairs that can interact, or keep to the effects of "
                "actors, such as sender(actor, random=true).",
            )
            sender, receiver = roster.pairs()
        else:
            acts = roster.sends & ("sender" in self.roles)
            acts |= roster.receives & ("receiver" in self.roles)
            sender = receiver = (acts & ~roster.is_broadcast).nonzero()[:, 0]
        return self._keys(self._codes(roster, sender, receiver)).unique()

    def _codes(self, roster: Roster, sender: Tensor, receiver: Tensor) -> Tensor:
        sequences, actors = roster.memo(self.directory, lambda: self.directory.codes(roster))
        if self.draw_of_sequence is not None:
            sequences = sequences + (self.draw_of_sequence << BITS)
        i, j = actors.index_select(0, sender), actors.index_select(0, receiver)
        if not roster.data.directed:
            i, j = i.minimum(j), i.maximum(j)
        return torch.stack([sequences[roster.sequence].index_select(0, sender), i, j], 1)

    def _keys(self, codes: Tensor) -> Tensor:
        """Return the keys of the effects that apply to each row: (rows, 3) -> (rows, 1 or 2)."""
        sequence, i, j = codes.T
        parts = {"sender": [i], "receiver": [j], "member": [i, j]}.get(self.kind)
        if parts is None:
            i, j = (i.minimum(j), i.maximum(j)) if self.kind == "symmetric" else (i, j)
            parts = [i << BITS | j]
        owner = (sequence & MOST_CODES) * (not self.shared)
        return torch.stack(parts, 1) | owner[:, None] << 2 * BITS

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        return self._codes(history.roster, sender, receiver).double()

    def forward(self, features: Tensor) -> Tensor:
        return features[:, :0]

    def places(self, features: Tensor) -> Tensor:
        """Return the places among `keys` of each row's effects, or -1: (rows, 1 or 2)."""
        keys = self._keys(features.cpu().long())
        place = torch.searchsorted(self.keys, keys).clamp_(max=len(self.keys) - 1)
        return place.where(self.keys[place] == keys, -1)

    def log_rate(self, features: Tensor) -> Tensor:
        """Return what the effects add to the log rate: (rows,), or (rows, draws) for several."""
        place = self.places(features)
        if self.draw_of_sequence is None:
            values = self.values[place]
        else:
            values = self.values[place, features[:, :1].long() >> BITS][..., None]
        return (values * (place >= 0)[..., None]).sum(1).squeeze(1).to(features)

    def owners(self, keys: Tensor | None = None) -> dict[str, np.ndarray]:
        """Label each effect by its `sequence`, and its `actor` or its `sender` and `receiver`."""
        keys = self.keys if keys is None else keys
        sequences, actors = (
            np.array([None, *labels], dtype=object)
            for labels in (self.directory.sequences, self.directory.actors)
        )
        sequence, i, j = ((keys >> shift & MOST_CODES).numpy() for shift in (2 * BITS, BITS, 0))
        who = {"sender": actors[i], "receiver": actors[j]}
        return {"sequence": sequences[sequence]} | (who if self.of_pairs else {"actor": actors[j]})


def lookups_in(statistics: Sequence[Statistic]) -> list[Lookup]:
    """Return those of the statistics that are lookups."""
    return [one for one in statistics if isinstance(one, Lookup)]

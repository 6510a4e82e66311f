"""Encode each actor's latest events with a recurrent network."""

import math

import torch
from torch import Tensor, nn

from torchrem.data.events import EventData
from torchrem.errors import choose
from torchrem.history.history import History
from torchrem.statistics.cases import actor_steps
from torchrem.statistics.fixed.lengths import size_within
from torchrem.statistics.learned.ago import BINS, age_bin
from torchrem.statistics.learned.base import Learned, Vocabulary, silent
from torchrem.statistics.registry import register
from torchrem.tensors import HOST

# An event is a token: 0 for none, or else 1 + (part × 2 + same partner as before) × BINS + age.
PARTS = 3  # received, sent to one actor, sent to all
BITS = 6
PACKED = 4  # tokens in one feature, which float32 then holds exactly


@register("recurrent")
class Recurrent(Learned):
    """Read each actor's last `length` events with a GRU. A small network joins the two states.

    Of each event it sees the actor's part in it, whether the partner was the one before, and how
    many events ago it was. It sees no labels, so it suits actors who were never seen.

    Examples:
        >>> Model([Recurrent("dyad", length=2)]).terms(three)
        ['intercept', 'recurrent(dyad,length=2)']
    """

    def __init__(
        self, actor: str = "dyad", length: int = 4, hidden: int = 8, columns: int = 1
    ) -> None:
        super().__init__()
        choose("actor", actor, ["sender", "receiver", "dyad"])
        self.roles = ("sender", "receiver") if actor == "dyad" else (actor,)
        self.needs_direction = actor != "dyad"
        self.length = size_within("length", length, 64)
        self.hidden = size_within("hidden", hidden, 256)
        self.outputs = size_within("columns", columns, 64)

    def survey(self, data: EventData) -> Vocabulary:
        return {"levels": [data.directed]}

    def build(self) -> dict[str, nn.Module]:
        token = torch.arange(2 * PARTS * BINS)
        part, same, age = token // (2 * BINS), token // BINS % 2, token % BINS
        meaning = [*(part == one for one in range(PARTS)), same, 1 - age / BINS, age == 0]
        meanings = torch.stack([column.double() for column in meaning], 1)
        self.register_buffer("meanings", nn.functional.pad(meanings, (0, 0, 1, 0)), False)
        width, sides = 2 * self.hidden, len(self.roles) if self.vocabulary["levels"][0] else 1
        return {
            "cell": nn.GRUCell(len(meaning), self.hidden),
            "sides": nn.ModuleList(nn.Linear(self.hidden, width) for _ in range(sides)),
            "output": silent(width, self.outputs),
        }

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        actors = {"sender": sender, "receiver": receiver}
        return torch.cat([self._recent(history, step, actors[role]) for role in self.roles], 1)

    def _recent(self, history: History, step: Tensor, actor: Tensor) -> Tensor:
        """Return the actor's tokens, the latest first, packed into (rows, numbers)."""
        words = math.ceil(self.length / PACKED)
        if not len(history.events):
            return step.new_zeros(len(step), words)
        number, example = actor_steps(history, step, actor)
        step, actor, events = step[example], actor[example, None], history.events
        index = history.index("actor")
        low, high = index.span(actor[:, 0], history.steps.seen[step])
        entry = high[:, None] - 1 - torch.arange(self.length + 1)
        event, real = index.event[entry.clamp(min=0)], entry >= low[:, None]
        partner = real * (events.sender[event] + events.receiver[event] - actor)
        sent = (events.sender[event] == actor) | (not history.data.directed)
        part = sent * (1 + history.roster.is_broadcast[partner].long())
        same = (partner[:, :-1] == partner[:, 1:]) & real[:, 1:]
        age = age_bin(history, step.repeat_interleave(self.length), event[:, :-1].flatten())
        token = real[:, :-1] * (1 + (part[:, :-1] * 2 + same) * BINS + age.view_as(same))
        token = nn.functional.pad(token, (0, words * PACKED - self.length))
        return (token.view(-1, words, PACKED) << BITS * torch.arange(PACKED)).sum(2)[number]

    def forward(self, features: Tensor) -> Tensor:
        packed = torch.cat(features.long().chunk(len(self.roles), 1))
        packed = nn.functional.pad(packed, (0, 0, 1, 0))  # The first history is empty.
        number = torch.arange(len(packed), device=packed.device)
        if packed.device == HOST:  # Few are distinct, but a GPU would have to stop to count them.
            number = torch.zeros_like(number)
            for word in packed.unbind(1):
                keys, number = ((number << BITS * PACKED) + word).unique(return_inverse=True)
            packed = packed.new_zeros(len(keys), packed.shape[1]).index_copy_(0, number, packed)
        state = self._encode(packed)
        sides = [side(state) for side in self.layers["sides"].children()]
        joined = features.new_zeros(())
        for side, own in zip(sides * 2, number[1:].view(len(self.roles), -1), strict=False):
            joined = joined + side.index_select(0, nn.functional.pad(own, (1, 0)))
        columns = self.layers["output"](joined.relu())
        return columns[1:] - columns[:1]

    def _encode(self, packed: Tensor) -> Tensor:
        """Read tokens (histories, numbers) into (histories, hidden), from the oldest event on."""
        meanings = self.get_buffer("meanings")
        state = meanings.new_zeros(len(packed), self.hidden)
        for back in reversed(range(self.length)):
            token = (packed[:, back // PACKED] >> BITS * (back % PACKED)) & (2**BITS - 1)
            state = self.layers["cell"](meanings[token], state)
            state = torch.where(token[:, None] > 0, state, 0.0)
        return state

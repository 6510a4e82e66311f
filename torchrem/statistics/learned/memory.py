"""Define statistics that keep a state for each actor, which the events update."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from torchrem.data.events import EventData
from torchrem.errors import ModelError, whole_number
from torchrem.history.history import History
from torchrem.history.updates import SeenEvent, Updates
from torchrem.statistics.base import Statistic, is_learned
from torchrem.tensors import scaled, sum_by


class Memory(Statistic):
    """Keep a vector for each actor. Define `update` and `forward`, and torchrem does the rest.

    Every state is 0 at the start of its sequence. The events of a time stamp are scored first, and
    then update their senders and receivers from the states before it. An actor who has several
    events at once gets the mean of their updates. Training backpropagates through a stretch of
    events, and carries the states on to the next one without their gradient.

    Args:
        size: the length of a state.

    Examples:
        >>> class Heard(Memory):
        ...     def update(self, own, other, event):
        ...         return own / 2 + (1 - event.sent[:, None])
        ...     def forward(self, sender, receiver):
        ...         return receiver
        >>> values(Heard(size=1))
        {'ab': 0.5, 'ac': 1.5, 'bc': 1.5, 'cb': 0.5}
    """

    changes = "A* *A B* *B"
    _live: Tensor | None = None  # in training, the states that the features are indices into
    _symmetric = False

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = whole_number("size", size)

    def update(self, own: Tensor, other: Tensor, event: SeenEvent) -> Tensor:
        """Return an actor's new state. `own`, `other` and the result are (rows, size).

        Args:
            own: the actor's state. Each event has a row for each of its two actors.
            other: the state of the event's other actor.
            event: has `sent`, `elapsed`, `type`, `weight` and `marks`; see docs/extending.md.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update().")

    def forward(self, sender: Tensor, receiver: Tensor) -> Tensor:  # type: ignore[override]
        """Turn the candidates' states, (rows, size) each, into (rows,) or (rows, columns).

        Args:
            sender: the state of each candidate's sender.
            receiver: that of its receiver.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward().")

    def features(self, history: History, step: Tensor, sender: Tensor, receiver: Tensor) -> Tensor:
        self._symmetric = not history.data.directed
        pair = {"sender": sender, "receiver": receiver}
        features = torch.zeros(len(step), 2, self.size, dtype=torch.float64)
        for side, actor in ((k, pair[role]) for k, role in enumerate(pair) if role in self.roles):
            if history.stretch is not None and is_learned(self):
                features[:, side, 0] = history.stretch.place(history, step, actor)
            elif history.running is not None:
                make = partial(_RunningStates, self, history)
                features[:, side] = history.running.table(self, history.steps.seen, make).state[
                    actor
                ]
            else:
                name = self, *(weight._version for weight in self.parameters())
                updates, states = history.of_events(name, partial(_all_states, self, history))
                features[:, side] = states[updates.place(history, step, actor)]
        return features.flatten(1)

    def _columns(self, features: Tensor) -> Tensor:
        sender, receiver = features.chunk(2, 1)
        if (live := self._live) is not None:
            sender, receiver = (
                live.index_select(0, x[:, 0].long()) if role in self.roles else x
                for role, x in (("sender", sender), ("receiver", receiver))
            )
        if self._symmetric:  # An undirected pair has its actors in no order.
            return (self(sender, receiver) + self(receiver, sender)) / 2
        return self(sender, receiver)

    def _recoded(self, updates: Updates, data: EventData) -> Updates:
        return updates


def trained_memories(module: nn.Module) -> list[Memory]:
    """Return the memories in a module whose weights are still to be trained."""
    return [one for one in module.modules() if isinstance(one, Memory) and is_learned(one)]


def advanced(
    memory: Memory, updates: Updates, state: Tensor, data: EventData
) -> tuple[Tensor, Tensor]:
    """Make the updates from `state` (actors, size). Return all states, and each actor's last.

    The first result has the given states and then the updates, as `Updates.place` counts them.
    """
    states, state = [state], state.clone()
    for wave in memory._recoded(updates, data).waves(state):
        own, other = state.index_select(0, wave.own), state.index_select(0, wave.other)
        new = memory.update(own, other, wave.event)
        if not isinstance(new, Tensor) or new.shape != own.shape:
            found = tuple(new.shape) if isinstance(new, Tensor) else type(new).__name__
            raise ModelError(
                f"{memory.label}: update() must return {tuple(own.shape)}, not {found}."
            )
        if len(wave.target) < len(new):
            new = scaled(sum_by(new, wave.update, len(wave.target)), 1 / wave.rows)
        states.append(new := new.to(state.dtype))
        state.index_copy_(0, wave.target, new)
    return torch.cat(states), state


@contextmanager
def reading_from(states: Mapping[Memory, Tensor]) -> Iterator[None]:
    """Let each memory look its states up in a table, through which gradients pass."""
    try:
        for memory, table in states.items():
            memory._live = table
        yield
    finally:
        for memory in states:
            memory._live = None


def all_updates(history: History) -> Updates:
    """Return the updates by all the history's events."""
    actors = torch.arange(history.roster.n_actors)
    never = torch.full((len(actors),), -torch.inf, dtype=torch.float64)
    return Updates.of(history, torch.arange(len(history.events)), actors, never)


def from_the_start(memory: Memory, updates: Updates, data: EventData) -> Tensor:
    """Return all states, if all the actors start at 0."""
    zeros = torch.zeros(len(updates.actors), memory.size, dtype=torch.float64)
    return advanced(memory, updates, zeros, data)[0]


@torch.no_grad()
def _all_states(memory: Memory, history: History) -> tuple[Updates, Tensor]:
    updates = history.of_events("updates", partial(all_updates, history))
    return updates, from_the_start(memory, updates, history.data)


class _RunningStates:
    """Keep each actor's present `state` in a simulation."""

    def __init__(self, memory: Memory, history: History) -> None:
        self._memory, self._history = memory, history
        self.state = torch.zeros(history.roster.n_actors, memory.size, dtype=torch.float64)
        self._latest = torch.full_like(self.state[:, 0], -torch.inf)

    @torch.no_grad()
    def add(self, event: Tensor) -> None:
        history, events = self._history, self._history.events
        involved = torch.cat([events.sender[event], events.receiver[event]])
        updates = Updates.of(history, event, actors := involved.unique(), self._latest[actors])
        self.state[actors] = advanced(self._memory, updates, self.state[actors], history.data)[1]
        self._latest.scatter_reduce_(0, involved, events.time[event].repeat(2), "amax")

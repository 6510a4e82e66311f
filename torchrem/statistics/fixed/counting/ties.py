"""List each actor's partners, in the events or in a pair covariate."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrem.history.history import History
from torchrem.tensors import factorize, offsets, ranges, true_indices


@dataclass(frozen=True)
class Ties:
    """Hold every (actor, partner) that is ever tied, in order of actor and partner.

    Attributes:
        first: (actors + 1,) where each actor's ties start.
        code, since: (ties,) actor · actors + partner, and the index of the tie's first event.
    """

    first: Tensor
    code: Tensor
    since: Tensor


def shared_partners(
    history: History, mine: Ties, theirs: Ties, step: Tensor, sender: Tensor, receiver: Tensor
) -> tuple[Tensor, Tensor]:
    """Return (which row, h) for every h who is among the ties of both actors by the row's step."""
    n = history.roster.n_actors
    number, example = factorize(sender * n + receiver)
    i, j = sender[example], receiver[example]
    # Walk the shorter list of partners, and look each up in the longer.
    fewer = mine.first.diff()[i] <= theirs.first.diff()[j]
    found = []
    for chosen, short, a, long, b in ((fewer, mine, i, theirs, j), (~fewer, theirs, j, mine, i)):
        pairs = chosen.nonzero()[:, 0]
        which, tie = ranges(short.first[a[pairs]], short.first[a[pairs] + 1])
        pair, third = pairs[which], short.code[tie] % n
        wanted = b[pair] * n + third
        other = torch.searchsorted(long.code, wanted).clamp(max=len(long.code) - 1)
        both = (long.code[other] == wanted).nonzero()[:, 0]
        since = short.since[tie[both]].maximum(long.since[other[both]]) + 1  # a covariate's are 0
        found.append(torch.stack([pair[both], third[both], since]))
    paths, stride = torch.cat(found, 1), len(history.events) + 1
    code, order = (paths[0] * stride + paths[2]).sort(stable=True)
    low = torch.searchsorted(code, number * stride)
    high = torch.searchsorted(code, number * stride + history.steps.seen[step], right=True)
    row, path = ranges(low, high)
    return row, paths[1, order][path]


def ties_of(history: History, by: str, on: str | None = None) -> Ties:
    """Return the ties that actors have as "sender", as "receiver", or as either ("actor").

    They are those of the events, or with `on` the pairs whose covariate is ever other than 0.
    """

    def find() -> Ties:
        if on is None:
            return _of_events(history, by, torch.arange(len(history.events)))
        sender, receiver = history.roster.ends(history.roster.covariate("dyads", on).used())
        return _ties(history, by, sender, receiver, torch.full_like(sender, -1))

    if on is not None:
        return history.roster.memo(("ties", by, on), find)
    if history.running is None:
        return history.of_events(("ties", by), find)
    table = history.running.table(("ties", by), history.steps.seen, lambda: _Growing(history, by))
    return table.ties


def _of_events(history: History, by: str, event: Tensor) -> Ties:
    return _ties(history, by, history.events.sender[event], history.events.receiver[event], event)


def _codes(history: History, by: str, sender: Tensor, receiver: Tensor) -> list[Tensor]:
    n = history.roster.n_actors
    codes = [sender * n + receiver, receiver * n + sender]
    return [codes[by == "receiver"]] if by != "actor" and history.data.directed else codes


def _ties(history: History, by: str, sender: Tensor, receiver: Tensor, event: Tensor) -> Ties:
    codes, n = _codes(history, by, sender, receiver), history.roster.n_actors
    code, tie = torch.cat(codes).unique(return_inverse=True)
    since = torch.zeros_like(code)
    since.scatter_reduce_(0, tie, event.repeat(len(codes)), "amin", include_self=False)
    return Ties(offsets(torch.bincount(code // n, minlength=n)), code, since)


class _Growing:
    """Keep a simulation's `ties` up to date as its events are added."""

    def __init__(self, history: History, by: str) -> None:
        self._history, self._by = history, by
        self.ties = _of_events(history, by, torch.arange(0))

    def add(self, event: Tensor) -> None:
        history, old = self._history, self.ties
        if len(old.code):
            ends = history.events.sender[event], history.events.receiver[event]
            code = _codes(history, self._by, *ends)[0]
            place = torch.searchsorted(old.code, code).clamp_(max=len(old.code) - 1)
            event = event[true_indices(old.code[place] != code)]
        if len(event):
            new = _of_events(history, self._by, event)
            at = torch.searchsorted(old.code, new.code).numpy()
            code, since = (
                torch.from_numpy(np.insert(known.numpy(), at, more.numpy()))
                for known, more in ((old.code, new.code), (old.since, new.since))
            )
            self.ties = Ties(old.first + new.first, code, since)

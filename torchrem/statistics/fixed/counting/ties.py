"""Each actor's partners, in the events or in a pair covariate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrem.statistics.history import History
from torchrem.tensors import offsets


@dataclass(frozen=True)
class Ties:
    """Every (actor, partner) that is ever tied, in order of actor and partner.

    Attributes:
        first: (actors + 1,) where each actor's ties start.
        code, since: (ties,) actor · actors + partner, and the index of the tie's first event.
    """

    first: Tensor
    code: Tensor
    since: Tensor


def ties_of(history: History, by: str, on: str | None = None) -> Ties:
    """The ties that actors have as "sender", as "receiver", or as either ("actor").

    They are those of the events, or with `on` the pairs whose covariate is ever other than 0.
    """

    def find() -> Ties:
        events, n = history.events, history.roster.n_actors
        sender, receiver, event = events.sender, events.receiver, torch.arange(len(events))
        if on is not None:
            sender, receiver = history.roster.ends(history.roster.covariate("dyads", on).used())
            event = torch.full_like(sender, -1)
        codes = [sender * n + receiver, receiver * n + sender]
        if by != "actor" and history.data.directed:
            codes = [codes[by == "receiver"]]
        code, tie = torch.cat(codes).unique(return_inverse=True)
        since = torch.full_like(code, len(events))
        since.scatter_reduce_(0, tie, event.repeat(len(codes)), "amin")
        return Ties(offsets(torch.bincount(code // n, minlength=n)), code, since)

    return history.memo(("ties", by, on), find)

"""Draw actors in favour of those who had an event lately, as they are likely to have the next."""

import torch
from torch import Tensor

from torchrem.core.batch import Candidates, Listing, Strata
from torchrem.core.risk_sets import Senders
from torchrem.design.controls.proposal import Proposal
from torchrem.history.history import History
from torchrem.tensors import factorize, true_indices

ANYONE = 0.3  # the share of draws that are even
EVEN_LAGS = 8.0  # up to about this lag, all are drawn about equally often
SURVEYED = 256  # draws that stand for a stratum's senders in a score
GOLDEN = 0.6180339887498949  # Its multiples fill [0, 1) evenly.


class RecentProposal(Proposal):
    """Draw an actor evenly, or else the end of a past event, at a lag that is even in its log.

    An end stands for its actor only if it is their latest, and otherwise for nobody, which is -1.
    So an actor's chance follows from one look-up.
    """

    def __init__(self, history: History, roles: tuple[str, ...]) -> None:
        super().__init__(history)
        self.of_senders = "receiver" not in roles
        if self.of_senders:
            self.listed, self.senders = False, history.roster.senders()
            self.first_sender = torch.searchsorted(self.senders, history.roster.first_actor)

    def draw(
        self, step: Tensor, sender: Tensor | None, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        if self.of_senders:
            return (self._actor(step, self.senders, self.first_sender, generator),) * 2
        return super().draw(step, sender, generator)

    def chance(self, step: Tensor, sender: Tensor, receiver: Tensor, given: bool) -> Tensor:
        if self.of_senders:
            return self._chance(step, sender, self.first_sender)
        return super().chance(step, sender, receiver, given)

    def survey(self, strata: Strata) -> tuple[Candidates, Listing]:
        """List some of each stratum's senders, with weights that make their total unbiased.

        The draws are evenly spaced, so the latest senders are always among them.
        """
        history, actors = self.history, self.history.roster.n_actors
        place = torch.arange(SURVEYED)
        stratum = torch.arange(len(strata)).repeat_interleave(SURVEYED)
        point = (place + (strata.step.double()[:, None] * GOLDEN).frac()).flatten() / SURVEYED
        sender = self._at(strata.step[stratum], self.senders, self.first_sender, point)
        some = true_indices(torch.isin(sender, self.senders))
        number, example = factorize(stratum[some] * actors + sender[some])
        stratum, sender = stratum[some[example]], sender[some[example]]
        members = Candidates(strata.step[stratum], sender, sender)
        weight = torch.bincount(number) / (SURVEYED * self.chance(*members[:3], False))
        here = true_indices(Senders().contains(history, members))
        return Senders().listing(history, strata, (stratum[here], members.at(here)), weight[here])

    def _ends_seen(self, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the place of each step's last end, the log range of lags, and the even share."""
        seen = self.history.steps.seen[step]
        ends = 2 * (seen - self.history.first_event[self.history.steps.sequence[step]]).double()
        return (
            2 * seen + 1,
            (ends / EVEN_LAGS).log1p(),
            torch.ones_like(ends).masked_fill_(ends > 0, ANYONE),
        )

    def _latest_end(self, step: Tensor, actor: Tensor) -> Tensor:
        """Return the place of each actor's latest end in the flat `ends`, below 2 if none."""
        event = self.history.latest(step, "actor", actor) + 1
        return 2 * event + (self.ends[event, 1] == actor)

    def _actor(
        self, step: Tensor, actors: Tensor, first: Tensor, generator: torch.Generator
    ) -> Tensor:
        point = torch.rand(len(step), generator=generator, dtype=torch.float64)
        return self._at(step, actors, first, point)

    def _at(self, step: Tensor, actors: Tensor, first: Tensor, point: Tensor) -> Tensor:
        """Return the actor at each point of [0, 1)."""
        sequence, (last, reach, even) = self.history.steps.sequence[step], self._ends_seen(step)
        anyone = first[sequence] + (point / even * first.diff()[sequence]).long()
        lag = EVEN_LAGS * ((point - ANYONE).clamp(min=0) / (1 - ANYONE) * reach).expm1()
        end = (last - lag.long()).clamp(min=0)
        recent = self.ends.flatten()[end]
        recent = recent.where(self._latest_end(step, recent) == end, -1)
        return actors[anyone.clamp(max=len(actors) - 1)].where(point < even, recent)

    def _chance(self, step: Tensor, actor: Tensor, first: Tensor) -> Tensor:
        (last, reach, even), end = self._ends_seen(step), self._latest_end(step, actor)
        recent = (1 / (EVEN_LAGS + (last - end).double())).log1p() / reach
        anyone = even / first.diff()[self.history.steps.sequence[step]]
        return anyone + ((1 - ANYONE) * recent).where(end >= 2, 0.0)

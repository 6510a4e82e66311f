"""Advance a running simulation, by drawing one more event or ending from its rates."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchrem.core.batch import Candidates
from torchrem.core.observations import Observation, Subset
from torchrem.core.rates import Rates, Sample, Turn
from torchrem.core.risk_sets import Pairs
from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.history.roster import joined, pair_count
from torchrem.simulation.rates import Competition, Endings, competition
from torchrem.simulation.record import FINISH, Record, padded
from torchrem.statistics.network import IntensityNetwork, split_effects

MAX_CANDIDATES = 20_000_000  # in all sequences; each takes about 200 bytes at the start


class Process:
    """Hold a competition for each factor of the next event, `starts`, and any for the `endings`."""

    def __init__(
        self,
        networks: Sequence[IntensityNetwork],
        template: EventData,
        beta: Tensor,
        events: Sequence[int],
        seed: int,
    ) -> None:
        """Set the simulation up for about so many `events` in each sequence."""
        self.template, self.generator = template, torch.Generator().manual_seed(seed)
        _require_small(template)
        self.record = record = Record(template, events)
        self.networks = networks
        self.effects = list(zip(networks, split_effects(networks, beta), strict=True))
        self.time_scale = min(filter(None, (one.time_scale for one in networks)), default=None)
        gaps = [np.zeros((0, 2)) if one.gaps is None else one.gaps for one in template]
        self.pauses, self.resumptions = (padded([own[:, k] for own in gaps]) for k in (0, 1))
        # The observed events lend their weights, marks, sizes of set, and types not predicted.
        lent = []
        for one, first in zip(template, record.first_row.tolist(), strict=False):
            size, row = np.bincount(one.addressees()[0]), first + np.arange(len(one))
            lent.append(np.stack([one.type, one.weight, size, row], 1))
        self.lent = joined([*lent, np.array([[0.0, 1.0, 1.0, -1.0]])])
        lends = torch.nonzero(joined([template.of_scored_type(one) for one in template]))[:, 0]
        self.first_lender = torch.searchsorted(lends, record.first_row)
        self.lenders = torch.cat([lends, lends.new_full((1,), -1)])

    @cached_property
    def starts(self) -> list[Competition]:
        """Return the competitions for the next event. The compiled loop needs none of them."""
        own = (one for one in self.effects if not one[0].factor.of_endings)
        return [competition(network, self.record, beta) for network, beta in own]

    @cached_property
    def endings(self) -> Endings | None:
        """Return the competition among the events in progress, if events last."""
        network, beta = self.effects[-1]
        return Endings(network, self.record, beta) if network.factor.of_endings else None

    def rates(self, active: Tensor, now: Tensor) -> tuple[Rates, Rates | None, Tensor]:
        """Return the rates of starts and of any endings at `now`, and the log of their total."""
        starts = self.starts[0](active, now)
        if self.endings is None:
            return starts, None, starts.log_total
        endings = self.endings(active, now)
        return starts, endings, starts.log_total.logaddexp(endings.log_total)

    def next_change(self, active: Tensor, now: Tensor) -> Tensor:
        """Return when a rate with a clock changes next, if nothing is drawn first."""
        following = self.starts[0].next_change(active, now).minimum(self.record.upcoming(active))
        marks = [self.pauses[active]] if self.pauses.shape[1] > 1 else []
        if self.endings is not None:
            following = following.minimum(self.endings.next_change(active, now))
            marks.append(self.record.times(active))
        for some in marks:
            following = following.minimum(some.where(some > now[:, None], torch.inf).amin(1))
        return following

    def watched(self, active: Tensor, now: Tensor) -> Tensor:
        """Tell whether the time just after `now` is in no gap."""
        inside = (self.pauses[active] <= now[:, None]) & (now[:, None] < self.resumptions[active])
        return ~inside.any(1)

    def advance(
        self, active: Tensor, turn: Turn, rates: Rates, endings: Rates | None = None
    ) -> tuple[Tensor, Tensor]:
        """Draw what comes first in each active sequence, a start or an ending, and record it.

        Returns the time that each has reached, and how many events have started then.
        """
        ending = None
        if self.endings is not None and endings is not None:
            ending = self._sample(self.endings.factor.observation, active, turn, endings)
            turn = turn._replace(until=ending.time)
        drawn = self._sample(self.starts[0].factor.observation, active, turn, rates)
        if self.endings is not None and ending is not None:
            first = ending.time[ending.stratum] <= drawn.time[ending.stratum]
            stratum, place = ending.stratum[first], self.endings.places[ending.row[first]]
            self.record.table[FINISH, active[stratum], place] = ending.time[stratum]
        if not len(drawn.row):
            return drawn.time, torch.zeros_like(active)
        # Without a clock a stratum has one event, whose receivers may be several.
        timed = self.starts[0].factor.timed
        event = torch.arange(len(drawn.row)) if timed else drawn.stratum
        stratum = drawn.stratum if timed else torch.arange(len(active))
        self._add(active[stratum], drawn.time[stratum], event, rates.candidates.at(drawn.row))
        return drawn.time, torch.bincount(stratum, minlength=len(active))

    def _sample(self, observation: Observation, active: Tensor, turn: Turn, rates: Rates) -> Sample:
        """Draw from the observation, but let nothing happen in a gap."""
        if not observation.timed or self.pauses.shape[1] == 1:
            return observation.sample(rates, turn, self.generator)
        watched = self.watched(active, turn.now)
        halted = Turn(turn.now, turn.until.where(watched, turn.now))
        drawn = observation.sample(rates, halted, self.generator)
        return drawn._replace(time=drawn.time.where(watched, turn.until))

    def _add(self, sequence: Tensor, time: Tensor, event: Tensor, drawn: Candidates) -> None:
        """Record events, each at its time, after drawing what the first factor has left open.

        `drawn` are the first factor's candidates, and `event` says to which event each belongs.
        """
        lent = self._borrow(sequence) if self.template.sets or self.template.marks else None
        if "receiver" not in self.starts[0].factor.risk_set.roles:
            if len(self.starts) > 1:
                rates = self.starts[1](sequence, time, drawn.sender)
                observation = self.starts[1].factor.observation
            else:  # No factor models the receivers, so all are equally likely.
                which, pairs = Pairs().members(self.starts[0].history, sequence, drawn.sender)
                rates = Rates(which, pairs, time.new_zeros(len(which)), len(sequence))
                observation = Subset()
            turn = Turn(
                time, time, lent[:, 2].long() if lent is not None and self.template.sets else None
            )
            _, event, row = observation.sample(rates, turn, self.generator)
            drawn = rates.candidates.at(row)
        kind, weight, _, row = (self._borrow(sequence) if lent is None else lent)[event].T
        kind, time = kind if drawn.kind is None else drawn.kind, time[event]
        finish = time + (torch.inf if self.template.durations else 0)
        leads = event.diff(prepend=event[:1] - 1) != 0
        entries = time, drawn.sender, drawn.receiver, kind, weight, finish, leads, row
        self.record.add(drawn.step, entries)

    def begin_turns(self, sequence: Tensor, drawn: Tensor) -> None:
        """Give each speaker's turn the marks of the observed turn that has its number."""
        first, count = self.first_lender[sequence], self.first_lender.diff()[sequence]
        place = first + (self.record.leading[sequence] + drawn) % count.clamp(min=1)
        self.record.current[sequence] = self.lenders[place.where(count > 0, -1)]

    def lenders_of(self, sequence: Tensor) -> tuple[Tensor, Tensor]:
        """Return where each sequence's events start among the `lenders`, and their number."""
        first, count = self.first_lender[sequence], self.first_lender.diff()[sequence]
        if self.template.marks:  # A sequence that has no events takes its marks from the others.
            first, count = first * (count > 0), count.where(count > 0, self.first_lender[-1])
        return first, count

    def _borrow(self, sequence: Tensor) -> Tensor:
        """Return the type, weight, size and row of an observed event of each sequence: (events, 4).

        Without a clock, an event keeps the marks that its turn was given.
        """
        record, marks = self.record, self.template.marks
        if marks and (self.template.turns or not self.starts[0].factor.timed):
            return self.lent[record.current[sequence]]
        first, count = self.lenders_of(sequence)
        uniform = torch.rand(len(sequence), generator=self.generator, dtype=torch.float64)
        row = self.lenders[torch.where(count > 0, first + (uniform * count).long(), -1)]
        record.current[sequence] = row
        return self.lent[row]


def _require_small(template: EventData) -> None:
    candidates = sum(map(pair_count, template)) * template.kinds
    if candidates > MAX_CANDIDATES:
        raise ModelError(
            f"Simulation keeps every pair's rate, and {candidates:,} pairs are over "
            f"its limit of {MAX_CANDIDATES:,}. Simulate fewer sequences at a time, or give "
            "risk_set a table of the pairs that can interact."
        )

"""Advance a running simulation, by drawing one more event or ending from its rates."""

from collections.abc import Sequence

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
from torchrem.simulation.rates import Endings, competition
from torchrem.simulation.record import FINISH, Record, padded
from torchrem.statistics.network import IntensityNetwork, split_effects
from torchrem.tensors import offsets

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
        parts = zip(networks, split_effects(networks, beta), strict=True)
        every = [competition(network, record, own) for network, own in parts]
        self.starts = [one for one in every if not isinstance(one, Endings)]
        self.endings = next((one for one in every if isinstance(one, Endings)), None)
        gaps = [np.zeros((0, 2)) if one.gaps is None else one.gaps for one in template]
        self.pauses, self.resumptions = (padded([own[:, k] for own in gaps]) for k in (0, 1))
        # The observed events lend their weights, sizes of set, and types that are not predicted.
        lent = []
        for one in template:
            fields = np.stack([one.type, one.weight, np.bincount(one.addressees()[0])], 1)
            lent.append(fields[template.of_scored_type(one)])
        self.first_lender = offsets(torch.tensor([len(own) for own in lent]))
        self.lent = joined([*lent, np.array([[0.0, 1.0, 1.0]])])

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
        lent = self._borrow(sequence) if self.template.sets else None
        if "receiver" not in self.starts[0].factor.risk_set.roles:
            if len(self.starts) > 1:
                rates = self.starts[1](sequence, time, drawn.sender)
                observation = self.starts[1].factor.observation
            else:  # No factor models the receivers, so all are equally likely.
                which, pairs = Pairs().members(self.starts[0].history, sequence, drawn.sender)
                rates = Rates(which, pairs, time.new_zeros(len(which)), len(sequence))
                observation = Subset()
            turn = Turn(time, time, None if lent is None else lent[:, 2].long())
            _, event, row = observation.sample(rates, turn, self.generator)
            drawn = rates.candidates.at(row)
        kind, weight, _ = (self._borrow(sequence) if lent is None else lent)[event].T
        kind, time = kind if drawn.kind is None else drawn.kind, time[event]
        finish = time + (torch.inf if self.template.durations else 0)
        leads = event.diff(prepend=event[:1] - 1) != 0
        entries = time, drawn.sender, drawn.receiver, kind, weight, finish, leads
        self.record.add(drawn.step, entries)

    def _borrow(self, sequence: Tensor) -> Tensor:
        """Return the type, weight and size of an observed event of each sequence: (events, 3)."""
        first, count = self.first_lender[sequence], self.first_lender.diff()[sequence]
        uniform = torch.rand(len(sequence), generator=self.generator, dtype=torch.float64)
        return self.lent[torch.where(count > 0, first + (uniform * count).long(), -1)]


def _require_small(template: EventData) -> None:
    candidates = sum(map(pair_count, template)) * template.kinds
    if candidates > MAX_CANDIDATES:
        raise ModelError(
            f"Simulation keeps every pair's rate, and {candidates:,} pairs are over "
            f"its limit of {MAX_CANDIDATES:,}. Simulate fewer sequences at a time, or give "
            "risk_set a table of the pairs that can interact."
        )

"""Add a likelihood for events that were recorded by the day: did i address j that day, or not?

A pair with the rate λ has an event on a day with the probability 1 − exp(−λ), which is the
complementary log-log model. `temporal` would take each such day for exactly one event, and so
understate the rates of busy pairs. The effects mean the same under both.

Put the events of day d at its noon, `time = d + 0.5`. Windows, gaps and changes of covariates then
fall on whole numbers, between the days. Import this file, and give `likelihood="daily"`. A
simulation always finishes its last day, so it may give a few more events than you ask for.
"""

import numpy as np
import torch

from torchrem import TorchremError
from torchrem.core.factor import Factor, Likelihood
from torchrem.core.observations import LogProb, Observation
from torchrem.core.rates import Sample
from torchrem.core.risk_sets import Pairs
from torchrem.likelihoods import register_likelihood


def noons_until(time):
    return (time + 0.5).floor()


class Daily(Observation):
    """Score Σ_events log(1 − exp(−λ)) − Σ λ, the second sum over the days without an event."""

    timed = True

    def log_prob(self, log_rate, batch):
        # Every pair at risk pays λ for every day, and an event gets that back.
        rate, days = log_rate.exp(), noons_until(batch.closes) - noons_until(batch.opens)
        own = rate[batch.event_row]
        events = (-torch.expm1(-own)).log() + own
        return LogProb(events=events, strata=-days[:, None] * batch.total(rate))

    def sample(self, rates, turn, generator):
        # Each pair draws the day of its next event, and the earliest day happens.
        wait = torch.empty_like(rates.log_rate).exponential_(generator=generator)
        noon = noons_until(turn.now)[rates.stratum] + 0.5 + (wait / rates.log_rate.exp()).floor()
        time = turn.until.scatter_reduce(0, rates.stratum, noon, "amin")
        row = (noon == time[rates.stratum]).nonzero()[:, 0]
        return Sample(time, rates.stratum[row], row)

    def check(self, data):
        for one in data:
            kind = one.type if data.typed else 0 * one.type
            keys = np.stack([one.time, one.sender, one.receiver, kind], 1)[data.scored(one)]
            if data.ties == "ordered" or (keys[:, 0] % 1 != 0.5).any():
                raise TorchremError("daily needs simultaneous events at noon: time = day + 0.5.")
            if len(np.unique(keys, axis=0)) < len(keys):
                raise TorchremError("daily takes one event for a pair and a day. Drop the repeats.")


register_likelihood(Likelihood("daily", (Factor("daily", Pairs(), Daily()),)))

"""Draw from rates that change within a wait, by the thinning of Lewis and Shedler (1979).

Times are proposed at a rate that is never below the true one, and each becomes an event with the
ratio of the two as its probability.
"""

import math

import torch
from torch import Tensor

from torchrem.core.rates import Rates, Turn
from torchrem.simulation.process import Process

MARGIN = 1.25  # of the bound, over the larger of the rates at the two ends of a stretch


class Decided(Rates):
    """Make an event happen at once in the `chosen` strata, and none in the others."""

    def __init__(self, rates: Rates, chosen: Tensor) -> None:
        self._rates, self.candidates = rates, rates.candidates
        self.log_total = torch.where(chosen, torch.inf, -torch.inf).double()

    def pick(self, strata: Tensor, generator: torch.Generator) -> Tensor:
        return self._rates.pick(strata, generator)


class Thinning:
    """Advance a process whose rates change little within its `time_scale`."""

    def __init__(self, process: Process, time_scale: float) -> None:
        self.process, self.time_scale = process, time_scale
        self.log_margin = torch.full_like(process.record.start, math.log(MARGIN))

    def advance(self, active: Tensor, turn: Turn, log_total: Tensor) -> tuple[Tensor, Tensor]:
        """Do as `Process.advance` does, with one proposal. `log_total` is the rate at present."""
        process, now = self.process, turn.now
        # The older the latest event is, the more slowly the rates change.
        age = now - process.starts[0].history.now(active)
        stop = (now + (self.time_scale + age) / 2).maximum(now.nextafter(turn.until))
        stop = stop.minimum(turn.until)
        last = stop.nextafter(now)  # A change point at `stop` belongs to the next stretch.
        bound = log_total.maximum(process.rates(active, last)[2]) + self.log_margin[active]
        wait = torch.empty_like(now).exponential_(generator=process.generator) * (-bound).exp()
        proposed = (now + wait < last) & process.watched(active, now)
        time = (now + wait).where(proposed, stop)

        starts, endings, log_total = process.rates(active, time.minimum(last))
        # Where the rate has a peak above the bound, the stretch is drawn again under a higher one.
        above = proposed & (log_total > bound)
        self.log_margin[active] += (log_total - bound + math.log(MARGIN)).where(above, 0.0)
        level = torch.rand(len(now), generator=process.generator, dtype=now.dtype).log() + bound
        happens = proposed & ~above & (level < log_total)
        starting = happens & (level < starts.log_total)
        time = time.where(~above, now)
        decided = Decided(starts, starting), endings and Decided(endings, happens & ~starting)
        return process.advance(active, Turn(time, stop.where(happens, time)), *decided)

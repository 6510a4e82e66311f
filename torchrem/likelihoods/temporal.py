"""Who addresses whom, and when (Butts 2008).

Σ_events log λ − Σ_intervals length × Σ_risk λ, the last interval running to the window's end.
"""

from dataclasses import dataclass, replace

from torchrem.data.events import EventData
from torchrem.likelihoods.base import Likelihood
from torchrem.likelihoods.ending import ENDING


@dataclass(frozen=True)
class Temporal(Likelihood):
    """Where events have `durations` it is of their starts, and `ending` is a second factor."""

    durations: bool = False

    @property
    def parts(self) -> dict[str, Likelihood]:
        return {"formula": TEMPORAL, "ending": ENDING} if self.durations else {"formula": self}

    def on(self, data: EventData) -> Likelihood:
        return Likelihood.on(replace(self, durations=data.durations), data)


TEMPORAL = Temporal("temporal", "A pair's rate is", timed=True)

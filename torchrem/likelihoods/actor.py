"""The actor-oriented model (Stadtfeld and Block 2017): who acts, and then whom they choose."""

from dataclasses import replace

from torchrem.data.events import EventData
from torchrem.likelihoods.base import Likelihood
from torchrem.likelihoods.choice import CHOICE
from torchrem.likelihoods.rate import RATE
from torchrem.likelihoods.sender import SENDER


class ActorOriented(Likelihood):
    """`rate` times `choice`. Where the events have no times, `sender` stands in for `rate`."""

    @property
    def parts(self) -> dict[str, Likelihood]:
        return {"rate": RATE if self.timed else SENDER, "formula": CHOICE}

    def on(self, data: EventData) -> Likelihood:
        return Likelihood.on(replace(self, timed=data.timed), data)


ACTOR = ActorOriented("actor", "A pair's rate is", timed=True)

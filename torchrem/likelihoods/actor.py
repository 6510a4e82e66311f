"""The actor-oriented model (Stadtfeld and Block 2017): who acts, and then whom they choose."""

from torchrem.likelihoods.base import Likelihood
from torchrem.likelihoods.choice import CHOICE
from torchrem.likelihoods.rate import RATE


class ActorOriented(Likelihood):
    @property
    def parts(self) -> tuple[Likelihood, ...]:
        return RATE, CHOICE


ACTOR = ActorOriented("actor", "A pair's rate is", timed=True)

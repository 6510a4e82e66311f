"""The likelihoods, one to a file."""

from torchrem.errors import choose
from torchrem.likelihoods import actor, choice, ordinal, rate, sender, temporal
from torchrem.likelihoods.base import Likelihood

LIKELIHOODS = {
    one.name: one
    for one in (
        temporal.TEMPORAL,
        ordinal.ORDINAL,
        choice.CHOICE,
        rate.RATE,
        sender.SENDER,
        actor.ACTOR,
    )
}


def as_likelihood(likelihood: Likelihood | str) -> Likelihood:
    """A likelihood from its name."""
    if isinstance(likelihood, Likelihood):
        return likelihood
    return LIKELIHOODS[choose("likelihood", likelihood, LIKELIHOODS)]

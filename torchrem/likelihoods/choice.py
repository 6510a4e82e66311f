"""Whom a sender addresses: as `ordinal`, among the observed sender's receivers."""

from torchrem.likelihoods.base import Likelihood

CHOICE = Likelihood(
    "choice", "A receiver's odds of being chosen are", timed=False, given_sender=True
)

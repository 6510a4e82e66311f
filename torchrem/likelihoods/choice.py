"""Whom a sender addresses: as `ordinal`, among the observed sender's receivers.

A set S of receivers has Π_S λ over the sum of that product for all sets of its size (Perry and
Wolfe 2013).
"""

from torchrem.likelihoods.base import Likelihood

CHOICE = Likelihood(
    "choice", "A receiver's odds of being chosen are", timed=False, given_sender=True
)

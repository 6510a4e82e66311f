"""Who acts, and when: as `temporal`, with senders in place of pairs."""

from torchrem.likelihoods.base import Likelihood

RATE = Likelihood("rate", "A sender's rate is", timed=True, senders_only=True)

"""Who acts next: as `ordinal`, with senders in place of pairs. It is `rate` without times."""

from torchrem.likelihoods.base import Likelihood

SENDER = Likelihood("sender", "A sender's odds of being next are", timed=False, senders_only=True)

"""Who addresses whom, in what order (Butts 2008): Σ_events (log λ − log Σ_risk λ)."""

from torchrem.likelihoods.base import Likelihood

ORDINAL = Likelihood("ordinal", "A pair's odds of being next are", timed=False)

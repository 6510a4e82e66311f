"""Who addresses whom, and when (Butts 2008).

Σ_events log λ − Σ_intervals length × Σ_risk λ, the last interval running to the window's end.
"""

from torchrem.likelihoods.base import Likelihood

TEMPORAL = Likelihood("temporal", "A pair's rate is", timed=True)

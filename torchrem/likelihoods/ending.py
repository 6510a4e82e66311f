"""When events end: as `temporal`, with the events in progress in place of pairs.

One that outlasts the window is censored: it has its time at risk, and no ending.
"""

from torchrem.likelihoods.base import Likelihood

ENDING = Likelihood("ending", "The rate at which an event ends is", timed=True, endings=True)

"""End a run once its draws are worth a target ESS."""

import math
from collections.abc import Iterator, Mapping

from torch import Tensor

from torchrem.inference.run import Target
from torchrem.inference.runtime.convergence import describe

FIRST_LOOK, GROWTH = 100, 1.2  # draws of each chain; fewer give too rough an ESS
MOST_R_HAT = 1.02


def looks(target_ess: int, chains: int, draws: int) -> set[int]:
    """Return the numbers of draws after which to check the ESS. A resumed run stops alike."""

    def counts(count: float) -> Iterator[int]:
        while count < draws:
            yield 10 * math.ceil(count / 10)
            count *= GROWTH

    return set(counts(max(FIRST_LOOK, target_ess / chains))) - {draws}


def is_enough(
    target: Target, theta: Tensor, beta: Tensor, target_ess: int, others: Mapping[str, Tensor]
) -> bool:
    """Tell whether every parameter has that bulk ESS, and an R-hat that would draw no warning.

    The draws are (draws, chains, ...). The population and the `others` are judged first.
    """

    def falls_short(values: Mapping[str, Tensor]) -> bool:
        short = False
        for draws in target.hierarchy.to_terms(values).values():
            figures = describe(draws.reshape(*draws.shape[:2], -1).transpose(0, 1).cpu())
            mean, sd, *_, ess, r_hat = figures.T
            fixed = (sd <= 1e-14 * mean.abs()) & ("beta" not in values)
            short |= not bool((fixed | (ess >= target_ess) & (r_hat <= MOST_R_HAT)).all())
        return bool(target.shard.largest(short)[0])

    population = target.prior.values(theta) | dict(others)
    return not (falls_short(population) or falls_short({"beta": beta}))

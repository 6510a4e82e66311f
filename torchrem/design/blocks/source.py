"""Build blocks in the plain way, which lists every risk set and so serves any factor."""

from torch import Tensor

from torchrem.core.batch import Strata
from torchrem.design.blocks.block import Block
from torchrem.history.history import History
from torchrem.statistics.network import IntensityNetwork


class Source:
    """Build blocks by listing. `Sweep` and `Controls` do it with fewer candidates, where they can.

    Attributes:
        least_budget: blocks with fewer candidates than this would be wasteful.
    """

    least_budget = 0

    def __init__(self, network: IntensityNetwork, history: History) -> None:
        self.network, self.history, self.risk_set = network, history, network.factor.risk_set
        self.observation, self.strata = network.factor.observation, network.factor.strata(history)

    def costs(self, strata: Strata) -> Tensor:
        """Return roughly how many candidates each of these consecutive strata evaluates."""
        return self.risk_set.sizes(self.history, strata)

    def block(self, strata: Strata, number: int) -> Block:
        """Build the block of these strata. Its `number` seeds any random choices."""
        listed = self.risk_set.listing(self.history, strata)
        return Block.of(self.network, self.history, strata.step, *listed)

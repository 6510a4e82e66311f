"""Define a likelihood as a product of factors, each of them a risk set and an observation.

Each factor gets an intensity network from one of the model's formulas.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Protocol

from torch import Tensor

from torchrem.core.batch import Candidates, Strata
from torchrem.core.observations import Observation, Subset
from torchrem.core.risk_sets import Pairs, RiskSet
from torchrem.data.events import EventData
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.tensors import batches

# These are the arguments of `Model` that take a formula, with what their terms' labels start with.
PREFIXES = {"rate": "rate.", "formula": "", "ending": "end."}
ROWS_AT_ONCE = 1 << 16


class Intensity(Protocol):
    """Name what a factor asks of its `IntensityNetwork`."""

    def history(self, data: EventData) -> History: ...

    def log_rates(self, history: History, candidates: Candidates, beta: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Factor:
    """Join a risk set, which says who competes, to an observation, which says what is seen.

    Attributes:
        name: what messages call it.
        subject: how the report begins the sentence about an effect.
        formula: the argument of `Model` that gives its terms.
        large: whether it is meant for large networks. Its controls then favour the actors of
            recent events, and senders are sampled too.
    """

    name: str
    risk_set: RiskSet
    observation: Observation
    subject: str = "A pair's rate is"
    formula: str = "formula"
    large: bool = False

    def __str__(self) -> str:
        return self.name

    def log_likelihood(self, network: Intensity, data: EventData, beta: Tensor) -> Tensor:
        """Compute the log-likelihood: beta (draws, sequences, terms) -> (draws, sequences).

        This is the model's definition. `torchrem.design` gives the same numbers much faster.
        """
        history, total = network.history(data), beta.new_zeros(beta.shape[:2])
        strata = self.strata(history)
        for start, stop in batches(self.risk_set.sizes(history, strata), ROWS_AT_ONCE):
            candidates, batch = self.risk_set.listing(history, strata[start:stop])
            log_rate = network.log_rates(history, candidates, beta)
            total = total + self.observation.log_likelihood(log_rate, batch, len(data))
        return total

    @property
    def timed(self) -> bool:
        """Tell whether the wait for an event counts."""
        return self.observation.timed

    @property
    def of_endings(self) -> bool:
        """Tell whether this factor models the endings of events, and not their starts."""
        return self.formula == "ending"

    def strata(self, history: History) -> Strata:
        """Return all the strata that it scores."""
        return self.risk_set.strata(history, self.timed)

    def cancels(self, roles: Collection[str]) -> bool:
        """Tell whether a term that depends on just these actors drops out of the likelihood."""
        return not self.timed and set(roles) <= set(self.risk_set.given)

    def check_term(self, label: str, roles: Collection[str]) -> None:
        """Refuse a term whose effect this factor cannot estimate."""
        if "receiver" in roles and "receiver" not in self.risk_set.roles:
            raise ModelError(f"{label} depends on the receiver, but a rate is the sender's alone.")
        if not self.cancels(roles):
            return
        rivals, other = self.risk_set.noun, "another term. A likelihood with times can estimate it"
        if self.risk_set.given:
            rivals, other = f"of a sender's {rivals}", "a term about the receiver"
        raise ModelError(
            f"{label} is the same for all {rivals}, so the {self.name} likelihood cannot "
            f"estimate it. Remove it, or multiply it with {other}."
        )


@dataclass(frozen=True)
class Likelihood:
    """Name a list of factors. A later factor of the next event is given the earlier's sender.

    Attributes:
        variant: gives the factors for particular data, if they depend on those.
    """

    name: str
    factors: tuple[Factor, ...]
    variant: Callable[[EventData], tuple[Factor, ...]] | None = None

    def __str__(self) -> str:
        return self.name

    @property
    def formulas(self) -> list[str]:
        """Return the arguments of `Model` that give its factors their terms."""
        return [factor.formula for factor in self.factors]

    @property
    def timed(self) -> bool:
        """Tell whether it models when events happen."""
        return self.factors[0].timed

    @property
    def risk_set(self) -> RiskSet:
        """Return the candidates for the next event."""
        first, *others = (factor for factor in self.factors if not factor.of_endings)
        return Pairs() if others else first.risk_set

    @property
    def rivals(self) -> RiskSet:
        """Return those among which an event is ranked. A large network has too many pairs."""
        return self.factors[-1].risk_set if self.factors[-1].large else self.risk_set

    def on(self, data: EventData) -> Likelihood:
        """Return the form that it takes for these data."""
        return self if self.variant is None else replace(self, factors=self.variant(data))

    def check(self, data: EventData) -> None:
        """Refuse data that its factors cannot describe."""
        if self.timed and not data.timed:
            raise ModelError(
                f"The {self} likelihood needs times, and the events have only an order. Give "
                "them a time column, or use a likelihood of the order alone, such as 'ordinal'."
            )
        if data.durations and "ending" not in self.formulas:
            raise ModelError(
                f"The {self} likelihood has no factor for the endings of events. Use 'temporal', "
                "or read the events with durations=False."
            )
        for factor in self.factors:
            roles, given = factor.risk_set.roles, factor.risk_set.given
            if (given or len(roles) < 2) and not data.directed:
                raise ModelError(
                    f"The {self} likelihood needs senders, but the events are undirected."
                )
            if data.turns and "receiver" not in roles and not factor.timed:
                raise ModelError(
                    "Among turns, the sender of each event is whoever holds the floor, so the "
                    f"{self} likelihood has no sender to explain. Use 'choice' for who speaks "
                    "next, with terms of the receiver, such as receiver(female)."
                )
            if data.sets and "receiver" in roles and not isinstance(factor.observation, Subset):
                raise ModelError(
                    f"The {self} likelihood is of single pairs, and these events go to sets. Use "
                    "'choice', 'rate', 'sender' or 'actor', or read the events with "
                    'several_receivers="split".'
                )
            factor.observation.check(data)

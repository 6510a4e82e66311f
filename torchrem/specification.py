"""Record what a model says, and settle that for particular data."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from torchrem.core.factor import PREFIXES, Factor, Likelihood
from torchrem.data.events import EventData
from torchrem.design.controls.sample import takes_controls
from torchrem.errors import ModelError
from torchrem.likelihoods import as_likelihood
from torchrem.priors.layout import Layout
from torchrem.priors.prior import Prior
from torchrem.priors.sites import PriorFunction
from torchrem.statistics.base import Statistic, is_learned, is_offset
from torchrem.statistics.composite import TooManyColumnsError
from torchrem.statistics.fixed.actors import actor_terms
from torchrem.statistics.fixed.curves import is_baseline
from torchrem.statistics.fixed.heterogeneity import needs_lookups, with_lookups
from torchrem.statistics.fixed.lookups import lookups_in
from torchrem.statistics.fixed.settings import Intercept
from torchrem.statistics.formula import parse
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import on_host

POOLINGS = ("partial", "none", "complete")
ACTOR_COLUMNS = ("auto", "labels", "none")

FormulaLike = str | Statistic | IntensityNetwork | Sequence[str | Statistic]
Copying = Literal["all", "but own", "none"]  # "own" are the learned modules that the user gave


@dataclass(frozen=True)
class Terms:
    """Hold a formula's statistics, and whether a likelihood with a clock adds the intercept."""

    statistics: tuple[Statistic, ...]
    intercept: bool = True
    given: tuple[Statistic, ...] = ()  # as modules, and not named in text

    @classmethod
    def of(cls, formula: FormulaLike) -> Terms:
        """Collect the terms from formula text, statistics, or a list of both."""
        if isinstance(formula, IntensityNetwork):
            return cls.of(["0", *formula.statistics])  # it has its own intercept, if any
        items = [formula] if isinstance(formula, str | Statistic) else formula
        listed = isinstance(items, Sequence)
        if not listed or not all(isinstance(item, str | Statistic) for item in items):
            raise ModelError(
                f"A formula is text, or a list of text and Statistic modules, not {formula!r}."
            )
        statistics, intercept = [], True
        for item in items:
            if isinstance(item, Statistic):
                statistics.append(item)
            elif item.strip() == "0":
                intercept = False
            else:
                # Weights that a class draws when it is made are the same in every run.
                with seeded(len(statistics)):
                    parsed = parse(item)
                statistics += parsed.statistics
                intercept &= parsed.intercept
        given = tuple(item for item in items if isinstance(item, Statistic))
        return cls(tuple(statistics), intercept, given)

    def __str__(self) -> str:
        labels = ["0"] * (not self.intercept) + [statistic.label for statistic in self.statistics]
        return " + ".join(labels) or "1"

    def network(
        self,
        factor: Factor,
        data: EventData,
        copy: Copying,
        saved: Collection[str] | None = None,
        labelled: bool = False,
    ) -> IntensityNetwork:
        """Build the intensity network, on copies of all the statistics, of some, or of none."""
        own = [one for one in self.given if is_learned(one) and copy == "but own"]
        shared = {id(one): one for one in (self.statistics if copy == "none" else own)}
        statistics = list(deepcopy(self.statistics, _blanks(self.statistics) | shared))
        for term in actor_terms(statistics):
            term.labelled = labelled
        written = any(isinstance(one, Intercept) or is_baseline(one) for one in statistics)
        if factor.timed and self.intercept and not written:
            statistics.insert(0, Intercept())
        if all(map(is_offset, statistics)) and not lookups_in(statistics):
            beside = " beside its offsets" * bool(statistics)
            raise ModelError(f"The {factor.name} likelihood needs at least one term{beside}.")
        return IntensityNetwork(statistics, factor, data, saved, PREFIXES[factor.formula])


@dataclass(frozen=True)
class Specification:
    """Hold a model's arguments, checked. `likelihood` and `pooling` may wait for the data."""

    formula: Terms
    rate: Terms | None
    likelihood: Likelihood | None
    pooling: str | None
    prior: Prior
    controls: int | None
    max_memory_gb: float
    function: PriorFunction | None = None
    ending: Terms | None = None
    actor_columns: str = "auto"

    def likelihood_for(self, data: EventData) -> Likelihood:
        """Return the likelihood that was named, or else the usual one, if these data suit it."""
        usual = "temporal" if data.timed else "ordinal"
        usual = "choice" if data.sets or data.turns else usual
        likelihood = as_likelihood(self.likelihood or ("actor" if self.rate else usual)).on(data)
        likelihood.check(data)
        if self.ending is not None and not data.durations:
            raise ModelError("ending= needs events that were read with durations=True.")
        if self.controls and data.turns and likelihood.name == "temporal":
            raise ModelError(
                "Among turns, only the pairs of one speaker are at risk, so temporal has no need "
                "of controls=. Leave it out, or use likelihood='actor'."
            )
        return likelihood

    def bind(
        self, data: EventData, copy: Copying = "all", saved: list[str] | None = None
    ) -> BoundModel:
        """Settle the defaults, and set the statistics up. `saved` are a saved fit's terms."""
        require_data(data)
        formulas = {x: getattr(self, x) for x in PREFIXES if getattr(self, x) is not None}
        statistics = [one for terms in formulas.values() for one in terms.statistics]
        if self.actor_columns != "none" and not any(map(needs_lookups, statistics)):
            try:
                return self._bound(data, copy, saved)
            except TooManyColumnsError:
                if self.actor_columns == "labels":
                    raise
        for factor in self.likelihood_for(data).factors:
            if terms := formulas.get(factor.formula):
                own = with_lookups(terms.statistics, factor, data)
                formulas[factor.formula] = replace(terms, statistics=own)
        return replace(self, actor_columns="none", **formulas)._bound(data, copy, saved)

    def _bound(self, data: EventData, copy: Copying, saved: list[str] | None) -> BoundModel:
        likelihood = self.likelihood_for(data)
        pooling = self.pooling or ("complete" if len(data) == 1 else "partial")
        networks, labelled = [], self.actor_columns == "labels"
        with on_host():
            for factor in likelihood.factors:
                terms = getattr(self, factor.formula) or Terms(())
                networks.append(terms.network(factor, data, copy, saved, labelled))
        for term in actor_terms(networks):
            term.keeps_columns = self.function is not None
        settled = replace(self, likelihood=likelihood, pooling=pooling)
        layout = Layout(self.prior, pooling, networks, data, self.function)
        return BoundModel(settled, tuple(networks), layout)

    def separately(self) -> Specification:
        """Return the model with each sequence fitted alone, and without any prior function."""
        return replace(self, pooling="none", prior=self.prior.separately(), function=None)


@dataclass(frozen=True)
class BoundModel:
    """Hold a specification on its data, with a network for each factor of its likelihood.

    Attributes:
        origin: the data that it was set up on, if it has been extended to others.
    """

    specification: Specification
    networks: tuple[IntensityNetwork, ...]
    layout: Layout
    origin: EventData | None = None

    def extended(self, fitted: EventData, data: EventData, actors: bool = True) -> BoundModel:
        """Return the model for other sequences, with the same levels, knots and population.

        With `actors`, their actors get random effects of their own.
        """
        origin, old = self.origin or fitted, self.layout
        with on_host():
            networks = tuple(one.admitting(data, actors) for one in self.networks)
        layout = Layout(old.prior, old.pooling, networks, origin, old.function, old.function_terms)
        return BoundModel(self.specification, networks, layout, origin)

    def other_form(self, data: EventData) -> tuple[int, Tensor] | None:
        """Describe β with labels in place of this model's seats, or with seats for its labels.

        Returns that form's width, and its column for each of ours, (sequences, terms). The result
        is None if there is no such form.
        """
        if not any(one.placement and one.placement.seats_pay for one in actor_terms(self.networks)):
            return None
        form = "auto" if self.specification.actor_columns == "labels" else "labels"
        try:
            other = replace(self.specification, actor_columns=form).bind(data).layout
        except ModelError:  # The labels are more than a model can have.
            return None
        places = []
        for sequence in data.labels:
            column = {label: p for p, label in enumerate(other.labels_in(sequence)) if label}
            # A column that the sequence does not use is all zeros, so any effect serves there.
            places.append([column.get(x or "", 0) for x in self.layout.labels_in(sequence)])
        return len(other.terms), torch.tensor(places, device="cpu")

    @property
    def likelihood(self) -> Likelihood:
        assert self.specification.likelihood is not None
        return self.specification.likelihood

    @property
    def parts(self) -> dict[str, IntensityNetwork]:
        """Return the networks, by the argument that gives each its terms."""
        return {network.factor.formula: network for network in self.networks}

    @property
    def controls(self) -> int | None:
        """Return the number of controls for each event, if any risk set is sampled."""
        controls = self.specification.controls
        return controls if controls and any(map(takes_controls, self.likelihood.factors)) else None


def _blanks(statistics: Sequence[Statistic]) -> dict[int, Any]:
    """Copy a module's many empty tables of hooks, on which `deepcopy` would spend its time."""
    values = (value for one in statistics for value in vars(one).values())
    return {id(x): type(x)() for x in values if type(x) in (dict, OrderedDict, set) and not x}


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw new weights from this seed, on the host, and leave the user's stream as it was."""
    with on_host(), torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed % 2**63)
        yield


def require_data(data: object) -> None:
    """Refuse anything but event data."""
    if not isinstance(data, EventData):
        raise ModelError(
            f"Expected event data from torchrem.read_events, not {type(data).__name__}."
        )

"""Simulate a study from effects that the user has chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchrem.data.events import EventData, EventSequence
from torchrem.data.sequences import Floor
from torchrem.design.design import Design
from torchrem.errors import ModelError, is_number, listing, suggest, whole_number
from torchrem.evaluation.posterior.joint import match_label
from torchrem.fitting.estimation import design_options
from torchrem.inference.units import data_scales
from torchrem.priors.layout import Layout
from torchrem.simulation.simulator import simulate
from torchrem.specification import BoundModel, Specification, require_data, seeded
from torchrem.statistics.base import is_learned
from torchrem.statistics.network import looking_up


def by_term(layout: Layout, values: object, name: str) -> dict[int | str, float]:
    """Check numbers that are given by term, and return them by column, or by a lookup's label."""
    if not isinstance(values, Mapping) or not all(map(is_number, values.values())):
        raise ModelError(f"{name}= gives each term a number, as in {{'pshift(AB-BA)': 0.2}}.")
    whole, found = layout.statistics(), dict[int | str, float]()
    known = list(dict.fromkeys([*layout.terms, *whole, *layout.lookups]))
    for term, value in values.items():
        if (label := match_label(term, known)) is None:
            raise ModelError(f"{name}= names {term!r}, which is not a term. {suggest(term, known)}")
        if label in layout.lookups:
            found[label] = float(value)
        else:
            columns = layout.of(whole[label]) if label in whole else [layout.terms.index(label)]
            found |= dict.fromkeys(columns, float(value))
    return found


@dataclass(frozen=True)
class Study:
    """Describe a planned study: a model, its true effects, and who takes part.

    Attributes:
        like: data whose sequences are taken in turn, with their actors and covariates.
        actors, turns: otherwise, each sequence's number of actors, and whether they take turns.
        asked: the terms whose power is wanted, if not all those of `mu`.
    """

    specification: Specification
    mu: Mapping[str, float]
    sigma: Mapping[str, float] | float
    like: EventData | None
    actors: int | None
    turns: bool
    asked: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.like is None:
            whole_number("actors (or else like=data)", self.actors, 2)
        elif self.actors is not None or self.turns:
            raise ModelError("like= gives the actors, and whether they take turns. Give just that.")
        else:
            require_data(self.like)
        sds = self.sigma.values() if isinstance(self.sigma, Mapping) else [self.sigma]
        if not all(is_number(sd) and sd >= 0 for sd in sds):
            raise ModelError("sigma= is a number of at least 0, or gives such numbers to terms.")

    def bound(self, template: EventData) -> BoundModel:
        """Set the model up on the sequences that are to be simulated."""
        with seeded(0):
            bound = self.specification.bind(template)
        if any(map(is_learned, bound.networks)):
            raise ModelError("Learned statistics have no values yet. Fit them, and use freeze().")
        return bound

    def template(
        self, sequences: int, events: int | None, random: np.random.Generator, studies: int = 1
    ) -> EventData:
        """Return the sequences of so many studies, before their events are drawn."""
        if self.like is not None:
            size, given = len(self.like), self.like.sequences
            if (sequences, studies) == (size, 1):
                return self.like
            # A study that has fewer sequences than `like` takes a random few of them.
            order = [np.resize(random.permutation(size), sequences) for _ in range(studies)]
            taken = enumerate((given[k] for k in np.concatenate(order)), 1)
            return replace(
                self.like, sequences=tuple(replace(x, label=f"{x.label}-{k}") for k, x in taken)
            )
        events, actors = whole_number("events", events), whole_number("actors", self.actors)
        plain = EventSequence.empty("", [f"a{k + 1}" for k in range(actors)])
        likelihood, made = self.specification.likelihood, []
        for k in range(sequences * studies):
            one = replace(plain, label=str(k + 1))
            if self.turns:
                one = replace(one, floor=Floor(int(random.integers(actors))))
            elif likelihood and likelihood.risk_set.given:  # No factor draws the senders.
                one = _with_senders(one, random.integers(actors, size=events))
            made.append(one)
        data = EventData(tuple(made), ties="ordered" if self.turns else "simultaneous")
        return replace(data, timed=self.specification.likelihood_for(data).timed)

    def simulate(
        self, template: EventData, events: int | None, random: np.random.Generator
    ) -> EventData:
        """Draw each sequence's effects from Normal(mu, sigma²), and then its events."""
        bound = self.bound(template)
        layout, mean = bound.layout, by_term(bound.layout, self.mu, "mu")
        if drawn := [
            x if isinstance(x, str) else layout.terms[x] for x in mean if _random(layout, x)
        ]:
            raise ModelError(f"{listing(drawn, 2)} are random effects around 0. Give them a sigma.")
        if isinstance(self.sigma, Mapping):
            sd = by_term(layout, self.sigma, "sigma")
        else:
            sd = dict.fromkeys([*range(len(layout.terms)), *layout.lookups], self.sigma)
        if self.like is not None and self.like.n_scored and set(layout.intercepts) - set(mean):
            design = Design.build(bound.networks, self.like, design_options(bound, 0))
            rates = data_scales(design, bound.likelihood).log_rates(layout)
            mean = {p: float(rates[p]) for p in layout.intercepts} | mean
        columns = np.array([[x.get(p, 0.0) for p in range(len(layout.terms))] for x in (mean, sd)])
        noise = random.standard_normal((len(template), len(layout.terms)))
        noise[:, layout.common] = noise[:1, layout.common]
        networks = bound.networks
        if layout.lookups:
            sizes = [len(lookup.keys) for lookup in layout.lookups.values()]
            effects = random.normal(0, np.repeat([sd.get(x, 0.0) for x in layout.lookups], sizes))
            networks = tuple(looking_up(networks, torch.from_numpy(effects)[None]))
        counts = [events or len(template.scored(one)) for one in template]
        beta, seed = torch.from_numpy(columns[0] + columns[1] * noise), int(random.integers(2**31))
        return replace(simulate(networks, template, beta, counts, seed), notes=())


def _with_senders(one: EventSequence, sender: np.ndarray) -> EventSequence:
    """Give an empty sequence events from these senders, whose receivers are still to be drawn."""
    time, receiver = np.ones(len(sender)).cumsum(), (sender + 1) % len(one.actors)
    one = replace(one, time=time, sender=sender, receiver=receiver, end=time[-1])
    return replace(one, type=0 * sender, weight=np.ones(len(sender)))


def _random(layout: Layout, key: int | str) -> bool:
    return isinstance(key, str) or key in layout.random

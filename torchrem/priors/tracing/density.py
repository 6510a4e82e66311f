"""Compute the density of any prior function, by autograd."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, Normal, StudentT, Transform

from torchrem.errors import ModelError, listing
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.population import Population, PriorDensity
from torchrem.priors.sites import MEAN, SD, Site
from torchrem.priors.tracing.batching import Batched
from torchrem.priors.tracing.effects import flat_population, form_of, moments, varying_part
from torchrem.priors.tracing.survey import survey
from torchrem.priors.tracing.trace import Trace, defaults, known_value, trace
from torchrem.priors.tracing.transforms import bijection, inner, support_of, whitening_of


class TracedPrior(PriorDensity):
    """Compute a function's density at θ, which has each sampled site's unconstrained values.

    If the function returns a normal or a Student-t, it is needed only to take θ to a `Population`
    and a gradient back: the sequences' moves never call it, and the kernel does their work.

    Attributes:
        start, width: (size,) θ's medians and widths under the prior.
        bounded: for each entry of θ, whether it is the log or the logit of a bounded number.
        sites: those that the function has labelled itself, as a built-in one does.
    """

    def __init__(
        self,
        function: Callable[[], Any],
        hierarchy: Hierarchy,
        dtype: torch.dtype = torch.float64,
        own: Sequence[int] | None = None,
        brief: bool = False,
    ) -> None:
        """Trace the function. `own` are this process's sequences, if it speaks of others too.

        A `brief` use would not repay recording the function.
        """
        self._batched = partial(Batched, brief=brief, within=self._defaults)
        self.function, self.hierarchy, self.dtype = function, hierarchy, dtype
        self._own = None if own is None else hierarchy.indices(list(own))
        with self._defaults():
            first, medians, widths = survey(function)
            flat = flat_population(first.returned, hierarchy.take_varying(hierarchy.mu_sd))[0]
        self.shapes = {name: value.shape for name, value in medians.items()}
        self.start, self.width = (
            torch.cat([hierarchy.mu_sd[:0], *(value.flatten() for value in values.values())])
            for values in (medians, widths)
        )
        supports = [support_of(first.sites[name]["fn"]) for name in self.shapes]
        self.bounded = [
            hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
            for support, shape in zip(supports, self.shapes.values(), strict=True)
            for _ in range(shape.numel())
        ]
        notes = {name: site["infer"].get("site", name) for name, site in first.sites.items()}
        self._names = [name for name, note in notes.items() if note is not None]
        self.sites = [note for note in notes.values() if isinstance(note, Site)]
        self._users = hierarchy.layout.function is not None

        form, varying = form_of(first.returned), len(hierarchy.varying)
        self.size, self._rows = len(self.start), len(flat)
        self.student, self.by_population_alone = form is StudentT, form is not None
        pairs = math.comb(varying, 2) * (form is MultivariateNormal)
        self.coupled = bool(pairs)
        self._widths = [len(hierarchy.mu_sd), varying, varying * self.student, pairs]
        self._stand_ins: dict[str, tuple[Tensor, Tensor]] = {}
        self._forget_recordings()

    def _forget_recordings(self) -> None:
        self._population = self._batched(lambda theta: self._flat(self._run(theta).returned)[:1])
        self._joint = self._batched(self._joint_of_one, wrt=0)
        self._effects = self._batched(lambda b, at: (self._log_prob(self._run(at), b),), wrt=0)
        self._values = self._batched(self._values_of_one)

    def funnelled(self) -> Tensor:
        """Mark the entries of normal sites whose scale depends on others, until whitened."""
        with self._defaults():
            shift = self.width * (1.0 + torch.arange(self.size)).sin() / 3
            runs = [self._run(theta).sites for theta in (self.start, self.start + shift)]
        found = torch.zeros_like(self.start, dtype=torch.bool)
        for name, part in self.split(found).items():
            one, other = (inner(sites[name]["fn"]) for sites in runs)
            if isinstance(one, Normal) and isinstance(other, Normal) and not self._stand_ins:
                part.fill_(not torch.equal(one.scale, other.scale))
        return found

    def whiten(self, entries: Tensor, theta: Tensor, slope: Tensor, curvature: Tensor) -> None:
        """Make `funnelled` entries standard scores, from the posterior's derivatives at θ."""
        with self._defaults():
            sites = self._run(theta).sites
        for name, chosen in self.split(entries).items():
            if bool(chosen.any()):
                normal: Any = inner(sites[name]["fn"])
                value, force, total = (self.split(one)[name] for one in (theta, slope, curvature))
                information = (total - normal.scale**-2).clamp(min=0)
                natural = force + (value - normal.loc) / normal.scale**2 + information * value
                self._stand_ins[name] = information.to(self.dtype), natural.to(self.dtype)
        self.start = self.start.masked_fill(entries, 0)
        self.width = self.width.masked_fill(entries, 1)
        self._forget_recordings()

    def split(self, theta: Tensor) -> dict[str, Tensor]:
        """Split θ (size,) by site, in each one's unconstrained shape."""
        pieces = theta.split([shape.numel() for shape in self.shapes.values()]) if self.size else ()
        parts = zip(self.shapes.items(), pieces, strict=True)
        return {name: part.view(shape) for (name, shape), part in parts}

    @property
    def recorded(self) -> bool:
        """Tell whether the prior has run on all chains at once, with no need of the plain loop."""
        return None not in self._joint.recorded.values()

    def prepare_to_compile(self, chains: int) -> None:
        if None in (*self._joint.recorded.values(), *self._effects.recorded.values()):
            raise ModelError(
                "compile=True needs a prior function that can be recorded, and this one cannot. "
                "Write it without an `if` on a site's value, or leave compile out."
            )
        for batched in (self._population, self._joint, self._effects):
            batched.prepare_to_compile(chains)

    def theta(self, values: Mapping[str, Tensor]) -> Tensor:
        """Return θ (draws, size) from the sites' values (draws, ...). No site may be whitened."""
        if differing := set(self.shapes) - set(values):
            raise ModelError(f"The fit has no site {listing(differing)}: is this its function?")

        def one(*given: Tensor) -> tuple[Tensor]:
            known, free = dict(zip(self.shapes, given, strict=True)), []

            def take(name: str, distribution: Distribution, transform: Transform) -> Tensor:
                free.append(transform.inv(known_value(name, distribution, known[name])))
                return free[-1]

            trace(self.function, take)
            return (torch.cat([part.flatten() for part in free]),)

        if not self.size:
            return self.start.expand(len(next(iter(values.values()))), 0)
        return self._batched(one).in_pieces(*(values[name] for name in self.shapes))[0]

    def values(self, theta: Tensor) -> dict[str, Tensor]:
        flat = theta.reshape(math.prod(theta.shape[:-1]), self.size)
        found = self._values.in_pieces(flat)
        names = self._names + [MEAN, SD] * self._users
        return {n: v.unflatten(0, theta.shape[:-1]) for n, v in zip(names, found, strict=True)}

    def population(self, theta: Tensor) -> Population:
        (flat,) = self._population(theta)
        location, log_scale, log_nu, coupling = flat.split_with_sizes(self._widths, 2)
        return Population(location, log_scale, log_nu.exp(), coupling)

    def joint(
        self, theta: Tensor, by_population: Tensor, beta: Tensor, share: float
    ) -> tuple[Tensor, Tensor]:
        if self._rows == 1:
            by_population = by_population.sum(1, keepdim=True)
        shares = theta.new_full(theta.shape[:1], share)
        _, value, slope = self._joint(theta, by_population, beta, shares)
        return value, slope

    def effects_density(
        self, population: Population, varying: Tensor, theta: Tensor
    ) -> tuple[Tensor, Tensor]:
        if self.by_population_alone:
            return super().effects_density(population, varying, theta)
        value, slope = self._effects(varying, theta)
        return value, slope

    def by_population(self, population: Population, varying: Tensor, slope: Tensor) -> Tensor:
        if self.by_population_alone:
            return super().by_population(population, varying, slope)
        return varying.new_zeros(*varying.shape[:2], sum(self._widths))  # `joint` has that part

    def with_effects(self, theta: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return all effects, the joint log density and the log scales, for autograd to follow.

        θ is (size,), and `deviation` (sequences, varying) is from the effects' locations.
        """
        with self._defaults():
            found = self._run(theta)
            location, log_scale, *_ = self._flat(found.returned)[0].split(self._widths, 1)
            varying = deviation + self.hierarchy.take_varying(location)
            density = found.log_prior + self._log_prob(found, varying).sum()
        return self.hierarchy.effects(varying, location), density, log_scale

    def _defaults(self) -> AbstractContextManager[None]:
        return defaults(self.dtype, self.hierarchy.device)

    def _run(self, theta: Tensor) -> Trace:
        left = self.split(theta.to(self.dtype))

        def take(name: str, distribution: Distribution, transform: Transform) -> Tensor:
            if name not in left:
                raise _unsteady(name)
            return left.pop(name)

        def onto(name: str, distribution: Distribution) -> Transform:
            if name in self._stand_ins:
                return whitening_of(distribution, *self._stand_ins[name])
            return bijection(name, distribution)

        found = trace(self.function, take, onto)
        if left:
            raise _unsteady(next(iter(left)))
        return found

    def _flat(self, effects: Distribution) -> tuple[Tensor, Tensor]:
        flat, lacking = flat_population(effects, self.hierarchy.take_varying(self.hierarchy.mu_sd))
        if self._own is not None and self._rows > 1:
            flat, lacking = flat[self._own], lacking[self._own]
        return flat.double(), lacking.double()

    def _log_prob(self, found: Trace, beta: Tensor) -> Tensor:
        """Return each sequence's log density under the function's own distribution."""
        effects = varying_part(found.returned)
        if self._own is None or self._rows == 1:
            return effects.log_prob(beta.to(self.dtype)).double()
        every = beta.new_zeros(self._rows, beta.shape[1]).index_add(0, self._own, beta)
        return effects.log_prob(every.to(self.dtype))[self._own].double()

    def _joint_of_one(
        self, theta: Tensor, by_population: Tensor, beta: Tensor, share: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return a number that has the whole gradient in θ, and the value that `joint` gives."""
        found = self._run(theta)
        flat, lacking = self._flat(found.returned)
        value = share * found.log_prior + lacking.mean() * len(beta)
        total = value + (flat * by_population).sum()
        if not self.by_population_alone:
            total = total + self._log_prob(found, self.hierarchy.take_varying(beta)).sum()
        return total, value

    def _values_of_one(self, theta: Tensor) -> tuple[Tensor, ...]:
        found = self._run(theta)
        values = [found.sites[name]["value"] for name in self._names]
        if self._users:
            mean, sd = moments(found.returned)
            values += [mean, sd.mean(0)]
        return tuple(value.double() for value in values)


def _unsteady(name: str) -> ModelError:
    return ModelError(
        f"The prior's site {name!r} is sampled in some runs of the function and not in others. "
        "It must sample the same sites each time."
    )

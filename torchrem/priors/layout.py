"""Work out which population parameters a prior has for given terms and sequences."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from torchrem.data.events import EventData
from torchrem.data.sequences import refuse_incomplete
from torchrem.errors import ModelError, listing, suggest
from torchrem.priors.prior import USUAL, Prior
from torchrem.priors.sites import PriorFunction
from torchrem.statistics.base import Statistic, is_common, walk_of
from torchrem.statistics.fixed.actors import labels_in
from torchrem.statistics.network import IntensityNetwork, lookups_of


class Layout:
    """Sort the columns into lists by their role in the prior, each by its place among `terms`.

    Attributes:
        shared, varying: the columns with one effect for all sequences, and with one for each.
        with_mu: those with a μ. regressed: those that covariates and groups act on.
        scales: the columns of each σ; a random term's columns have one between them.
        random, common: those with random effects, and those of them that all sequences share.
        walks: each curve's columns. To the prior and the methods, the first of them is the curve's
            mean and the others are its `steps`, as `names` says.
        blocks: the columns of each ω, the fitted sd of shared random effects or of μ's steps.
        intercepts: those whose effect is a log rate by itself, some of them `of_endings`.
        covariates, groups: the labels of the sequences' predictors.
        groupings: the groups of each column that the prior's `groups` names, or its kinds.
        tau_labels: one for each regressed column, grouping by grouping.
        covariate_spreads: each covariate's spread over the sequences.
        lookups: by label, the random effects that take no columns. Each kind has a σ.
        function: the user's prior, if there is one. `prior` then only serves to find a start.
        function_terms: the terms that it is given: those that were fitted, but for the `common`.
    """

    def __init__(
        self,
        prior: Prior,
        pooling: str,
        networks: Sequence[IntensityNetwork],
        data: EventData,
        function: PriorFunction | None = None,
        function_terms: list[str] | None = None,
    ) -> None:
        terms = [term for network in networks for term in network.terms]
        source = [statistic for network in networks for statistic in network.source]
        self.prior, self.pooling, self.terms = prior, pooling, terms
        self.function, self.lookups = function, lookups_of(networks)
        # A statistic's label stands for all its columns.
        self._whole = [one.prefix + statistic.label for one in networks for statistic in one.source]
        self._statistics = {id(one): one for one in source}
        self._counts = Counter(map(id, source))
        self._source, everything = source, range(len(terms))
        last = networks[-1]
        before = len(terms) - len(last.terms)
        self.of_endings = [before + p for p in last.intercepts if last.factor.of_endings]
        self.intercepts = networks[0].intercepts + self.of_endings  # no other has a clock
        self.random = [p for p in everything if source[p].random]
        self.common = [p for p in everything if is_common(source[p])]
        unshared = [terms[p] for p in everything if not is_common(source[p])]
        self.function_terms = unshared if function_terms is None else function_terms
        if function and not unshared:
            raise ModelError(
                "A prior function is for the terms without shared=true, and this model has none. "
                "Leave the function out."
            )
        walks = [(self.of(one), walk_of(one)) for one in self._statistics.values()]
        self.walks = [(columns, walk) for columns, walk in walks if walk and not function]
        self.steps = [p for columns, _ in self.walks for p in columns[1:]]
        self.names = list(terms)
        for (first, *steps), _ in self.walks:
            self.names[first] = f"{self._whole[first]}[mean]"
            self.names[first + 1 : steps[-1] + 1] = [f"{self._whole[first]}[steps]"] * len(steps)
        fixed = [p for p in everything if not source[p].random]
        pooled = {p for label in prior.pooled for p in self.columns(label)}
        looked_up = [self.lookups[x] for label in prior.pooled for x in self._lookups_named(label)]
        if pooled & set(self.random) - set(self.common) or not all(x.shared for x in looked_up):
            raise ModelError(
                "A term with random effects cannot be pooled completely. Give it shared=true."
            )
        self.shared = sorted({*(fixed if pooling == "complete" else pooled), *self.common})
        self.varying = sorted(set(everything) - set(self.shared))
        self.with_mu = sorted(fixed + self.common) if pooling == "partial" else self.shared
        may_vary = [p for p in fixed if p not in pooled and p not in self.steps]
        partial = may_vary if pooling == "partial" else []
        drawn = {*self.random, *self.steps}
        families = self._families(p for p in self.varying if p in drawn or pooling == "partial")
        self.scale_labels, self.scales = list(families), list(families.values())
        self.blocks = list(self._families(p for p in self.with_mu if p in drawn).values())
        self.block_labels = [self._whole[columns[0]] for columns in self.blocks]

        regresses = prior.covariates or prior.groups or prior.kinds > 1
        if regresses and not partial:
            raise ModelError(
                "The prior's covariates and groups need several sequences, pooling='partial' and a "
                "term that is not pooled. So do its kinds."
            )
        self.regressed = partial if regresses else []
        self._levels = {name: _levels(data, name) for name in prior.covariates}
        self.covariates = [
            label
            for name, levels in self._levels.items()
            for label in ([name] if levels is None else [f"{name}[{x}]" for x in levels[1:]])
        ]
        names = [prior.groups] if isinstance(prior.groups, str) else prior.groups or ()
        self.groupings = {x: sorted(set(map(_text, sequence_column(data, x)))) for x in names if x}
        if prior.kinds > 1:
            self.groupings = {"kind": [str(kind + 1) for kind in range(prior.kinds)]}
        self.groups, self.tau_labels, crossed = list[str](), list[str](), len(names) > 1
        for name, groups in self.groupings.items():
            self.groups += [f"{name}[{group}]" if crossed else group for group in groups]
            self.tau_labels += [self.names[p] + f"|{name}" * crossed for p in self.regressed]
        covariates = self.predictors(data)[:, 1 : 1 + len(self.covariates)]
        self.covariate_spreads = [_spread(values) for values in covariates.T]
        # For each column, the numbers given: for itself, for its whole term, and for all terms.
        common = {name: value for name in USUAL if (value := getattr(prior, name)) is not None}
        self._given: list[list[Mapping[str, float]]] = [[common] for _ in everything]
        named = [(self.columns(label), own) for label, own in prior.terms.items()]
        for columns, own in sorted(named, key=lambda item: -len(item[0])):
            for p in columns:
                self._given[p].insert(0, own)
            for name, family in self._families(self.random).items():
                if set() < set(columns) < set(family) and any(
                    key.startswith("sigma") for key in own
                ):
                    raise ModelError(f"The effects of {name} share one sigma. Set its prior there.")

        # The lookups' numbers follow those of the columns.
        for label in self.lookups:
            given = [own for x, own in prior.terms.items() if label in self._lookups_named(x)]
            self._given.append([*given, common])

    def _lookups_named(self, label: str) -> list[str]:
        return [x for x in self.lookups if "".join(x.split()) == "".join(label.split())]

    def columns(self, label: str) -> list[int]:
        """Return the columns that a label names."""
        label = "".join(label.split())
        names = enumerate(zip(self.terms, self._whole, strict=True))
        found = [p for p, both in names if label in ("".join(name.split()) for name in both)]
        if not found and not self._lookups_named(label):
            advice = suggest(label, [*self.terms, *self.lookups])
            raise ModelError(f"The prior names {label!r}, which is not a term. {advice}")
        if found and any(set(found) < set(columns) for columns, _ in self.walks):
            whole = self._whole[found[0]]
            raise ModelError(f"The columns of {whole} share one prior. Name the whole term.")
        return found

    @property
    def random_or_curved(self) -> set[int]:
        """Return the columns of random effects and of curves, which have no prior of their own."""
        return {*self.random, *(p for columns, _ in self.walks for p in columns)}

    def of(self, statistic: Statistic) -> list[int]:
        """Return a statistic's columns."""
        return [p for p, one in enumerate(self._source) if one is statistic]

    def statistics(self) -> dict[str, Statistic]:
        """Return the statistics that have columns, by label."""
        return dict(zip(self._whole, self._source, strict=True))

    def labels_in(self, sequence: str) -> list[str | None]:
        """Return the terms as one sequence has them: a seat under its actor's name, or None."""
        labels: list[str | None] = []
        for statistic in self._statistics.values():
            start = len(labels)
            own = self.terms[start : start + self._counts[id(statistic)]]
            prefix = self._whole[start].removesuffix(statistic.label)
            found = labels_in(statistic, [x.removeprefix(prefix) for x in own], sequence)
            labels += [label and prefix + label for label in found]
        return labels

    def _families(self, columns: Iterable[int]) -> dict[str, list[int]]:
        """Group the columns that have one sd between them, by label."""
        families: dict[str, list[int]] = {}
        for p in columns:
            label = self._whole[p] if self._source[p].random else self.names[p]
            families.setdefault(label, []).append(p)
        return families

    def setting(self, name: str) -> list[float | None]:
        """Return one of the prior's numbers for each column, or None where it was not given."""
        return [self.given(name, p) for p in range(len(self.terms))]

    def given(self, name: str, column: int) -> float | None:
        """Return a number that was given for a column, or for a lookup counted on from those."""
        return next((own[name] for own in self._given[column] if name in own), None)

    def sd_family(self, column: int) -> str:
        """Name the prior of a column's σ: the one chosen, or the one that was given a number."""
        if column in self.steps:  # an inverse gamma would rule a flat curve out
            return "half_normal"
        if self.prior.sigma is not None:
            return self.prior.sigma
        for own in self._given[column]:
            if "sigma_shape" in own or "sigma_rate" in own:
                return "inverse_gamma"
            if "sigma_scale" in own:
                break
        return "half_normal"

    def labels(self, columns: Iterable[int]) -> list[str]:
        """Return the columns' terms."""
        return [self.terms[p] for p in columns]

    def predictors(self, data: EventData) -> np.ndarray:
        """Return (sequences, 1 + covariates + groups): a one, w_k, and indicators of the groups.

        A sequence from a new group has no indicator, and so the mean of all groups. Nor has any
        sequence one for its kind, which only the sampler knows.
        """
        columns = [np.ones(len(data))]
        for name, levels in self._levels.items():
            values = sequence_column(data, name)
            if (_levels(data, name) is None) != (levels is None):
                raise ModelError(f"The sequences' {name!r} must be of the fitted data's kind.")
            if levels is None:
                columns.append(np.array(values, dtype=np.float64))
                continue
            if new := set(values) - set(levels):
                raise ModelError(f"The fitted sequences' {name!r} had no level {listing(new)}.")
            columns += [np.array(values) == level for level in levels[1:]]
        for name, labels in self.groupings.items():
            group = np.array([_text(sequence.covariates.get(name, "")) for sequence in data])
            columns += [(group == label) & (self.prior.kinds == 1) for label in labels]
        return np.stack(columns, 1).astype(np.float64)


def sequence_column(data: EventData, name: str, user: str = "The prior") -> list[float | str]:
    """Return a covariate of the sequences, which `user` needs."""
    known = data.sequences[0].covariates
    if not isinstance(name, str) or name not in known:
        refuse_incomplete(data, "sequences", name, user)
        raise ModelError(f"The sequences table has no column {name!r}. {suggest(name, known)}")
    return [sequence.covariates[name] for sequence in data]


def covariate_columns(data: EventData, name: str, user: str) -> dict[str, np.ndarray]:
    """Return a covariate of the sequences as numbers, or as an indicator of each later level."""
    values, levels = np.array(sequence_column(data, name, user)), _levels(data, name)
    if levels is None:
        return {name: values}
    return {f"{name}[{x}]": (values == x).astype(np.float64) for x in levels[1:] or levels}


def _levels(data: EventData, name: str) -> list[str] | None:
    values = sequence_column(data, name)
    return sorted(set(map(str, values))) if any(isinstance(v, str) for v in values) else None


def _spread(values: np.ndarray) -> float:
    """Return the distance of two values, the sd of more, or the size of a constant."""
    spread = np.ptp(values) if len(np.unique(values)) <= 2 else values.std()
    return float(spread or abs(values[0]) or 1.0)


def _text(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"

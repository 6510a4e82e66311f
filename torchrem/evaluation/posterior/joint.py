"""Describe several effects at once, by their covariance and by weighted sums of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd
import torch
from scipy.special import ndtr
from torch import Tensor

from torchrem.errors import ModelError, is_number, listing, suggest
from torchrem.evaluation.posterior.summary import SummaryRows, summarise
from torchrem.inference.geometry.conditional import root_of
from torchrem.inference.run import Estimate
from torchrem.priors.layout import Layout
from torchrem.priors.sites import MEAN

DRAWS = 4000  # from the normal around a point estimate


def normal_draws(mean: Tensor, covariance: Tensor, count: int, seed: int = 0) -> Tensor:
    """Draw (count, terms) from a normal, in pairs that mirror one another."""
    root, generator = root_of(covariance), torch.Generator().manual_seed(seed % 2**63)
    shape = (count + 1) // 2, root.shape[1]
    noise = torch.randn(shape, generator=generator, dtype=root.dtype, device="cpu")
    return mean + torch.cat([noise, -noise])[:count] @ root.T


@dataclass(frozen=True)
class EffectDraws:
    """Hold some effects of the population, or of one sequence.

    Attributes:
        draws: (chain, draw, terms).
        errors: a point estimate's covariance, and otherwise None.
    """

    parameter: str
    sequence: str | None
    terms: Sequence[str]
    draws: Tensor
    errors: Tensor | None

    def take(self, columns: Sequence[int]) -> "EffectDraws":
        """Return the effects in these places."""
        terms, columns = [self.terms[p] for p in columns], list(columns)
        errors = None if self.errors is None else self.errors[columns][:, columns]
        return EffectDraws(self.parameter, self.sequence, terms, self.draws[..., columns], errors)

    def sample(self, count: int = DRAWS, seed: int = 0) -> Tensor:
        """Return (draws, terms). A point estimate's are drawn from the normal of its errors."""
        if self.errors is None:
            return self.draws.flatten(0, 1)
        if bool((lost := self.errors.diagonal().isnan()).any()):
            names = listing(self.terms[p] for p in lost.nonzero()[:, 0].tolist())
            raise ModelError(f"{names} have no finite estimate. Use mcmc or map.")
        return normal_draws(self.draws[0, 0], self.errors, count, seed)

    def covariance(self) -> pd.DataFrame:
        """Return the covariance, term by term."""
        matrix = self.draws.flatten(0, 1).T.cov() if self.errors is None else self.errors
        terms = pd.Index(self.terms, name="term")
        return pd.DataFrame(matrix.reshape(len(terms), -1).numpy().copy(), terms, terms)

    def contrast(self, weights: Mapping[str, float], chains: bool) -> pd.DataFrame:
        """Return a row of the summary for a weighted sum, with the chance that it is above 0."""
        own = self.take([self.terms.index(term) for term in weights])
        weight = self.draws.new_tensor(list(weights.values()))
        draws = (own.draws @ weight)[..., None]
        sd = None if own.errors is None else {"": (weight @ own.errors @ weight).sqrt()[None]}
        label = "".join(
            f" {'+-'[x < 0]} {f'{abs(x):g} * ' * (abs(x) != 1)}{term}"
            for term, x in weights.items()
        )
        label = label.removeprefix(" +").strip()
        rows = SummaryRows("", None, self.parameter, [label], [self.sequence])
        table = summarise(Estimate({"": draws}, {}, sd), [rows], chains)
        if sd:
            return table.assign(p_positive=ndtr(table["estimate"] / table["sd"]))
        return table.assign(p_positive=float((draws > 0).double().mean()))


@dataclass(frozen=True)
class Joint:
    """Hold a fit's effects. `errors` gives a point estimate's covariances, which can be slow."""

    estimate: Estimate
    layout: Layout
    sequences: Sequence[str]
    errors: Callable[[], Mapping[str, Tensor]]

    def of_sequence(self, k: int) -> EffectDraws:
        """Return the effects of all terms in one sequence."""
        errors = None if self.estimate.sd is None else self.errors()["beta"]
        errors = None if errors is None else errors[min(k, len(errors) - 1)]
        beta = self.estimate.parameters["beta"][:, :, k]
        return EffectDraws("beta", self.sequences[k], self.layout.terms, beta, errors)

    def common(self) -> EffectDraws:
        """Return μ, or else the shared effects. A lone sequence shares all its fixed ones."""
        layout, values = self.layout, self.estimate.parameters
        if layout.pooling == "partial" and (layout.with_mu or layout.function):
            errors = None if self.estimate.sd is None else self.errors()["mu"]
            if layout.function is not None:
                return EffectDraws("mu", None, layout.terms, values[MEAN].mean(2), errors)
            return EffectDraws("mu", None, layout.labels(layout.with_mu), values["mu"], errors)
        fixed = sorted(set(range(len(layout.terms))) - set(layout.random) | set(layout.common))
        own = self.of_sequence(0).take(fixed if len(self.sequences) == 1 else layout.shared)
        return EffectDraws("beta", None, own.terms, own.draws, own.errors)

    def normal_effects(self, count: int) -> Tensor:
        """Draw all sequences' effects (count, sequences, terms) around a point estimate.

        Where they share an uncertainty, their average has that of μ, less what σ explains of that.
        """
        layout, size = self.layout, len(self.sequences)
        seeds = range(size) if layout.varying else [0] * size
        beta = torch.stack([self.of_sequence(k).sample(count, x) for k, x in enumerate(seeds)], 1)
        if layout.varying and (common := self.common()).terms and size > 1:
            columns = [layout.terms.index(term) for term in common.terms]
            assert common.errors is not None
            errors = common.errors.clone()
            sigma = None if layout.function else self.estimate.parameters.get("sigma")
            for (p, *_), sd in zip(
                layout.scales, [] if sigma is None else sigma[0, 0], strict=False
            ):
                errors.diagonal()[[p == column for column in columns]] -= sd**2 / size
            mean = self.estimate.parameters["beta"][0, 0, :, columns].mean(0)
            shift = normal_draws(mean, errors, count, size) - beta[..., columns].mean(1)
            beta[..., columns] += shift[:, None]
        return beta

    def covariance(self) -> pd.DataFrame:
        """Return the covariance of the `common` effects, but for those of actors."""
        common, actors = self.common(), set(self.layout.labels(self.layout.common))
        if not (kept := [p for p, term in enumerate(common.terms) if term not in actors]):
            raise ModelError(
                "The sequences have no effect in common. Use pooling='partial' or 'complete', or "
                "fit one sequence."
            )
        return common.take(kept).covariance()

    def contrast(self, weights: Mapping[str, float], chains: bool) -> pd.DataFrame:
        """Return one row if all terms are common, and else one for each sequence that has them."""
        numbers = isinstance(weights, Mapping) and all(map(is_number, weights.values()))
        if not numbers or not any(weights.values()):
            raise ModelError(
                "A contrast gives terms their weights, which are numbers and not all 0: "
                "{'sender(female)': 1, 'receiver(female)': -1}."
            )
        common = self.common()
        if found := by_label(weights, common.terms):
            return common.contrast(found, chains)
        rows, known = [], dict.fromkeys(common.terms)
        for k, sequence in enumerate(self.sequences):
            labels = [label or "" for label in self.layout.labels_in(sequence)]
            known |= dict.fromkeys(filter(None, labels))
            if found := by_label(weights, labels):
                own = replace(self.of_sequence(k), terms=labels)
                rows.append(own.contrast(found, chains))
        for term in () if rows else weights:
            if not by_label({term: 1}, list(known)):
                raise ModelError(f"The fit has no term {term!r}. {suggest(term, known)}")
        if not rows:
            raise ModelError(f"No sequence has all of {listing(weights)}.")
        return pd.concat(rows, ignore_index=True)


def match_label(name: object, labels: Sequence[str]) -> str | None:
    """Return the label as written, or else the one that differs just in spaces."""
    if name and name in labels:
        return str(name)
    plain = "".join(str(name).split())
    return next((x for x in labels if x and "".join(x.split()) == plain), None)


def by_label(weights: Mapping[str, float], labels: Sequence[str]) -> dict[str, float]:
    """Return the weights under these labels, or none unless all are among them."""
    found: dict[str, float] = {}
    for name, weight in weights.items():
        if (label := match_label(name, labels)) is None:
            return {}
        found[label] = found.get(label, 0.0) + float(weight)
    return {label: weight for label, weight in found.items() if weight}

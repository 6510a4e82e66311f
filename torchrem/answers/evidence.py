"""Give the Bayes factors for μ = 0, for σ = 0 and for a contrast, by Savage and Dickey's ratio.

That is the posterior density at 0 over the prior's. For any density w of the tested parameter ω
given the others, the first is the posterior mean of

    w(ω | others) p(0, others, events) / p(ω, others, events)      (Chen 1994).

The others are the whitened z, so that every sequence's β follows ω. For w we take the exact density
at a few points, joined by straight lines in its logarithm.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd
import torch
from torch import Tensor

from torchrem.answers.posterior import AT_ONCE, Posterior, require_posterior
from torchrem.errors import ModelError, listing, warn
from torchrem.evaluation.posterior.joint import by_label
from torchrem.fitting.results import Results
from torchrem.priors.layout import Layout
from torchrem.priors.scales import Hyperparameters
from torchrem.progress import tracked

SCALES = {"": 1.0, "_narrow": 0.5, "_wide": 2.0}  # of the prior, by the ending of their columns
COLUMNS = [name + ending for name in ("bf_zero", "bf_alike") for ending in SCALES]
QUANTILES = (0.002, 0.1, 0.5, 0.9, 0.998)  # of ω's draws, at which the density is evaluated
NEARLY_ZERO = 1e-4  # times σ's median. It stands for 0, which has no logarithm.
# Draws are added until the Monte Carlo error, as a share of the Bayes factor, is below a tolerance.
TOLERANCE, ROUGH = 0.04, 0.3
SMALL, NEGLIGIBLE, HOPELESS = 1e-2, 1e-4, 1e-10  # Bayes factors that need ever fewer draws
LEAST_DRAWS, DRAWS_AT_FULL_ERROR = 64, 4.0  # A tolerance t gets at most the second over t² draws.


@dataclass
class Hypothesis:
    """Say that a parameter ω is 0.

    Attributes:
        omega: (draws,).
        direction: (size,) how θ moves with ω, or with log ω if that is a σ.
        mean, scale: of ω's prior, which is a half-normal for a σ and otherwise a normal.
        log_ratios: the estimates of the log posterior density at 0, from each draw so far.
    """

    term: str
    column: str
    omega: Tensor
    direction: Tensor
    mean: float
    scale: float
    log_ratios: list[Tensor] = field(default_factory=list)

    @property
    def of_sd(self) -> bool:
        return self.column == "bf_alike"

    def log_prior(self, omega: Tensor, widening: float = 1.0) -> Tensor:
        """Return the log density of ω's prior, with its scale multiplied by `widening`."""
        normal = torch.distributions.Normal(omega.new_tensor(self.mean), self.scale * widening)
        return normal.log_prob(omega) + math.log(2) * self.of_sd

    def estimate(self) -> tuple[float, float]:
        """Return the Bayes factor so far, and its Monte Carlo error as a share of it."""
        logs = torch.cat(self.log_ratios) - self.log_prior(self.omega.new_zeros(()))
        ratios = (logs - logs.max()).exp()
        error = (ratios.std() / ratios.mean() / len(logs) ** 0.5).nan_to_num(0.0)
        return float(logs.exp().mean()), float(error)

    def under(self, widening: float) -> float:
        """Return the Bayes factor under another scale. Only the alternative's evidence changes."""
        gain = self.log_prior(self.omega, widening) - self.log_prior(self.omega)
        log_mean = gain.logsumexp(0) - math.log(len(gain))
        return float((gain.new_tensor(self.estimate()[0]).log() - log_mean).exp())


@torch.no_grad()
def evidence(
    results: Results, weights: Mapping[str, float] | None, tolerance: float = TOLERANCE
) -> pd.DataFrame:
    """Tabulate the Bayes factors of every term, or that of one contrast."""
    require_posterior(results, "A Bayes factor")
    layout = results.bound.layout
    if layout.prior.kinds > 1:
        raise ModelError(
            "With kinds, no one parameter says that an effect is 0 or that the sequences are "
            "alike. Take the Bayes factors from a fit with kinds=1."
        )
    if not layout.with_mu and len(results.data) > 1:
        raise ModelError(
            "A Bayes factor is for an effect that the sequences have in common, and separate fits "
            "have none. Use pooling='partial' or 'complete'."
        )
    contrasts = [] if weights is None else [_contrast(results, weights)]
    if weights is None:
        tested = [p for p in _plain(layout) if p not in layout.intercepts]
        contrasts = [(layout.terms[p], {p: 1.0}) for p in tested]
    posterior = Posterior(results)
    hypotheses = [_of_means(posterior, *contrast) for contrast in contrasts]
    hypotheses += _of_sds(posterior) if weights is None else []
    if not hypotheses:
        raise ModelError("The model has no effect whose being 0 would mean anything. Add a term.")
    count, left = min(round(DRAWS_AT_FULL_ERROR / tolerance**2), len(posterior.theta)), hypotheses
    batches = torch.arange(count).split(AT_ONCE)
    for draws in tracked(batches, "evidence", len(batches)):
        _add_draws(posterior, left, draws)
        if not (left := [one for one in left if _goes_on(one, int(draws[-1]) + 1, tolerance)]):
            break
    if rough := [x.term for x in left if x.estimate()[0] > SMALL and x.estimate()[1] > ROUGH]:
        warn(
            f"The Bayes factors of {listing(dict.fromkeys(rough))} have a Monte Carlo error of "
            f"over {ROUGH:.0%}. Fit with more draws.",
            depth=2,
        )
    rows: dict[str, dict[str, float]] = {term: {} for term in layout.terms}  # in the model's order
    for one in hypotheses:
        own = {one.column + ending: one.under(widening) for ending, widening in SCALES.items()}
        rows.setdefault(one.term, {}).update(own)
    found = [{"term": term, **row} for term, row in rows.items() if row]
    return pd.DataFrame(found, columns=["term", *COLUMNS])


def _plain(layout: Layout) -> list[int]:
    """Return the columns whose μ has a normal prior of its own, so neither random nor a curve's."""
    drawn = layout.random_or_curved
    return [p for p in layout.with_mu if p not in drawn]


def _contrast(results: Results, weights: Mapping[str, float]) -> tuple[str, dict[int, float]]:
    """Return a contrast's label, and its weights by column."""
    layout, table = results.bound.layout, results.joint.contrast(weights, chains=False)
    columns = {layout.terms[p]: p for p in _plain(layout)}
    if not (found := by_label(weights, list(columns))):
        raise ModelError(
            "A contrast's Bayes factor is for fixed effects that the sequences have in common, and "
            f"not for those of actors or curves. Choose from {listing(columns)}."
        )
    return table["term"][0], {columns[term]: weight for term, weight in found.items()}


def _places(posterior: Posterior) -> dict[str, Tensor]:
    """Return where each site stands in θ."""
    prior = posterior.target.traced or posterior.target.coordinates
    return prior.split(torch.arange(prior.size))


def _of_means(posterior: Posterior, term: str, weights: Mapping[int, float]) -> Hypothesis:
    """Test a weighted sum of μ. The other coefficients follow it, as in the posterior."""
    h, places, theta = posterior.target.hierarchy, _places(posterior), posterior.theta
    weight = theta.new_tensor([weights.get(p, 0.0) for p in h.layout.with_mu])
    omega, direction = theta[:, places["mu"]] @ weight, torch.zeros_like(theta[0])
    moving = places["mu"][[h.layout.with_mu.index(p) for p in _plain(h.layout)]]
    moving = torch.cat([moving, places.get("slope", moving[:0]).flatten()])
    centred = omega - omega.mean()
    direction[moving] = centred @ theta[:, moving] / centred.square().sum()
    mean, scale = weight @ h.mu_mean[h.with_mu], (weight * h.mu_sd[h.with_mu]).norm()
    return Hypothesis(term, "bf_zero", omega, direction, float(mean), float(scale))


def _of_sds(posterior: Posterior) -> list[Hypothesis]:
    """Test each σ that has a half-normal prior. An inverse gamma rules 0 out."""
    h, theta, found = posterior.target.hierarchy, posterior.theta, []
    numbers = Hyperparameters.of(h.layout, h.scales)
    for at, (label, (p, *_)) in enumerate(zip(h.layout.scale_labels, h.layout.scales, strict=True)):
        if not numbers.inverse_gamma[p]:
            place = _places(posterior)["sigma"][at]
            direction = (torch.arange(theta.shape[1]) == place).double()
            scale = float(numbers.sigma_scale[p])
            found.append(
                Hypothesis(label, "bf_alike", theta[:, place].exp(), direction, 0.0, scale)
            )
    return found


def _goes_on(hypothesis: Hypothesis, draws: int, tolerance: float) -> bool:
    factor, error = hypothesis.estimate()
    if draws < LEAST_DRAWS:
        return factor > HOPELESS
    return factor > NEGLIGIBLE and error > tolerance * (3 if factor < SMALL else 1)


def _add_draws(posterior: Posterior, hypotheses: list[Hypothesis], draws: Tensor) -> None:
    """Give each hypothesis the estimates of these draws."""
    density, whitening, theta = (
        posterior.density(draws),
        posterior.whitening,
        posterior.theta[draws],
    )
    varying = posterior.target.hierarchy.take_varying(posterior.values["beta"][draws])
    z = density.effects_of(whitening, density.frame(whitening, theta), varying).z

    def log_density(theta: Tensor) -> Tensor:
        at = density.frame(whitening, theta)
        point = density.population_point(whitening, theta, at, density.effects(whitening, at, z))
        return point.log_density.nan_to_num(-1e300, -1e300, -1e300)

    here = log_density(theta)
    for one in hypotheses:
        zero = NEARLY_ZERO * one.omega.median() * one.of_sd
        nodes = torch.cat([one.omega.quantile(theta.new_tensor(QUANTILES)), zero[None]]).unique()
        omega = one.omega[draws]
        # For a σ, θ holds its logarithm, and the density of σ itself is 1 / σ times as high.
        steps = (nodes[:, None] / omega).log() if one.of_sd else nodes[:, None] - omega
        moved = torch.stack([log_density(theta + step[:, None] * one.direction) for step in steps])
        relative = (moved - here - steps * one.of_sd).T
        at_zero = relative[:, int((nodes < zero).sum())]
        one.log_ratios.append(_log_interpolated(nodes, relative, omega) + at_zero)


def _log_interpolated(nodes: Tensor, values: Tensor, at: Tensor) -> Tensor:
    """Join log densities (draws, nodes) by straight lines, normalise, and read each draw `at`."""
    values = (values - values.amax(1, keepdim=True)).clamp(min=-1e4)
    rise = values.diff().abs().clamp(min=1e-9)
    total = values[:, 1:].maximum(values[:, :-1]).exp() * -(-rise).expm1() / rise * nodes.diff()
    left = (torch.searchsorted(nodes, at.contiguous()) - 1).clamp(0, len(nodes) - 2)
    low, high = values.gather(1, torch.stack([left, left + 1], 1)).T
    line = low.lerp(high, (at - nodes[left]) / nodes.diff()[left])
    return (line - total.sum(1).log()).where((at >= nodes[0]) & (at <= nodes[-1]), -torch.inf)

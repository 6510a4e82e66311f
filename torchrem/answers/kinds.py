"""Say which kind each sequence is of, and how well a prior foresees a whole new sequence."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torchrem.answers.posterior import AT_ONCE, Posterior, require_posterior
from torchrem.errors import ModelError, choose, listing, whole_number
from torchrem.evaluation.posterior.loo import LEAST_DRAWS, Pointwise
from torchrem.fitting.results import Results
from torchrem.inference.density import Plain
from torchrem.priors.analytic import Coordinates
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.kinds import chances, with_kinds
from torchrem.priors.sites import SHARE
from torchrem.tensors import HOST, on_host

MOST_DRAWS = 2000


def membership(results: Results) -> pd.DataFrame:
    """Tabulate each sequence's posterior probability of being of each kind."""
    layout, data = results.bound.layout, results.data
    if (kinds := layout.prior.kinds) == 1:
        raise ModelError("This fit has no kinds of sequence. Fit under Prior(kinds=2).")
    h = Hierarchy(layout, layout.predictors(data), results.scales, HOST)
    table = {
        "sequence": np.repeat(np.array(data.labels, dtype=object), kinds),
        "kind": np.tile(np.arange(1, kinds + 1), len(data)),
        "probability": chances(h, results.estimate.parameters).mean((0, 1)).flatten().numpy(),
    }
    return pd.DataFrame(table)


def left_out(results: Results, by: str, draws: int | None = None) -> Pointwise:
    """Return each "event"'s or each "sequence"'s share of WAIC and LOO."""
    if choose("unit to leave out", by, ["event", "sequence"]) == "event":
        return results.pointwise(draws)
    with on_host():
        return _by_sequence(results, whole_number("draws", draws or MOST_DRAWS, LEAST_DRAWS))


@torch.no_grad()
def _by_sequence(results: Results, draws: int) -> Pointwise:
    """Score each sequence by p(its events | the population), with β integrated out by Laplace.

    Leaving out one event says little about the population, as the sequence's other events settle
    its β. Leaving out the sequence does.
    """
    what, layout = "Leaving out a whole sequence", results.bound.layout
    require_posterior(results, what)
    if layout.pooling != "partial" or layout.prior.family == "student_t":
        raise ModelError(f"{what} needs pooling='partial', and a normal or a correlated prior.")
    if layout.lookups:
        raise ModelError(
            f"{what} cannot integrate out {listing(layout.lookups, 2)}. Compare fits that have "
            "just actors' effects, such as receiver(actor, random=true), in place of those."
        )
    posterior = Posterior(results)
    target, count = posterior.target, min(draws, len(posterior.theta))
    shares = posterior.values.get(SHARE, posterior.theta.new_ones(count, 1))
    each = []
    for kind in range(layout.prior.kinds):
        prior = Coordinates(target.hierarchy)
        if layout.prior.kinds > 1:
            prior.predictors = with_kinds(target.hierarchy, torch.full((len(results.data),), kind))
        density, parts = Plain(replace(target, coordinates=prior)), []
        for theta in posterior.theta[:count].split(AT_ONCE):
            at = density.frame(posterior.whitening, theta)
            value = density.effects(posterior.whitening, at, torch.zeros_like(at.mean)).log_density
            if at.population.coupling.numel():  # `log_density` takes the effects as independent.
                sd = at.population.log_scale.exp()
                scaled = at.population.coupling_matrix() * sd[..., None] * sd[..., None, :]
                value = value + (scaled + torch.eye(sd.shape[-1])).logdet() / 2
            parts.append(value)
        each.append(torch.cat(parts) + shares[:count, kind, None].log())
    return Pointwise.of([torch.stack(each).logsumexp(0).T.contiguous()], efficiency=1.0)

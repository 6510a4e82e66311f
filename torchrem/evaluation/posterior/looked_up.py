"""Label the random effects that are looked up, and pair their draws with the other parameters'."""

from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from torchrem.evaluation.posterior.summary import SummaryRows, summarise
from torchrem.inference.run import Estimate, LookedUp
from torchrem.priors.layout import Layout
from torchrem.priors.sites import MEAN


def by_kind(found: LookedUp, layout: Layout) -> dict[str, LookedUp]:
    """Split the effects by the label of their kind."""
    return found.split({label: len(lookup.keys) for label, lookup in layout.lookups.items()})


def joined(parts: list[LookedUp]) -> LookedUp:
    """Put kinds that have the same `places` end to end."""
    fields = zip(*(part[:3] for part in parts), strict=True)
    mean, sd, draws = (torch.cat(field, -1) for field in fields)
    return LookedUp(mean, sd, draws, parts[0].places)


def population_means(found: LookedUp, layout: Layout) -> Tensor:
    """Return the effects' means, with 0 for those that are a sequence's own: (effects,)."""
    kinds = zip(by_kind(found, layout).values(), layout.lookups.values(), strict=True)
    return torch.cat([part.mean * lookup.shared for part, lookup in kinds])


def with_effects(estimate: Estimate, most: int | None = None) -> tuple[Estimate, Tensor | None]:
    """Return the draws for which the effects were kept, as one chain, and those (draws, effects).

    There are at most `most`. A point estimate comes with the effects' mode. Sampled weights stand
    at their mean in the networks, so the effects' draws lose what a regression puts down to those.
    """
    if estimate.weights is not None and (moves := estimate.weights.moves) is not None:
        basis = torch.linalg.qr(moves.flatten(0, 1)).Q

        def given(draws: Tensor) -> Tensor:
            flat = draws.reshape(len(basis), -1)
            return (flat - basis @ (basis.T @ (flat - flat.mean(0)))).view(draws.shape)

        moved = {n: given(x) for n, x in estimate.parameters.items() if n in ("beta", "mu", MEAN)}
        return replace(estimate, parameters=estimate.parameters | moved), None
    if (found := estimate.looked_up) is None:
        return estimate, None
    if estimate.sd is not None:
        return estimate, found.mean[None]
    count = len(found.places)
    some = torch.linspace(0, count - 1, min(count, most or count), device="cpu").long()
    length, index = estimate.stats["log_likelihood"].shape[1], found.places[some]
    values = {n: x[index // length, index % length][None] for n, x in estimate.parameters.items()}
    return replace(estimate, parameters=values), found.draws[some]


def actor_rows(estimate: Estimate, layout: Layout, chains: bool) -> list[pd.DataFrame]:
    """Return the summary's rows for the actors' effects. Thinned draws give no ESS or R-hat."""
    tables, shape = [], estimate.stats["log_likelihood"].shape
    for label, found in by_kind(estimate.looked_up, layout).items() if estimate.looked_up else ():
        if (lookup := layout.lookups[label]).of_pairs:
            continue
        owners, whole = lookup.owners(), len(found.draws) == shape.numel()
        terms = [f"{label}[{actor}]" for actor in owners["actor"]]
        rows = SummaryRows("", None, "beta", terms, list(owners["sequence"]))
        if estimate.sd is None:
            own = Estimate({"": found.draws.double().unflatten(0, shape if whole else (1, -1))}, {})
        else:
            own = Estimate({"": found.mean[None, None]}, {}, {"": found.sd})
        table = summarise(own, [rows], chains and whole)
        tables.append(table.assign(estimate=found.mean.numpy(), sd=found.sd.numpy()))
    return tables

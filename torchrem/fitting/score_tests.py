"""Set up a fit's score tests."""

from collections.abc import Sequence

import torch

from torchrem.errors import ModelError
from torchrem.evaluation.posterior.population import population_moments
from torchrem.evaluation.score_tests import Path, Scores
from torchrem.fitting.estimation import design_options
from torchrem.fitting.results import Results
from torchrem.specification import FormulaLike, Terms, seeded
from torchrem.statistics.base import is_learned, is_offset, stands_alone
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import evenly_spaced

DRAWS = 32


@torch.no_grad()
def score_tests(
    results: Results, add: FormulaLike | None = None
) -> tuple[dict[str, Path], dict[str, tuple[float, float]]]:
    """Return the path of each fixed effect that is no curve, and the test of each term to `add`."""
    if add is None and results.paths is not None:
        return results.paths, {}
    parts, layout = results.bound.parts, results.bound.layout
    if layout.lookups:
        raise ModelError(
            "The score tests do not allow for random effects without columns, such as those of "
            "heterogeneity(). Fit the model with varying(), or with the missing term, to see."
        )
    own = parts["formula"]
    with seeded(0):
        wider = own if add is None else _with(results, add)
        networks = list((parts | {"formula": wider}).values())
        added = list(wider.statistics)[len(own.statistics) :]
        source = [one for network in networks for one in network.source]
        # The added terms' columns come last, after those of any endings.
        order = sorted(range(len(source)), key=lambda p: source[p] in added)
        scores, source = _scores(results, networks, order), [source[p] for p in order]
        paths = {
            term: scores.path(p)
            for p, term in enumerate(layout.terms)
            if not (source[p].random or stands_alone(source[p]))
        }
        missing = {
            one.label: scores.missing([p for p, other in enumerate(source) if other is one])
            for one in added
        }
    results.paths = paths if add is None else results.paths
    return paths, missing


def _with(results: Results, add: FormulaLike) -> IntensityNetwork:
    network, terms = results.bound.parts["formula"], Terms.of(add)
    for one in terms.statistics:
        if one.label in (own.label for own in network.statistics):
            raise ModelError(f"{one.label} is in the model already, so it cannot be missing.")
    more = Terms(terms.statistics, intercept=False).network(network.factor, results.data, "all")
    for one in more.statistics:
        if one.random or is_learned(one) or is_offset(one):
            raise ModelError(
                f"A score test is of fixed effects, which {one.label} does not have. Fit the "
                "model with it, and compare the two."
            )
    return network.joined(more, results.data)


def _scores(results: Results, networks: Sequence[IntensityNetwork], order: list[int]) -> Scores:
    found, layout, data = results.estimate, results.bound.layout, results.data
    mle, beta = results.settings["method"] == "mle", found.parameters["beta"]
    terms = beta.shape[-1]
    predictors = torch.from_numpy(layout.predictors(data))
    common = torch.zeros(predictors.shape[1], terms, dtype=torch.bool)
    common[0, layout.with_mu], common[1:, layout.regressed] = True, True
    if mle:
        prior = None if layout.varying else beta.new_zeros(terms, terms)
    else:
        prior = population_moments(found, layout, results.scales, data, data)[1]
    options = design_options(results.bound, results.settings["seed"], prior=False)
    at = results.effects(data), evenly_spaced(beta, DRAWS if found.sd is None else 0)
    return Scores(networks, order, data, options, *at, prior, predictors, common)

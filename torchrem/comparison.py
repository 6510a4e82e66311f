"""Compare fits of one data set."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchrem.answers.kinds import left_out
from torchrem.data.events import EventData
from torchrem.data.packing import fingerprint
from torchrem.errors import ModelError, warn
from torchrem.evaluation.posterior.loo import Pointwise, standard_error
from torchrem.fit import Fit, results_of
from torchrem.fitting.results import After

CRITERIA = (
    *("log_likelihood", "dic", "p_d", "aic", "bic"),
    *("elpd_waic", "p_waic", "elpd_waic_diff", "se_waic_diff"),
    *("elpd_loo", "se_loo", "p_loo", "elpd_loo_diff", "se_loo_diff", "high_pareto_k"),
    *("elpd_sequences", "elpd_sequences_diff", "se_sequences_diff"),
)


def compare(
    fits: Mapping[str, Fit] | Iterable[Fit],
    data: EventData | None = None,
    at: int | Iterable[int] = (5, 10),
    after: After = 0,
) -> pd.DataFrame:
    """Return a row for each fit with its DIC, WAIC, LOO and recall, the best by LOO first.

    A `_diff` column is the fit's elpd less the best one's, or that difference's standard error.
    A criterion that a fit does not have is NaN, and one that no fit has is left out. If any fit has
    kinds, `elpd_sequences` is LOO by whole sequences. That tells their number, and sets the order.

    Args:
        fits: of the same data under the same likelihood; by name, or named "1", "2", ... in order.
        data: whole sequences, for the recall. By default the fitted events.
        at: its cutoffs.
        after: how many events of each sequence it skips.

    Examples:
        >>> replies = Model("pshift(AB-BA)").fit(data, draws=100)
        >>> len(compare({"replies": replies, "with the core": fit}))
        2
    """
    named = _named(fits)
    _check_comparable(named)
    cutoffs = list(at) if isinstance(at, Iterable) else [at]
    rows: dict[str, dict[str, Any]] = {}
    pointwise: dict[str, Pointwise] = {}
    for name, fit in named.items():
        recall = fit.recall(data, cutoffs, after)
        rows[name] = {"method": fit.settings["method"], "terms": len(fit.terms), **fit.criteria()}
        rows[name] |= {f"recall_at_{z}": share for z, share in recall.items()}
        results = results_of(fit)
        if reason := results.without_loo():
            cautions = [reason] if results.estimate.sd is None or results.bound.controls else []
        else:
            pointwise[name] = results.pointwise()
            rows[name] |= pointwise[name].totals()
            cautions = results.loo_warnings(pointwise[name])
        warn(*(f"{name}: {caution}" for caution in cautions))
    criteria = {
        x: {name: getattr(own, x) for name, own in pointwise.items()} for x in ("waic", "loo")
    }
    if any(results_of(fit).bound.layout.prior.kinds > 1 for fit in named.values()):
        criteria["sequences"] = _by_sequence(named)
    for criterion, values in criteria.items():
        if not values:
            continue
        best = max(values.values(), key=lambda own: np.nan_to_num(own.sum(), nan=-np.inf))
        for name, own in values.items():
            rows[name][f"elpd_{criterion}"] = float(own.sum())
            rows[name][f"elpd_{criterion}_diff"] = float((own - best).sum())
            rows[name][f"se_{criterion}_diff"] = standard_error(own - best)
    table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="model"))
    recalls = [column for column in table if column.startswith("recall_at_")]
    table = table[["method", "terms", *(c for c in CRITERIA if c in table), *recalls]]
    keys = [key for key in ("elpd_sequences", "elpd_loo", "dic", "aic") if key in table]
    ascending = [not key.startswith("elpd") for key in keys]
    return table.sort_values(keys, ascending=ascending, kind="stable") if keys else table


def _by_sequence(fits: Mapping[str, Fit]) -> dict[str, np.ndarray]:
    """Return each sequence's LOO under each fit that can give it, and warn about the others."""
    found = {}
    for name, fit in fits.items():
        try:
            own = left_out(results_of(fit), "sequence")
        except ModelError as error:
            cautions = [str(error)]
        else:
            found[name], cautions = own.loo, results_of(fit).loo_warnings(own, "sequence")
        warn(*(f"{name}: {caution}" for caution in cautions), depth=2)
    return found


def _named(fits: Mapping[str, Fit] | Iterable[Fit]) -> dict[str, Fit]:
    if not isinstance(fits, Iterable) or isinstance(fits, str):
        raise ModelError("compare takes a list of fits, or a dict of them by name.")
    pairs = fits.items() if isinstance(fits, Mapping) else enumerate(fits, 1)
    named: dict[str, Fit] = {}
    for name, fit in pairs:
        if not isinstance(fit, Fit):
            raise ModelError(f"compare takes fits, and {str(name)!r} is a {type(fit).__name__}.")
        if named.setdefault(str(name), fit) is not fit:
            raise ModelError(f"Two fits have the name {str(name)!r}.")
    if not named:
        raise ModelError("There are no fits to compare.")
    return named


def _check_comparable(fits: dict[str, Fit]) -> None:
    (first, reference), *others = fits.items()
    content = fingerprint(reference.data)
    for name, fit in others:
        both = f"{first!r} and {name!r}"
        if fit.data is not reference.data and fingerprint(fit.data) != content:
            raise ModelError(
                f"{both} were fitted to different data, so their criteria cannot be compared. "
                "Fit both to the same events, windows, actors and covariates."
            )
        if fit.likelihood != reference.likelihood:
            raise ModelError(
                f"{both} have different likelihoods ({reference.likelihood} and {fit.likelihood}), "
                "so their criteria cannot be compared."
            )
        if _sample(fit) != _sample(reference):
            raise ModelError(
                f"{both} did not see the same sampled controls, so their criteria cannot be "
                "compared. Fit both on the whole risk set, or with the same controls, seed and "
                "window= and varying terms; or compare their recall and log_score, which use the "
                "whole risk set."
            )


def _sample(fit: Fit) -> object:
    """Return all that decides which controls were drawn, or None for a fit without controls."""
    bound = results_of(fit).bound
    if not bound.controls:
        return None
    network, cuts = bound.networks[0], None
    if bound.parts["formula"].factor.timed:
        changes = network.change_times(fit.data, [sequence.end for sequence in fit.data])
        cuts = network.windows, np.concatenate(changes).tobytes()
    uniform = np.isnan(results_of(fit).estimate.scales.log_rate)  # format 1 sampled otherwise
    return bound.controls, fit.settings["seed"], cuts, fit.diagnostics.get("processes", 1), uniform

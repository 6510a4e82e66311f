"""Rank actors, pairs or groups by their effects, and say how sure that order is."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from torchrem.data.events import EventData
from torchrem.errors import ModelError, listing, suggest
from torchrem.evaluation.posterior.joint import DRAWS, Joint, match_label
from torchrem.evaluation.posterior.looked_up import by_kind
from torchrem.inference.run import Estimate, LookedUp
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.layout import Layout
from torchrem.priors.scales import Scales
from torchrem.statistics.base import is_common
from torchrem.statistics.fixed.actors import ActorTerm
from torchrem.statistics.fixed.lookups import Lookup
from torchrem.tensors import HOST


def ranked_terms(layout: Layout) -> dict[str, ActorTerm | Lookup]:
    """Return, by label, the terms with an effect for each actor, pair or random level."""
    with_columns = {
        label: one
        for label, one in layout.statistics().items()
        if isinstance(one, ActorTerm) and (one.random or (one.column == "actor" and one.levels))
    }
    return with_columns | layout.lookups


def named_term(term: object, labels: Sequence[str]) -> str | None:
    """Return the label that differs from `term` only in spaces, or in the order of its options."""

    def parts(label: object) -> list[str]:
        return sorted(re.split("[(),]", "".join(str(label).split())))

    return match_label(term, labels) or next((x for x in labels if parts(x) == parts(term)), None)


def ranks(draws: np.ndarray, estimate: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns that give each estimate's rank, and its interval by (draws, effects)."""
    each, rank = rankdata(-draws, "min", axis=1), rankdata(-estimate, "min")
    lower, upper = np.quantile(each, [0.025, 0.975], 0, method="inverted_cdf")
    bounds = {"rank_lower": lower.clip(max=rank), "rank_upper": upper.clip(min=rank)}
    return {"estimate": estimate, "rank": rank} | bounds


def ranking(joint: Joint, data: EventData, term: str | None) -> pd.DataFrame:
    """Rank within each sequence, or among all actors if the sequences share the effects."""
    layout, known = joint.layout, ranked_terms(joint.layout)
    if not known:
        raise ModelError("The model has no effects of actors. Add sender(actor, random=true).")
    if term is None and len(known) > 1:
        raise ModelError(f"Name the term to rank by: {listing(known)}.")
    if (label := next(iter(known)) if term is None else named_term(term, list(known))) is None:
        raise ModelError(f"The fit has no effects of actors in {term!r}. {suggest(term, known)}")
    if isinstance(statistic := known[label], Lookup):
        assert joint.estimate.looked_up is not None
        return _of_lookup(statistic, by_kind(joint.estimate.looked_up, layout)[label])
    columns, casts = layout.of(statistic), [statistic.owners(data, one) for one in data]
    groups = list(zip(data.labels, casts, strict=True))
    if is_common(statistic) or (len(data) > 1 and columns[0] in layout.shared):
        groups = [(None, dict(sorted(pair for cast in casts for pair in cast.items())))]  # type: ignore[list-item]
    tables = []
    for k, (sequence, cast) in enumerate(groups):
        sample = joint.of_sequence(k).take(columns).sample().numpy()
        draws = np.pad(sample, [(0, 0), (0, 1)])[:, list(cast.values())]  # the reference has 0
        table = {"sequence": pd.Series([sequence] * len(cast), dtype=object), "actor": list(cast)}
        table |= ranks(draws, draws.mean(0))
        tables.append(pd.DataFrame(table).sort_values("rank", kind="stable"))
    return pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)


def _of_lookup(lookup: Lookup, found: LookedUp) -> pd.DataFrame:
    owners = lookup.owners()
    sequence, draws, mean = owners["sequence"], found.draws.numpy(), found.mean.numpy()
    # The keys are sorted, so each sequence's effects stand together.
    each = np.split(np.arange(len(mean)), np.flatnonzero(sequence[1:] != sequence[:-1]) + 1)
    parts = [ranks(draws[:, own], mean[own]) for own in each]
    table = pd.DataFrame(owners | {"sequence": pd.Series(sequence, dtype=object)})
    table = table.assign(**{x: np.concatenate([part[x] for part in parts]) for x in parts[0]})
    order = [own[part["rank"].argsort(stable=True)] for own, part in zip(each, parts, strict=True)]
    return table.iloc[np.concatenate(order)].reset_index(drop=True)


def group_ranking(estimate: Estimate, layout: Layout, term: str | None, by: str) -> pd.DataFrame:
    """Rank the groups of one grouping by μ + γ. A point estimate's errors count as independent."""
    if not isinstance(by, str) or by not in layout.groupings:
        has = f"The fit's are {listing(layout.groupings)}. " * bool(layout.groupings)
        raise ModelError(
            f"by= names one of the prior's groups. {has}Fit with Prior(groups={by!r})."
        )
    terms = [layout.names[p] for p in layout.regressed]
    if term is None and len(terms) > 1:
        raise ModelError(f"Name the term to rank by: {listing(terms)}.")
    if (label := terms[0] if term is None else match_label(term, terms)) is None:
        raise ModelError(f"The groups have no effect on {term!r}. {suggest(term, terms)}")
    names, groups, at = list(layout.groupings), layout.groupings[by], terms.index(label)
    first = sum(len(layout.groupings[name]) for name in names[: names.index(by)])
    own = slice(first, first + len(groups))
    hierarchy = Hierarchy(layout, np.ones((1, 1)), Scales(), HOST)
    mu = hierarchy.to_terms({"mu": estimate.parameters["mu"]}, inverse=True)["mu"]
    mu = mu[..., layout.with_mu.index(layout.regressed[at]), None]
    draws = (mu + estimate.parameters["group"][..., own, at]).flatten(0, 1).numpy()
    mean = draws.mean(0)
    if estimate.sd is not None:
        noise = np.random.default_rng(0).normal(size=(DRAWS, len(groups)))
        draws = mean + noise * estimate.sd["group"][own, at].numpy()
    lower, upper = np.quantile(draws, [0.025, 0.975], 0)
    table = pd.DataFrame({"group": groups} | ranks(draws, mean) | {"lower": lower, "upper": upper})
    return table.sort_values("rank", kind="stable", ignore_index=True)

"""Rank actors by their effects, and say how sure that order is."""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from torchrem.data.events import EventData
from torchrem.errors import ModelError, listing, suggest
from torchrem.evaluation.posterior.joint import Joint, match_label
from torchrem.priors.layout import Layout
from torchrem.statistics.base import is_common
from torchrem.statistics.fixed.actors import ActorTerm


def ranked_terms(layout: Layout) -> dict[str, ActorTerm]:
    """Return, by label, the terms with an effect for each actor, or a random one for each level."""
    return {
        label: one
        for label, one in layout.statistics().items()
        if isinstance(one, ActorTerm) and (one.random or (one.column == "actor" and one.levels))
    }


def ranking(joint: Joint, data: EventData, term: str | None) -> pd.DataFrame:
    """Rank within each sequence, or among all actors if the sequences share the effects."""
    layout, known = joint.layout, ranked_terms(joint.layout)
    if not known:
        raise ModelError("The model has no effects of actors. Add sender(actor, random=true).")
    if term is None and len(known) > 1:
        raise ModelError(f"Name the term to rank by: {listing(known)}.")
    if (label := next(iter(known)) if term is None else match_label(term, list(known))) is None:
        raise ModelError(f"The fit has no effects of actors in {term!r}. {suggest(term, known)}")
    statistic = known[label]
    columns, casts = layout.of(statistic), [statistic.owners(data, one) for one in data]
    groups = list(zip(data.labels, casts, strict=True))
    if is_common(statistic) or (len(data) > 1 and columns[0] in layout.shared):
        groups = [(None, dict(sorted(pair for cast in casts for pair in cast.items())))]  # type: ignore[list-item]
    tables = []
    for k, (sequence, cast) in enumerate(groups):
        sample = joint.of_sequence(k).take(columns).sample().numpy()
        draws = np.pad(sample, [(0, 0), (0, 1)])[:, list(cast.values())]  # the reference has 0
        estimate, each = draws.mean(0), rankdata(-draws, "min", axis=1)
        rank = rankdata(-estimate, "min")
        lower, upper = np.quantile(each, [0.025, 0.975], 0, method="inverted_cdf")
        table = {"sequence": pd.Series([sequence] * len(cast), dtype=object), "actor": list(cast)}
        table |= {"estimate": estimate, "rank": rank}
        table |= {"rank_lower": lower.clip(max=rank), "rank_upper": upper.clip(min=rank)}
        tables.append(pd.DataFrame(table).sort_values("rank", kind="stable"))
    return pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)

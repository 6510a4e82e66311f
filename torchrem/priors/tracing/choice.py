"""Choose the function that stands for a prior which has no shortcut, and trace it."""

from collections.abc import Sequence

import torch

from torchrem.data.events import EventData
from torchrem.priors.analytic import WRITTEN_OUT
from torchrem.priors.families import built_in
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.layout import Layout
from torchrem.priors.sites import sequence_table
from torchrem.priors.tracing.completion import whole_prior
from torchrem.priors.tracing.correlated import WrittenOutCorrelations
from torchrem.priors.tracing.density import TracedPrior
from torchrem.statistics.network import IntensityNetwork


def is_traced(layout: Layout) -> bool:
    """Tell whether the prior is a user's function, or a family that is not written out."""
    return layout.function is not None or layout.prior.family not in WRITTEN_OUT


def traced_prior(
    h: Hierarchy,
    networks: Sequence[IntensityNetwork],
    data: EventData,
    dtype: torch.dtype = torch.float64,
    own: Sequence[int] | None = None,
    brief: bool = False,
) -> TracedPrior:
    """Trace the prior. A user's function gets completely pooled sequences as a single one."""
    if (layout := h.layout).function is None:
        kind = WrittenOutCorrelations if layout.prior.family == "correlated" else TracedPrior
        return kind(built_in(h), h, brief=brief)
    if layout.pooling == "complete":
        alone = Layout(layout.prior, "none", networks, data, layout.function)
        h = Hierarchy(alone, alone.predictors(data)[:1], h.scales, h.device)
    return TracedPrior(whole_prior(h, sequence_table(data)), h, dtype, own, brief)

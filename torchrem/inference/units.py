"""Measure the data's units for the prior, over all processes."""

import math

import torch

from torchrem.core.factor import Likelihood
from torchrem.design.design import Design
from torchrem.design.spread import ColumnSummary
from torchrem.errors import ModelError
from torchrem.inference.runtime.shard import Shard
from torchrem.priors.scales import Scales


def data_scales(design: Design, likelihood: Likelihood, shard: Shard | None = None) -> Scales:
    """Return the columns' spreads, and log(events / time at risk), or 0 if there is no clock."""
    shard = shard or Shard()
    parts = zip(*map(shard.each, design.summary), strict=True)
    spread = tuple(ColumnSummary.merged([ColumnSummary(*part) for part in parts]).spread().tolist())
    if not likelihood.timed:
        return Scales(0.0, spread)
    events, time = shard.sum(torch.stack([design.events.sum(), design.time_at_risk.sum()])).tolist()
    if time <= 0:
        raise ModelError("The windows have no length. Give `end`, or use likelihood='ordinal'.")
    if design.endings is None:
        return Scales(math.log(events / time), spread)
    endings, lasted = shard.sum(design.endings).tolist()
    if lasted <= 0:
        raise ModelError(
            "No event lasts for any time in the window. Read them with durations=False."
        )
    return Scales(math.log(events / time), spread, math.log(max(endings, 1) / lasted))

"""The log-likelihood of each event's length: log γ at its end, less its own hazard until then."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchrem.design.blocks.ongoing import Ongoing
from torchrem.design.plan import BLOCK_CELLS, Plan
from torchrem.design.rows import log_rates
from torchrem.tensors import on_host

DRAWS_AT_ONCE = 32


def ending_scores(
    plan: Plan, draws: Tensor, tail: Tensor, most: int | None = None
) -> Iterator[Tensor]:
    """Under (draws, sequences, terms), pieces (outcomes, draws) of at `most` so many, in order.

    What belongs to events that are history only is taken from `tail` (sequences, draws).
    """
    if most is not None:
        plan = Plan(plan.network, plan.history.data, plan.options, min(most, BLOCK_CELLS))
    source = plan.source
    assert isinstance(source, Ongoing)
    for index, (start, stop) in enumerate(source.bounds):
        with on_host(), torch.no_grad():
            block, (span, _, length, _) = plan[index], source.entries(index)
            value = tail.new_zeros(stop - start, len(draws))
            pieces = zip(draws.split(DRAWS_AT_ONCE), value.split(DRAWS_AT_ONCE, 1), strict=True)
            for beta, own in pieces:
                eta = log_rates(plan.network, block.patterns, block.rows, beta)
                hazard = length[block.run_first, None] * eta.exp()[block.run_row]
                own.index_add_(0, span[block.run_first] - start, hazard, alpha=-1)
                own.index_add_(0, block.event - start, eta[block.event_row])
            stray = source.spans.outcome[start:stop] < 0
            tail.index_add_(0, source.spans.sequence[start:stop][stray], value[stray], alpha=-1)
        yield value[~stray]


def has_strays(plan: Plan) -> Tensor:
    """(sequences,) whether each has events that are history only, and whose endings may count."""
    spans = plan.history.timeline.spans
    assert spans is not None
    return torch.bincount(spans.sequence[spans.outcome < 0], minlength=plan.owners) > 0

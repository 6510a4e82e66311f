"""Run a method under a prior that has no shortcut."""

from collections.abc import Callable
from dataclasses import replace

from torchrem.data.events import EventData
from torchrem.inference.run import Estimate, Progress, Run, Snapshot, Target
from torchrem.priors.tracing.choice import traced_prior
from torchrem.specification import BoundModel
from torchrem.tensors import HOST


def under_traced_prior(
    solve: Callable[[Target, Run], Estimate],
    target: Target,
    run: Run,
    bound: BoundModel,
    data: EventData,
) -> Estimate:
    """Run `solve`. A user's function gets completely pooled sequences as a single one."""
    layout, h, shape = bound.layout, target.hierarchy, target.design.shape
    own = target.shard.divide(data) if target.shard.size > 1 else None
    prior = traced_prior(h, bound.networks, data, run.dtype, own)
    if layout.function is None:
        return replace(solve(replace(target, traced=prior), run), sites=tuple(prior.sites))
    if as_one := layout.pooling == "complete":
        pooled = Target.of(target.design.to(HOST).pooled(), prior.hierarchy, run.dtype)
        target = replace(pooled, weights=target.weights)

    def of_all(progress: Progress) -> None:
        def look() -> Snapshot:
            return replace(seen := progress.look(), beta=seen.beta.expand(shape))

        run.report(replace(progress, look=look))

    watched = replace(run, callbacks=[of_all]) if as_one else run
    found = solve(replace(target, traced=prior), watched)
    for values in (found.parameters, found.sd or {}):
        if "beta" in values:
            values["beta"] = values["beta"].expand(*values["beta"].shape[:-2], *shape).contiguous()
    return found.noting(vectorised=prior.recorded)

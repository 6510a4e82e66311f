"""Run a method under a prior that has no shortcut."""

from collections.abc import Callable
from dataclasses import replace

from torchrem.data.events import EventData
from torchrem.inference.run import Estimate, Progress, Run, Snapshot, Target
from torchrem.priors.analytic import WRITTEN_OUT
from torchrem.priors.families import built_in
from torchrem.priors.hierarchy import Hierarchy
from torchrem.priors.layout import Layout
from torchrem.priors.sites import sequence_table
from torchrem.priors.tracing.completion import whole_prior
from torchrem.priors.tracing.density import TracedPrior
from torchrem.specification import BoundModel
from torchrem.tensors import HOST


def is_traced(layout: Layout) -> bool:
    """Tell whether the prior is a user's function, or a family that is not written out."""
    return layout.function is not None or layout.prior.family not in WRITTEN_OUT


def under_traced_prior(
    solve: Callable[[Target, Run], Estimate],
    target: Target,
    run: Run,
    bound: BoundModel,
    data: EventData,
) -> Estimate:
    """Run `solve`. A user's function gets completely pooled sequences as a single one."""
    layout, h, shape = bound.layout, target.hierarchy, target.design.shape
    if layout.function is None:
        prior = TracedPrior(built_in(h), h)
        return replace(solve(replace(target, traced=prior), run), sites=tuple(prior.sites))
    if as_one := layout.pooling == "complete":
        alone = Layout(layout.prior, "none", bound.networks, data, layout.function)
        h = Hierarchy(alone, alone.predictors(data)[:1], h.scales, h.device)
        target = Target.of(target.design.to(HOST).pooled(), h, run.dtype)

    def of_all(progress: Progress) -> None:
        def look() -> Snapshot:
            return replace(seen := progress.look(), beta=seen.beta.expand(shape))

        run.report(replace(progress, look=look))

    own = target.shard.divide(data) if target.shard.size > 1 else None
    prior = TracedPrior(whole_prior(h, sequence_table(data)), h, run.dtype, own)
    watched = replace(run, callbacks=[of_all]) if as_one else run
    found = solve(replace(target, traced=prior), watched)
    for values in (found.parameters, found.sd or {}):
        if "beta" in values:
            values["beta"] = values["beta"].expand(*values["beta"].shape[:-2], *shape).contiguous()
    return found.noting(vectorised=prior.recorded)

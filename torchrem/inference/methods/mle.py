"""Maximise the likelihood by Newton's method, for each sequence or for all together."""

from functools import partial

import torch
from torch import Tensor

from torchrem.errors import ModelError
from torchrem.inference.geometry.identify import flat_terms, null_space
from torchrem.inference.geometry.newton import line_search, report, starting_point
from torchrem.inference.run import Estimate, Run, Target

ITERATIONS = 200


def mle(target: Target, run: Run) -> Estimate:
    """Maximise the likelihood, and warn about effects with no finite estimate, whose sd is NaN."""
    design, layout = target.design, target.hierarchy.layout
    together = not layout.varying

    def pool(value: Tensor) -> Tensor:
        return value.sum(0, keepdim=True) if together and len(value) > 1 else value

    def objective(beta: Tensor, step: Tensor, share: Tensor) -> Tensor:
        return pool(design.value((beta + share[:, None] * step).expand(design.shape)[None])[0])

    def derivatives(beta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, gradient, information = design.derivatives(beta.expand(design.shape))
        return pool(value), pool(gradient), pool(information)

    start = target.hierarchy.to_terms({"beta": starting_point(target)})["beta"]
    beta = start.expand(1 if together else design.shape[0], -1)
    value, gradient, information = derivatives(beta)
    size = design.magnitude**2 * design.events.to(design.device).clamp(min=1)[:, None]
    flat, unit = null_space(information, pool(size))
    overall = flat
    if len(flat) > 1:
        overall, _ = null_space(information.sum(0, keepdim=True), size.sum(0, keepdim=True))
    if problem := flat_terms(overall[0], layout.terms):
        raise ModelError(
            f"{problem} They have no estimates. Remove a term, or use a method with a prior."
        )
    identity = torch.eye(design.shape[1], dtype=beta.dtype, device=beta.device)
    units, ridge = unit[:, :, None] * unit[:, None], flat + 1e-14 * identity

    def covariance(information: Tensor) -> Tensor:
        # Flat directions stay where they start; the ridge carries those that run to infinity.
        return torch.linalg.inv_ex(information / units + ridge)[0] / units

    last, whole = covariance(information), False
    first = last.diagonal(dim1=1, dim2=2)
    for iteration in range(ITERATIONS):
        step = (last @ gradient[..., None])[..., 0]
        decrement = (step * gradient).sum(-1)
        moving = decrement > 1e-11
        report(run, iteration, value, beta.expand(design.shape), {}, decrement)
        if not bool(moving.any()):
            break
        step = step * moving[:, None]
        # The first steps tend to overshoot. After a whole one, so is the next, as a rule.
        found = derivatives(beta + step) if whole else None
        if found is None or not bool((found[0] >= value).all()):
            reach = (step.abs() * design.magnitude.amax(0)).amax(-1)
            share = line_search(partial(objective, beta, step), value, reach)
            if not bool((share * moving).any()):
                break
            step, whole = share[:, None] * step, bool((share == 1).all())
            found = derivatives(beta + step)
        beta, (value, gradient, information) = beta + step, found
        last = covariance(information)

    # On the way to infinity the information about an effect dies away.
    variance = last.diagonal(dim1=1, dim2=2)
    unseen = flat.diagonal(dim1=1, dim2=2) > 1e-9
    infinite = ~((variance > 0) & (variance < 1e5 * first)) & ~unseen
    warnings = []
    if names := _named(infinite, layout.terms):
        warnings.append(
            f"No finite estimate for {names}: such events never happen, or always do. "
            "Remove the term, or use a method with a prior."
        )
    if names := _named(unseen, layout.terms):
        warnings.append(
            f"No estimate for {names}: the term is constant or collinear there. Pool the sequences."
        )
    if bool((decrement > 1e-6).any()):
        warnings.append("Newton's method did not converge. Rescale or remove terms.")
    sd = variance.sqrt().masked_fill(infinite | unseen, torch.nan)
    free = beta.numel() - round(float(flat.diagonal(dim1=1, dim2=2).sum()))
    return Estimate.point(
        {"beta": beta.expand(design.shape)},
        {"beta": sd.expand(design.shape)},
        {"beta": last.masked_fill(sd.isnan()[:, None] | sd.isnan()[..., None], torch.nan)},
        value.sum(),
        info={"iterations": iteration, "parameters": free},
        warnings=tuple(warnings),
    )


def _named(flagged: Tensor, terms: list[str]) -> str:
    counts = zip(terms, flagged.sum(0).tolist(), strict=True)
    where = " (in {} of " + f"{len(flagged)} sequences)" if len(flagged) > 1 else ""
    return ", ".join(term + where.format(count) for term, count in counts if count)

"""Give weights an uncertainty: choose those that a sampler takes, fit a normal, and label them."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor, nn

from torchrem.errors import ModelError, listing
from torchrem.inference.run import WeightSummary
from torchrem.specification import BoundModel
from torchrem.statistics.base import Statistic, is_learned, readable
from torchrem.statistics.learned.memory import trained_memories
from torchrem.statistics.network import IntensityNetwork
from torchrem.training.stream import EventStream
from torchrem.training.trainer import Trainer

SAMPLERS, MOST_SAMPLED = ("mcmc", "nuts", "hmc"), 64
# The normal guide's sds start at this share of the prior's, and take so many steps of this size.
FIRST_SD, GUIDE_STEPS, GUIDE_RATE = 0.01, 1000, 0.05


def trainable(networks: Sequence[IntensityNetwork]) -> list[nn.Parameter]:
    """Return the weights that are not frozen, in the order in which all here count them."""
    return [weight for weight in nn.ModuleList(networks).parameters() if weight.requires_grad]


def obstacle(bound: BoundModel, method: str, processes: int) -> str | None:
    """Return None if a method can train or sample these weights, or else a clause on why not."""
    count = sum(weight.numel() for weight in trainable(bound.networks))
    if method not in SAMPLERS:
        return None if method in ("svi", "map") else ""
    if any(map(trained_memories, bound.networks)):
        return " that have a memory"
    if count > MOST_SAMPLED:
        return f" with more than {MOST_SAMPLED} weights ({count:,} here)"
    if bound.layout.lookups:
        return " beside random effects without columns"
    return " in several processes" if processes > 1 else None


def require_method(bound: BoundModel, method: str, processes: int) -> None:
    """Refuse a method that can neither train these weights nor sample them."""
    if (cause := obstacle(bound, method, processes)) is None:
        return
    labels = [s.label for network in bound.networks for s in network.statistics if is_learned(s)]
    names = listing(label if len(label) <= 60 else f"{label[:57]}..." for label in labels)
    raise ModelError(
        f"{method} cannot train learned terms{cause}: {names}. That takes two steps. First train "
        "them with svi or map: trained = model.fit(data, method='svi'). Then freeze them, and "
        f"estimate the effects alone: trained.freeze().fit(data, method='{method}'). The intervals "
        "are then conditional on the learned statistics."
    )


def sampled_places(
    weights: Sequence[nn.Parameter], scales: Sequence[tuple[Tensor, Tensor]]
) -> Tensor:
    """Return the places of all weights, end to end, but those that `scales` mask.

    Those only scale their column, as its effect does, so the two could not both be estimated.
    """
    masks = {id(weight): torch.ones_like(weight, dtype=torch.bool) for weight in weights}
    for weight, held in scales:
        masks[id(weight)] &= ~held
    return torch.cat([mask.flatten() for mask in masks.values()]).nonzero()[:, 0]


def fit_normal_guide(trainer: Trainer, streams: Sequence[EventStream]) -> Tensor:
    """Go on training with a normal of its own around each weight. Return their sds, end to end.

    The gradient at a draw is that of the mean. Times the draw's distance from the mean, it is that
    of the log sd, which also gains 1 from the guide's entropy.
    """
    weights, rate = trainer.module.weights(), trainer.options.weight_learning_rate
    first = math.log(FIRST_SD * trainer.options.weight_sd)
    log_sds = [torch.full_like(weight, first) for weight in weights]
    optimiser, batches = torch.optim.Adam(log_sds, betas=(0.9, 0.9)), sum(map(len, streams))
    trainer.module.train()
    with trainer.random.at(-2).for_pyro(), torch.no_grad():
        order = trainer.order(streams, GUIDE_STEPS)
        for done, (stream, number) in enumerate(order):
            noise = [torch.randn_like(log_sd) * log_sd.exp() for log_sd in log_sds]
            torch._foreach_add_(weights, noise)  # type: ignore[arg-type]
            trainer.backward(stream.minibatch(number), batches)
            torch._foreach_sub_(weights, noise)  # type: ignore[arg-type]
            for log_sd, weight, own in zip(log_sds, weights, noise, strict=True):
                log_sd.grad = trainer.events * own * weight.grad - 1  # type: ignore[operator]
            left = min(1.0, 1.5 * (1 - done / len(order)))
            for one, size in ((optimiser, GUIDE_RATE), (trainer.optimiser, rate / 3)):
                one.param_groups[0]["lr"] = left * size
                one.step()
    return nn.utils.parameters_to_vector(log_sds).exp().cpu().double()


def _owners(networks: Sequence[IntensityNetwork]) -> Iterator[tuple[str, str, Statistic, str]]:
    """Yield each trainable parameter's term, its path there, and the innermost statistic's too."""
    seen = set()
    for network, term in ((one, own) for one in networks for own in one.statistics):
        inner = {path: one for path, one in term.named_modules() if isinstance(one, Statistic)}
        for path, weight in term.named_parameters():
            if weight.requires_grad and id(weight) not in seen:
                seen.add(id(weight))
                start = max((x for x in inner if not x or path.startswith(f"{x}.")), key=len)
                name = path[len(start) :].lstrip(".")
                yield network.prefix, f"{term.label}.{start}".rstrip("."), inner[start], name


def as_read(networks: Sequence[IntensityNetwork], values: Tensor) -> tuple[list[str], Tensor]:
    """Label all the trainable weights, and turn `values` (..., weights) into what users read."""
    owners, labels, parts = list(_owners(networks)), [], []
    uses = Counter((prefix, owner.label, name) for prefix, _, owner, name in owners)
    shapes = [weight.shape for weight in trainable(networks)]
    pieces = values.split([shape.numel() for shape in shapes], -1)
    for (prefix, path, owner, name), shape, piece in zip(owners, shapes, pieces, strict=True):
        whose = owner.label if uses[prefix, owner.label, name] == 1 else path
        name, piece = readable(owner, name, piece)
        entries = [f"[{','.join(map(str, index))}]" for index in np.ndindex(*shape)]
        labels += [f"{prefix}{whose}.{name}{entry * (len(entries) > 1)}" for entry in entries]
        parts.append(piece)
    return labels, torch.cat(parts, -1)


def normal_summary(networks: Sequence[IntensityNetwork], sd: Tensor) -> WeightSummary:
    """Summarise a normal with these sds around the networks' weights."""
    mean, reach = nn.utils.parameters_to_vector(trainable(networks)), NormalDist().inv_cdf(0.975)
    values = mean.detach() + sd * sd.new_tensor([[0.0], [-reach], [reach]])
    labels, (centre, lower, upper) = as_read(networks, values)
    figures = torch.stack([centre, (upper - lower) / (2 * reach), lower, upper], 1)
    return WeightSummary(labels, torch.constant_pad_nd(figures, (0, 2), torch.nan), None)

"""Train the weights of a bound model's learned statistics, in place."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchrem.data.events import EventData
from torchrem.design.plan import DesignOptions
from torchrem.errors import ModelError
from torchrem.history.roster import pair_count
from torchrem.inference.run import Progress, Run, WeightSummary
from torchrem.inference.runtime.loop import Randomness
from torchrem.inference.runtime.rank_synchronisation import Synchroniser
from torchrem.inference.runtime.shard import Shard
from torchrem.likelihoods import ORDINAL
from torchrem.specification import BoundModel
from torchrem.statistics.base import Statistic
from torchrem.statistics.learned.memory import trained_memories
from torchrem.training.guide import guide_for
from torchrem.training.module import TrainableModel, copied
from torchrem.training.monitor import TrainingView
from torchrem.training.options import TrainingOptions
from torchrem.training.schedule import Schedule
from torchrem.training.start import Start, draw_weights, start
from torchrem.training.trainer import Trainer, predicts
from torchrem.training.uncertainty import (
    SAMPLERS,
    fit_normal_guide,
    normal_summary,
    sampled_places,
    trainable,
)
from torchrem.training.validation import split

# A `Predictor`'s search may take so many epochs, or more while they hold at most so many events.
SEARCH, LARGE_SEARCH = (8, 300_000), (12, 500_000)
MOST_ROWS, OWN_CONTROLS = 1 << 22, 24  # candidates in an epoch, and the sample beyond them
BEFORE_SAMPLING = {"epochs": 20, "validation": 0.0}  # A sampler needs only a start.


class Trained(NamedTuple):
    """Say how the training went, and what it leaves to the method.

    Attributes:
        options, info: the method's own options, and figures about the training.
        idle: the weights that never got a gradient.
        prior: the mean of the trainable weights' normal prior, end to end, and its sd.
        sampled: the places of those that a sampler is to take, if any are.
        summary: of the weights, if they have a normal guide.
    """

    options: dict[str, Any]
    info: dict[str, Any]
    idle: list[nn.Parameter]
    prior: tuple[Tensor, float]
    sampled: Tensor | None
    summary: WeightSummary | None


def started(
    bound: BoundModel, data: EventData, head: EventData, run: Run, kept: Collection[Statistic] = ()
) -> tuple[Start, DesignOptions]:
    """Draw the weights, but those of the statistics `kept`, and fit the effects to the `head`."""
    specification = bound.specification
    design = DesignOptions(specification.controls, run.seed, specification.max_memory_gb)
    with Randomness(run.seed, 0, run.device).at(-1).for_pyro():
        draw_weights(bound, data, kept)
        for network in bound.networks:
            network.eval()
        return start(bound, head, design, run.device), design


def train(
    bound: BoundModel,
    data: EventData,
    method: str,
    run: Run,
    options: Mapping[str, Any],
    shard: Shard,
) -> Trained:
    """Train the weights, and leave the networks on the host, in float64 and in eval mode."""
    if method in SAMPLERS:
        options = {**BEFORE_SAMPLING, **options}
    elif any(map(predicts, bound.networks)):  # an epoch of large data has many steps
        least, events = LARGE_SEARCH if bound.networks[0].factor.large else SEARCH
        epochs = min(TrainingOptions.epochs, max(least, events // max(1, data.n_scored)))
        options = {"epochs": epochs, **options}
    own, rest = TrainingOptions.split(method, options)
    head, tail = split(data, own.validation)
    first, design = started(bound, data, head, run)
    guide = guide_for(first, variational=method == "svi")
    module = TrainableModel(copied(bound), data, guide, design, own.weight_sd)
    module.to(run.device, run.dtype)
    stream = partial(
        module.stream, events=own.batch_size, lanes=None, process=(shard.rank, shard.size)
    )
    controls = _own_controls(bound, head)
    heads, tails = [stream(head, controls=controls)], [] if tail is None else [stream(tail)]
    # A memory must go on from the head into the tail, where other minibatches can be used again.
    whole = [stream(data)] if tails and heads[0].ordered else heads + tails
    if controls and tail is not None:
        whole = [*heads, stream(tail, controls=controls)]
    trainer = Trainer(module, own, data.n_scored, run, shard)
    schedule = Schedule(trainer, heads, tails, whole)
    _run(schedule, run, shard)
    sd = fit_normal_guide(trainer, whole) if own.weight_guide == "normal" else None
    if not math.isfinite(trainer.deviance(whole)):
        raise ModelError(
            "Training ended with rates that are not finite. Lower weight_learning_rate, and try "
            "your own statistics with torchrem.testing.check_statistic."
        )
    for network, trained in zip(bound.networks, module.published().networks, strict=True):
        network.load_state_dict(trained.state_dict())
    info: dict[str, Any] = {"epochs": schedule.done}
    if schedule.curve:
        best = schedule.best_epoch
        info |= {"best_epoch": best, "heldout_deviance": schedule.curve[best]}
    reached = dict(zip(trainer.free, trainer.reached.tolist(), strict=True))
    weights = nn.ModuleList(bound.networks).named_parameters("networks")
    idle = [weight for name, weight in weights if not reached.get(name, True)]
    prior = nn.utils.parameters_to_vector(module.first_weights), own.weight_sd
    scales = [gain.largest(statistic) for statistic, gain in first.gains]
    sampled = sampled_places(trainable(bound.networks), scales) if method in SAMPLERS else None
    summary = None if sd is None else normal_summary(bound.networks, sd)
    return Trained(rest, info, idle, prior, sampled, summary)


def _own_controls(bound: BoundModel, data: EventData) -> int | None:
    """Return the controls that training samples unasked, where whole risk sets would take long.

    The held-out deviance, and the effects that are fitted afterwards, still take them whole.
    """
    (network, *others), controls = bound.networks, bound.specification.controls
    if controls or others or network.factor != ORDINAL or trained_memories(network):
        return None
    rows = sum(len(data.scored(one)) * pair_count(one) for one in data) * data.kinds
    return OWN_CONTROLS if rows > max(MOST_ROWS, 8 * OWN_CONTROLS * data.n_scored) else None


def _run(schedule: Schedule, run: Run, shard: Shard) -> None:
    checkpoint = run.checkpoint.stage("training") if run.checkpoint else None
    if checkpoint and (saved := checkpoint.load()):
        schedule.load_state_dict(saved)
    state = schedule.state_dict()  # Ctrl-C may come within an epoch, which cannot be resumed.
    monitor = TrainingView(schedule)
    synchroniser = Synchroniser(shard, replace(run, checkpoint=checkpoint), interval=1)
    stop = False
    try:
        with synchroniser.deferring_interrupts():
            while schedule.done < schedule.total and not stop:
                schedule.step()
                state = schedule.state_dict()
                progress = Progress("learning", schedule.done, schedule.total, monitor.look)
                due, stop = synchroniser.hold(progress, schedule.trainer.module.effects.detach())
                if checkpoint and due:
                    checkpoint.save(state)
    except KeyboardInterrupt:
        if shard.size > 1:  # the processes may stand at different epochs
            raise
        stop = True
    if checkpoint:  # A run that resumes in a later stage needs these weights.
        checkpoint.save(state)
    if stop:
        raise KeyboardInterrupt

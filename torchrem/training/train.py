"""Train the weights of a bound model's learned statistics, in place."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import nn

from torchrem.data.events import EventData
from torchrem.design.plan import DesignOptions
from torchrem.errors import ModelError, choose, listing
from torchrem.inference.methods.registry import METHODS
from torchrem.inference.run import Progress, Run
from torchrem.inference.runtime.loop import Randomness
from torchrem.specification import BoundModel
from torchrem.statistics.base import is_learned
from torchrem.training.batches import minibatches, split
from torchrem.training.guide import Guide
from torchrem.training.monitor import TrainingView
from torchrem.training.options import TrainingOptions
from torchrem.training.schedule import Schedule
from torchrem.training.start import draw_weights, start
from torchrem.training.trainer import Trainer, predicts

MOST_EVENTS = 300_000  # over the epochs of a `Network`'s search


def train(
    bound: BoundModel, data: EventData, method: str, run: Run, options: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any], list[nn.Parameter]]:
    """Train the weights, and leave the networks on the host, in float64 and in eval mode.

    Returns the options that are the method's own, figures about the training, and the weights that
    never got a gradient.
    """
    _require_optimiser(bound, method)
    if any(map(predicts, bound.networks)):  # an epoch of large data has many steps
        epochs = min(TrainingOptions.epochs, max(8, MOST_EVENTS // max(1, data.n_scored)))
        options = {"epochs": epochs, **options}
    own, rest = TrainingOptions.split(method, options)
    head, tail = split(data, own.validation)
    networks, specification = bound.networks, bound.specification
    design = DesignOptions(specification.controls, run.seed, specification.max_memory_gb)
    with Randomness(run.seed, 0, run.device).at(-1).for_pyro():
        draw_weights(bound, data)
        for network in networks:
            network.eval()
        guide = Guide(start(bound, head, design, run.device), variational=method == "svi")
    cut = partial(minibatches, networks, options=design, size=own.batch_size, run=run)
    trainer = Trainer(networks, guide, own, data.n_scored, run)
    held = ([], 0) if tail is None else (cut(tail), tail.n_scored)
    schedule = Schedule(trainer, cut(head), *held)
    _run(schedule, TrainingView(bound, schedule, tail), run)
    if not math.isfinite(trainer.deviance(schedule.head + schedule.tail)):
        raise ModelError(
            "Training ended with rates that are not finite. Lower weight_learning_rate, and try "
            "your own statistics with torchrem.testing.check_statistic."
        )
    trainer.publish()
    info: dict[str, Any] = {"epochs": schedule.done}
    if schedule.curve:
        best = schedule.best_epoch
        info |= {"best_epoch": best, "heldout_deviance": schedule.curve[best]}
    reached = dict(zip(trainer.free, trainer.reached.tolist(), strict=True))
    weights = nn.ModuleList(networks).named_parameters("networks")
    return rest, info, [weight for name, weight in weights if not reached.get(name, True)]


def _require_optimiser(bound: BoundModel, method: str) -> None:
    if choose("method", method, METHODS) in ("svi", "map"):
        return
    labels = [s.label for network in bound.networks for s in network.statistics if is_learned(s)]
    names = listing(label if len(label) <= 60 else f"{label[:57]}..." for label in labels)
    raise ModelError(
        f"{method} cannot train the weights of {names}. That takes two steps. First train them "
        "with svi or map: trained = model.fit(data, method='svi'). Then freeze them, and estimate "
        f"the effects alone: trained.freeze().fit(data, method='{method}'). The intervals are then "
        "conditional on the learned statistics."
    )


def _run(schedule: Schedule, monitor: TrainingView, run: Run) -> None:
    checkpoint = run.checkpoint.stage("training") if run.checkpoint else None
    if checkpoint and (saved := checkpoint.load()):
        schedule.load_state_dict(saved)
    state = schedule.state_dict()  # Ctrl-C may come within an epoch, which cannot be resumed.
    try:
        while schedule.done < schedule.total:
            schedule.step()
            state = schedule.state_dict()
            run.report(Progress("learning", schedule.done, schedule.total, monitor.look))
            if checkpoint and checkpoint.due():
                checkpoint.save(state)
    except KeyboardInterrupt:
        if checkpoint:
            checkpoint.save(state)
        raise
    if checkpoint:  # A run that resumes in a later stage needs these weights.
        checkpoint.save(state)

"""Run `torch.optim.Adam` on a `TrainableModel`, an epoch at a time."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrem.inference.run import Run
from torchrem.inference.runtime.loop import Randomness
from torchrem.inference.runtime.shard import Shard
from torchrem.statistics.learned.predictor import Network, Predictor
from torchrem.statistics.network import IntensityNetwork
from torchrem.training.minibatch import Minibatch
from torchrem.training.module import TrainableModel
from torchrem.training.options import TrainingOptions
from torchrem.training.stream import EventStream

LEAST_STEPS = 16  # small data are passed through several times in an epoch
LONGEST_GRADIENT = 10.0  # for each event, so that one step up an exponential wall is forgotten
LEVEL = 0.1  # the weight of an event's squared log total, against its log-likelihood

Values = dict[str, Tensor]  # a copy of the trainable parameters, by name


def predicts(network: IntensityNetwork, kind: type = Predictor) -> bool:
    """Tell whether a model has a term that is made for large data, or one of just this kind."""
    return any(isinstance(one, kind) for one in network.statistics)


class Trainer:
    """Train a module on so many `events`. Several processes add up their gradients at each step.

    Attributes:
        reached: for each trainable parameter, whether the events have ever given it a gradient.
    """

    def __init__(
        self, module: TrainableModel, options: TrainingOptions, events: int, run: Run, shard: Shard
    ) -> None:
        self.module, self.options, self.events, self.shard = module, options, events, shard
        self.random = Randomness(run.seed, 0, run.device)
        self.free = {name: one for name, one in module.named_parameters() if one.requires_grad}
        self.reached = torch.zeros(len(self.free), dtype=torch.bool, device=run.device)
        # Unless it is fused, Adam reads each parameter's count of steps back at every step.
        self.optimiser = torch.optim.Adam(self.free.values(), betas=(0.9, 0.99), fused=True)

    def values(self) -> Values:
        """Return a copy of the trainable parameters."""
        return {name: one.detach().clone() for name, one in self.free.items()}

    @torch.no_grad()
    def load(self, values: Values) -> None:
        """Set the trainable parameters to these values."""
        for name, one in self.free.items():
            one.copy_(values[name])

    def order(self, streams: Sequence[EventStream], least: int) -> list[tuple[EventStream, int]]:
        """List the minibatches of as many passes as make `least` steps, shuffled if they may be."""
        every = [(stream, number) for stream in streams for number in range(len(stream))]
        passes = range(math.ceil(least / len(every)))
        if any(stream.ordered for stream in streams):
            return every * len(passes)
        return [every[k] for _ in passes for k in torch.randperm(len(every), device="cpu").tolist()]

    def epoch(
        self, streams: Sequence[EventStream], number: int, pace: tuple[float, float]
    ) -> tuple[Values, Tensor]:
        """Take every minibatch, while the step's share of its size moves along `pace`.

        Returns the mean of the parameters visited, and the mean objective.
        """
        self.module.train()
        mean = {name: torch.zeros_like(one) for name, one in self.free.items()}
        objective, batches = self.reached.new_zeros((), dtype=torch.float64), sum(map(len, streams))
        with self.random.at(number).for_pyro():
            order = self.order(streams, LEAST_STEPS)
            for done, (stream, b) in enumerate(order):
                share = pace[0] + (pace[1] - pace[0]) * done / len(order)
                self.optimiser.param_groups[0]["lr"] = share * self.options.weight_learning_rate
                objective += self.backward(stream.minibatch(b), batches) / len(order)
                self.optimiser.step()
                for name, one in self.free.items():
                    mean[name].add_(one.detach(), alpha=1 / len(order))
        return mean, objective

    @torch.enable_grad()
    def backward(self, batch: Minibatch, batches: int) -> Tensor:
        """Estimate the ELBO plus the weights' log prior from one of `batches`, with its gradients.

        They are minus those of an average event, cut to LONGEST_GRADIENT, and 0 if not finite.
        """
        module, free = self.module, list(self.free.values())
        with module.at_a_draw():
            fit, penalty = batches * self._fit(batch), module.penalty()
        pulls, slopes = torch.autograd.grad(penalty, free, materialize_grads=True), None
        if fit.requires_grad:
            slopes = torch.autograd.grad(fit, free, materialize_grads=True)
        slopes, fit = slopes or tuple(map(torch.zeros_like, free)), fit.detach()
        if self.shard.size > 1:
            flat = self.shard.sum(torch.cat([x.flatten().double() for x in (*slopes, fit)]))
            *parts, (fit,) = flat.split([*(one.numel() for one in free), 1])
            slopes = tuple(x.view_as(one).to(one) for x, one in zip(parts, free, strict=True))
        self.reached |= torch.stack([slope.any() for slope in slopes])
        gradients = [
            (pull - slope) / self.events for slope, pull in zip(slopes, pulls, strict=True)
        ]
        length = torch.stack([gradient.norm() for gradient in gradients]).norm()
        share, finite = (LONGEST_GRADIENT / length).clamp(max=1), length.isfinite()
        for one, gradient in zip(free, gradients, strict=True):
            # Fused Adam needs each gradient laid out as its parameter is.
            one.grad = torch.empty_like(one).copy_((gradient * share).where(finite, 0.0))
        return fit - penalty.detach()

    def _fit(self, batch: Minibatch) -> Tensor:
        """Return a minibatch's log-likelihood, less any penalty on the level of the rates."""
        scores = self.module(batch)
        total = scores.log_prob.sum()
        for network, (rows, log_rate) in zip(self.module.networks, scores.factors, strict=True):
            if predicts(network, Network) and network.factor.risk_set.given:
                # `choice` leaves each sender's total rate free, and a `Network` must hold it level.
                level = rows.log_total(log_rate)[:, 0].double()
                total = total - LEVEL * (level - level.mean()).square().sum()
        return total

    @torch.no_grad()
    def deviance(self, streams: Sequence[EventStream]) -> float:
        """Return the deviance of these streams together, at the guide's centre."""
        self.module.eval()
        total = self.reached.new_zeros((), dtype=torch.float64)
        for stream in streams:
            for number in range(len(stream)):
                total += self.module(stream.minibatch(number)).log_prob.sum()
        return -2 * float(self.shard.sum(total))

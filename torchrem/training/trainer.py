"""Adam on the weights and the guide together, an epoch at a time."""

import math
from collections.abc import Sequence
from copy import deepcopy

import torch
from torch import Tensor, nn

from torchrem.design.rows import log_likelihood_of
from torchrem.inference.moves.ascent import Adam
from torchrem.inference.runtime.loop import Randomness
from torchrem.statistics.learned.predictor import Network
from torchrem.statistics.network import IntensityNetwork
from torchrem.training.batches import Batch
from torchrem.training.guide import Guide
from torchrem.training.options import TrainingOptions

LEAST_STEPS = 16  # small data are passed through several times in an epoch
LONGEST_GRADIENT = 10.0  # for each event, so that one step up an exponential wall is forgotten
LEVEL = 0.1  # the weight of an event's squared log total, against its log-likelihood


def _trainable(networks: Sequence[IntensityNetwork]) -> list[nn.Parameter]:
    return [weight for weight in nn.ModuleList(networks).parameters() if weight.requires_grad]


def predicts(network: IntensityNetwork) -> bool:
    return any(isinstance(one, Network) for one in network.statistics)


def _level(network: IntensityNetwork) -> float:
    """`choice` leaves each sender's total rate free, and a `Network` is to hold it level."""
    return LEVEL if predicts(network) and network.likelihood.given_sender else 0.0


class Trainer:
    """Works on its own copy of the networks, on the device. Theirs stay on the host."""

    def __init__(
        self,
        networks: Sequence[IntensityNetwork],
        guide: Guide,
        options: TrainingOptions,
        events: int,
        seed: int,
        dtype: torch.dtype,
    ) -> None:
        self.guide, self.options, self.events = guide, options, events
        self.device = device = guide.hierarchy.device
        self.random = Randomness(seed, 0, device)
        self.originals = networks
        self.networks = [network.to(device, dtype) for network in deepcopy(list(networks))]
        self.weights, self.levels = _trainable(self.networks), list(map(_level, networks))
        self.first = torch.cat([w.detach().flatten() for w in _trainable(networks)]).to(device)

    def init(self) -> Adam:
        """Before the first step."""
        return Adam.at(torch.cat([self.first, self.first.new_zeros(2 * self.guide.size)]))

    def epoch(
        self, adam: Adam, batches: list[Batch], number: int, pace: tuple[float, float]
    ) -> tuple[Adam, Tensor, Tensor]:
        """Every batch in random order, while the step falls from one share of its size to another.

        Returns the new state, the mean of the points visited, and the mean objective.
        """
        mean, objective = torch.zeros_like(adam.point), adam.point.new_zeros(())
        with self.random.at(number).for_pyro():
            passes = range(math.ceil(LEAST_STEPS / len(batches)))
            order = [b for _ in passes for b in torch.randperm(len(batches), device="cpu").tolist()]
            for done, b in enumerate(order):
                value, gradient = self.objective(adam.point, batches[b], len(batches))
                share = pace[0] + (pace[1] - pace[0]) * done / len(order)
                gradient /= self.events
                excess = (gradient.norm() / LONGEST_GRADIENT).clamp(min=1)
                gradient = (gradient / excess).where(excess.isfinite(), 0.0)
                adam = adam.ascend(gradient, share * self.options.weight_learning_rate)
                mean += adam.point / len(order)
                objective += value / len(order)
        return adam, mean, objective

    def objective(self, point: Tensor, batch: Batch, batches: int) -> tuple[Tensor, Tensor]:
        """The ELBO plus the weights' log prior, estimated from one of `batches`; its gradient."""
        parameters = self._load(point, training=True).clone().requires_grad_()
        with torch.enable_grad():
            elbo = self.guide.elbo(
                parameters,
                lambda beta: (
                    batches * log_likelihood_of(self.networks, batch, beta[None], self.levels)[0]
                ),
            )
            slopes = torch.autograd.grad(elbo, [*self.weights, parameters], materialize_grads=True)
        gradient = torch.cat([slope.flatten().double() for slope in slopes])
        moved = (point[: len(self.first)] - self.first) / self.options.weight_sd
        gradient[: len(moved)] -= moved / self.options.weight_sd
        return elbo.detach() - moved.square().sum() / 2, gradient

    def deviance(self, point: Tensor, batches: list[Batch]) -> float:
        """Of these batches together, at the guide's centre."""
        with torch.no_grad():
            _, beta = self.guide.mean(self._load(point, training=False))
            return -2 * float(
                sum(log_likelihood_of(self.networks, b, beta[None]).sum() for b in batches)
            )

    def publish(self, point: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """Write the weights into the original networks. Returns the guide's centre."""
        _write(point[: len(self.first)].cpu(), _trainable(self.originals))
        return self.guide.mean(point[len(self.first) :].view(2, -1))

    def _load(self, point: Tensor, training: bool) -> Tensor:
        """Put a point's weights in place, and return its parameters of the guide."""
        _write(point[: len(self.first)], self.weights)
        for network in self.networks:
            if network.training != training:
                network.train(training)
                for module in network.modules():
                    # A frozen part must not drop out, or gather statistics.
                    flags = [weight.requires_grad for weight in module.parameters()]
                    if flags and not any(flags):
                        module.eval()
        return point[len(self.first) :].view(2, -1)


def _write(flat: Tensor, weights: list[nn.Parameter]) -> None:
    with torch.no_grad():
        for weight, values in zip(weights, flat.split([w.numel() for w in weights]), strict=True):
            weight.copy_(values.view_as(weight))

"""Run `torch.optim.Adam` on the weights and the effects' guide, an epoch at a time."""

import math
from collections.abc import Sequence
from copy import deepcopy

import torch
from torch import Tensor, nn

from torchrem.design.rows import log_likelihood_of
from torchrem.inference.run import Run
from torchrem.inference.runtime.loop import Randomness
from torchrem.statistics.base import has_weights, is_learned
from torchrem.statistics.learned.predictor import Network
from torchrem.statistics.network import IntensityNetwork, split_effects
from torchrem.training.batches import Minibatch
from torchrem.training.guide import Guide
from torchrem.training.options import TrainingOptions

LEAST_STEPS = 16  # small data are passed through several times in an epoch
LONGEST_GRADIENT = 10.0  # for each event, so that one step up an exponential wall is forgotten
LEVEL = 0.1  # the weight of an event's squared log total, against its log-likelihood

Values = dict[str, Tensor]  # a copy of the trainable parameters, by name


def predicts(network: IntensityNetwork) -> bool:
    """Tell whether a model has the `network` term, which is made for large data."""
    return any(isinstance(one, Network) for one in network.statistics)


class Trainer(nn.Module):
    """Train a copy of the networks, on the device. The originals stay on the host.

    Attributes:
        effects: the parameters of the guide.
        reached: for each trainable parameter, whether the objective has ever given it a gradient.
    """

    def __init__(
        self,
        networks: Sequence[IntensityNetwork],
        guide: Guide,
        options: TrainingOptions,
        events: int,
        run: Run,
    ) -> None:
        super().__init__()
        self.guide, self.options, self.events = guide, options, events
        self.random, self.originals = Randomness(run.seed, 0, run.device), list(networks)
        copies = nn.ModuleList(deepcopy(self.originals)).to(run.dtype)
        self.networks: list[IntensityNetwork] = copies  # type: ignore[assignment]
        self.effects = nn.Parameter(torch.zeros(2, guide.size, dtype=torch.float64, device="cpu"))
        self.to(run.device)
        self.free = {name: one for name, one in self.named_parameters() if one.requires_grad}
        self.first, self.reached = self.values(), guide.origin.new_zeros(len(self.free)).bool()
        self.optimiser = torch.optim.Adam(self.free.values(), betas=(0.9, 0.99), maximize=True)

    def values(self) -> Values:
        """Return a copy of the trainable parameters."""
        return {name: one.detach().clone() for name, one in self.free.items()}

    @torch.no_grad()
    def load(self, values: Values) -> None:
        """Set the trainable parameters to these values."""
        for name, one in self.free.items():
            one.copy_(values[name])

    def epoch(
        self, batches: list[Minibatch], number: int, pace: tuple[float, float]
    ) -> tuple[Values, Tensor]:
        """Take every batch in random order, while the step's share of its size moves along `pace`.

        Returns the mean of the parameters visited, and the mean objective.
        """
        self.train()
        for module in self.modules():
            if has_weights(module) and not is_learned(module):
                module.eval()  # A frozen part must not drop out, or gather statistics.
        mean = {name: 0 * one for name, one in self.first.items()}
        objective = self.effects.new_zeros(())
        with self.random.at(number).for_pyro():
            passes = range(math.ceil(LEAST_STEPS / len(batches)))
            order = [b for _ in passes for b in torch.randperm(len(batches), device="cpu").tolist()]
            for done, b in enumerate(order):
                share = pace[0] + (pace[1] - pace[0]) * done / len(order)
                self.optimiser.param_groups[0]["lr"] = share * self.options.weight_learning_rate
                objective += self.backward(batches[b], len(batches)) / len(order)
                self.optimiser.step()
                for name, one in self.free.items():
                    mean[name].add_(one.detach(), alpha=1 / len(order))
        return mean, objective

    @torch.enable_grad()
    def backward(self, batch: Minibatch, batches: int) -> Tensor:
        """Estimate the ELBO plus the weights' log prior from one of `batches`, with its gradients.

        They are those of an average event, cut to LONGEST_GRADIENT, and 0 if they are not finite.
        """
        elbo = self.guide.elbo(self.effects, lambda beta: batches * self._fit(batch, beta))
        free = list(self.free.values())
        slopes = torch.autograd.grad(elbo / self.events, free, materialize_grads=True)
        self.reached |= torch.stack([slope.any() for slope in slopes])
        objective, variance = elbo.detach(), self.options.weight_sd**2
        for (name, one), slope in zip(self.free.items(), slopes, strict=True):
            moved = (one.detach() - self.first[name]) * (one is not self.effects)
            objective = objective - moved.square().sum() / (2 * variance)
            one.grad = slope - moved / (variance * self.events)
        finite = nn.utils.clip_grad_norm_(free, LONGEST_GRADIENT).isfinite()
        for one in free:
            one.grad = one.grad.where(finite, 0.0)  # type: ignore[union-attr]
        return objective

    def _fit(self, batch: Minibatch, beta: Tensor) -> Tensor:
        """Return each sequence's log-likelihood, less any penalty on the level of the rates."""
        total, effects = beta.new_zeros(len(beta)), split_effects(self.originals, beta[None])
        for network, rows, own in zip(self.networks, batch, effects, strict=True):
            log_rate = rows.log_rates(network, own)
            total = total + rows.log_likelihood(log_rate)[0]
            if predicts(network) and network.factor.risk_set.given and rows.sums:
                # `choice` leaves each sender's total rate free, and a `Network` must hold it level.
                level = rows.log_total(log_rate)[:, 0].double()
                total = total.index_add(0, rows.sequence, -LEVEL * (level - level.mean()) ** 2)
        return total

    @torch.no_grad()
    def deviance(self, batches: list[Minibatch]) -> float:
        """Return the deviance of these batches together, at the guide's centre."""
        self.eval()
        beta = self.guide.mean(self.effects)[1][None]
        return -2 * float(sum(log_likelihood_of(self.networks, b, beta).sum() for b in batches))

    @torch.no_grad()
    def publish(self) -> tuple[dict[str, Tensor], Tensor]:
        """Write the weights into the original networks, and return the guide's centre."""
        for name, weight in nn.ModuleList(self.originals).named_parameters("networks"):
            if name in self.free:
                weight.copy_(self.free[name])
        return self.guide.mean(self.effects)

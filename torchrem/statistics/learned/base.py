"""Define what the built-in learned statistics share: layers that follow from a saved vocabulary."""

from typing import Any

import torch
from torch import Tensor, nn

from torchrem.data.events import EventData
from torchrem.statistics.base import Statistic, is_learned
from torchrem.tensors import constants, on_host

Vocabulary = dict[str, Any]


class Learned(Statistic):
    """Build a statistic's layers from a vocabulary, which holds all that the data decide.

    `survey` reads the vocabulary, and `build` makes the layers from that alone. It is saved with
    the weights, so a statistic loads as it was trained whatever data it has been set up on since.
    Its "levels" size the layers, and its "units" are only numbers.
    """

    def __init__(self) -> None:
        Statistic.__init__(self)
        self.vocabulary: Vocabulary = {}
        # Before `setup` there are no layers, and this weight alone shows that some will come.
        self.layers = nn.ModuleDict({"pending": Weights(torch.zeros(0, device="cpu"))})

    def survey(self, data: EventData) -> Vocabulary:
        """Return the data's "levels" and "units", as values that JSON keeps unchanged."""
        return {"levels": []}

    def build(self) -> dict[str, nn.Module]:
        """Make new layers for the vocabulary, with weights drawn from torch's global stream."""
        raise NotImplementedError

    def setup(self, data: EventData) -> None:
        """Build the layers, unless the weights are frozen or suit these data too."""
        if self.vocabulary and not is_learned(self):
            return
        vocabulary = self.survey(data)
        if vocabulary["levels"] != self.vocabulary.get("levels"):
            self.set_extra_state(vocabulary)

    def restart(self, vocabulary: Vocabulary) -> None:
        """Draw new weights for a vocabulary."""
        self.vocabulary = vocabulary
        with on_host():
            self.layers = nn.ModuleDict(self.build()).double().train(self.training)

    def get_extra_state(self) -> Vocabulary:
        return self.vocabulary

    def set_extra_state(self, state: Vocabulary) -> None:
        if state and state != self.vocabulary:
            with torch.random.fork_rng([]):  # leave the user's stream where it was
                self.restart(state)


class Weights(nn.Module):
    """Hold a tensor of weights as a layer, which returns it when called."""

    def __init__(self, first: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(first)

    def forward(self) -> Tensor:
        return self.weight


def silent(inputs: int, outputs: int) -> nn.Linear:
    """Make a last layer of zeros, so that training starts from the other terms' model."""
    layer = nn.Linear(inputs, outputs, bias=False)
    nn.init.zeros_(layer.weight)
    return layer


def centre_and_sd(values: Tensor) -> list[float]:
    """Return what to subtract from an input and divide it by. Values within ±1 stay as they are."""
    if not len(values) or float(values.abs().max()) <= 1:
        return [0.0, 1.0]
    mean, sd = float(values.mean()), float(values.std(correction=0))
    return [mean, sd if sd > 1e-9 * abs(mean) else abs(mean)]


def standardised(values: Tensor, units: list[list[float]]) -> Tensor:
    """Standardise (rows, n) by each column's centre and sd. `asinh` tames far-out values."""
    scaled = [p for p, own in enumerate(units) if own != [0.0, 1.0]]
    if not scaled:
        return values
    centre, sd = constants(tuple(zip(*units, strict=True)), values.dtype, values.device)
    score = (values - centre) / sd
    size = score.detach().abs().clamp_(max=1e18)  # this is asinh, several times as fast as torch's
    tamed = size.add_(size.square().add_(1).sqrt_()).log_().copysign_(score.detach())
    if score.requires_grad:
        tamed = tamed + ((slow := score.asinh()) - slow.detach())
    return tamed if len(scaled) == len(units) else tamed.where((centre != 0) | (sd != 1), values)

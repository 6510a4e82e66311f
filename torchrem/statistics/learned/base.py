"""What the built-in learned statistics share: layers that follow from a saved vocabulary."""

from typing import Any

import torch
from torch import Tensor, nn

from torchrem.data.events import EventData
from torchrem.errors import ModelError, whole_number
from torchrem.statistics.base import Statistic
from torchrem.tensors import on_host


class Learned(Statistic):
    """`survey` reads all that the data decide, and `build` makes the layers from that alone.

    The vocabulary is saved with the weights, so a statistic loads as it was trained whatever data
    it has been set up on since.
    """

    def __init__(self) -> None:
        super().__init__()
        self.vocabulary: dict[str, Any] | None = None
        # Before `setup` there are no layers, and this weight alone shows that some will come.
        self.layers = nn.ModuleDict({"pending": nn.ParameterList([torch.zeros(0, device="cpu")])})

    def survey(self, data: EventData) -> dict[str, Any]:
        """Levels, labels and ranges, as values that JSON keeps unchanged."""
        return {}

    def build(self, vocabulary: dict[str, Any]) -> dict[str, nn.Module]:
        """New layers by name, with weights drawn from torch's global stream."""
        raise NotImplementedError

    def setup(self, data: EventData) -> None:
        self.set_extra_state(self.survey(data))

    def reset(self) -> None:
        """Draw new weights."""
        assert self.vocabulary is not None
        with on_host():
            self.layers = nn.ModuleDict(self.build(self.vocabulary)).double().train(self.training)

    def get_extra_state(self) -> dict[str, Any] | None:
        return self.vocabulary

    def set_extra_state(self, state: dict[str, Any] | None) -> None:
        if state is not None and state != self.vocabulary:
            self.vocabulary = state
            with torch.random.fork_rng([]):  # leave the user's stream where it was
                self.reset()


class Weights(nn.Module):
    """A layer that is only a tensor of weights."""

    def __init__(self, first: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(first)

    def forward(self) -> Tensor:
        return self.weight


def silent(inputs: int, outputs: int) -> nn.Linear:
    """A last layer that starts at zero, so that training starts from the other terms' model."""
    layer = nn.Linear(inputs, outputs, bias=False)
    nn.init.zeros_(layer.weight)
    return layer


def size_within(name: str, value: object, most: int, least: int = 1) -> int:
    """`value`, if it is a whole number in this range."""
    if (number := whole_number(name, value, least)) > most:
        raise ModelError(f"{name}={number} is beyond the limit of {most}.")
    return number

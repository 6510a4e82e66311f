"""Keep the running mean and sd of the effects that are looked up, and as many draws as fit."""

import math

import torch
from torch import Tensor

from torchrem.inference.run import LookedUp

MOST_NUMBERS, FEWEST_DRAWS = 1 << 23, 200


def thinning(draws: int, effects: int) -> int:
    """Return the n for which every nth of these draws is kept."""
    return math.ceil(draws / max(FEWEST_DRAWS, MOST_NUMBERS // effects))


class KeptEffects:
    """Take each iteration's effects, (chains, effects), in order.

    Attributes:
        state: tensors by name, for a checkpoint. It is replaced as a whole, so that Ctrl-C cannot
            split it.
    """

    def __init__(self, draws: int) -> None:
        self.draws, self.state = draws, dict[str, Tensor]()

    def put(self, index: int, effects: Tensor) -> None:
        """Add the draws of an iteration, unless they have been added before."""
        every = thinning(self.draws * len(effects), effects.shape[1])
        effects = effects.double()
        if not self.state:
            shape = math.ceil(self.draws / every), *effects.shape
            kept = torch.zeros(shape, dtype=torch.float32, device="cpu")
            zeros = torch.zeros_like(effects[0])
            self.state = {
                "count": torch.tensor(0, device="cpu"),
                "sum": zeros,
                "squares": zeros,
                "draws": kept,
            }
        if index < int(self.state["count"]):
            return
        if not index % every:
            self.state["draws"][index // every] = effects
        ones = effects.new_ones(len(effects))
        sums = {"sum": ones @ effects, "squares": ones @ effects**2}
        sums = {name: self.state[name].to(ones.device) + value for name, value in sums.items()}
        self.state = self.state | sums | {"count": torch.tensor(index + 1, device="cpu")}

    def result(self, count: int) -> LookedUp | None:
        """Return what has been kept of the first `count` iterations, if there were any effects."""
        if not self.state:
            return None
        _, chains, size = self.state["draws"].shape
        total = chains * int(self.state["count"])
        mean, squares = (self.state[name].cpu() / total for name in ("sum", "squares"))
        sd = ((squares - mean**2).clamp(min=0) * total / max(1, total - 1)).sqrt()
        iteration = torch.arange(0, count, thinning(self.draws * chains, size), device="cpu")
        draws = self.state["draws"][: len(iteration)].transpose(0, 1).flatten(0, 1)
        index = torch.arange(chains, device="cpu")[:, None] * count + iteration
        return LookedUp(mean, sd, draws, index.flatten())

"""Choose between the CPU and a GPU, by the size of the design."""

from collections.abc import Sequence

import torch

from torchrem.data.events import EventData
from torchrem.design.plan import DesignOptions, Plan
from torchrem.statistics.network import IntensityNetwork

# An iteration on a GPU launches about 500 operations, however small they are. At a nominal 10 µs
# each, the C++ kernel evaluates about a million numbers four times over in that time. This leaves a
# margin of ten, as it has not been measured on a GPU.
WORTH_A_GPU = 10_000_000


def design_size(
    networks: Sequence[IntensityNetwork], data: EventData, options: DesignOptions
) -> int:
    """Estimate how many numbers the design will hold, from the middle block of each network."""
    total = 0.0
    for network in networks:
        if len(plan := Plan(network, data, options)):
            with torch.no_grad():
                block = plan[middle := len(plan) // 2]
            size = block.rows + sum(int(x.features.count_nonzero()) for x in block.patterns)
            total += size * sum(plan.costs) / max(1, plan.costs[middle])
    return round(total)


def chosen_device(size: int) -> tuple[str, str]:
    """Return the device for a design of this size, where there is a GPU, and say why."""
    if size >= WORTH_A_GPU:
        return "cuda", f"device='auto' took the GPU, as the design has about {size:,} numbers."
    return "cpu", (
        f"device='auto' took the CPU, as the design has only about {size:,} numbers, and a GPU is "
        f"taken from {WORTH_A_GPU:,}. Pass device='cuda' to use it all the same."
    )

"""Choose how the data are cut into blocks, and refuse a design that would not fit in memory."""

from collections.abc import Iterator
from dataclasses import dataclass

from torchrem import memory
from torchrem.core.batch import Strata
from torchrem.core.risk_sets import Pairs, Senders
from torchrem.data.events import EventData
from torchrem.design.blocks.block import Block
from torchrem.design.blocks.source import Source
from torchrem.design.blocks.sweep import Sweep
from torchrem.design.controls.sample import Controls, takes_controls
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.history.roster import pair_count
from torchrem.progress import tracked
from torchrem.statistics.base import hint_of
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import batches, offsets, on_host

BLOCK_CELLS, BLOCK_FEATURES = 1 << 19, 1 << 23
PEAK = 2.0  # building a design holds at least this multiple of its size


@dataclass(frozen=True)
class DesignOptions:
    """Hold the `controls` for each event (None for the whole risk set), their seed and a limit.

    With controls, only each `every`th step or event is taken. With `walks`, a curve's columns are
    those of its mean and its steps. With `cells`, random effects that are looked up are left free,
    and otherwise they are an offset. With `recent`, controls favour the actors of recent events.
    """

    controls: int | None = None
    seed: int = 0
    max_memory_gb: float = 8.0
    every: int = 1
    walks: bool = False
    cells: bool = False
    recent: bool = False


class Plan:
    """Provide the blocks of one network on some data. Each is built when it is asked for.

    Attributes:
        parts, costs: each block's strata, and roughly how many candidates it evaluates.
        sequences: how many log-likelihoods the blocks add up to.
    """

    def __init__(
        self,
        network: IntensityNetwork,
        data: EventData,
        options: DesignOptions,
        cells: int = BLOCK_CELLS,
    ) -> None:
        self.network, self.options = network, options
        self._room: float | None = None
        self.width = sum(sum(family.widths) for family in network.families)
        with on_host():
            self.history: History = network.history(data)
            self.sequences, self.source = len(data), self._source()
            self._budget = max(min(cells, BLOCK_FEATURES // self.width), self.source.least_budget)
            self.parts, self.costs = self.cut(self.source.strata)

    def _source(self) -> Source:
        network, history, options = self.network, self.history, self.options
        if options.controls is not None and takes_controls(network.factor):
            recent = options.recent or network.factor.large
            return Controls(network, history, options.controls, options.seed, options.every, recent)
        if history.data.turns:  # Each step has another sender, so no row outlasts one.
            return Source(network, history)
        if type(network.factor.risk_set) is Pairs:
            # There must be room for the table of candidates, and for the largest risk set's block.
            pairs = [pair_count(sequence) * history.data.kinds for sequence in history.data]
            self.require(64 * sum(pairs) + 4 * max(pairs) * (160 + 8 * self.width))
        sweeps = type(network.factor.risk_set) in (Pairs, Senders)
        return (Sweep if sweeps else Source)(network, history)

    def cut(self, strata: Strata) -> tuple[list[Strata], list[int]]:
        """Divide consecutive strata among blocks. Returns each one's strata, and its cost."""
        costs = self.source.costs(strata)
        bounds, spent = batches(costs, self._budget), offsets(costs)
        return [strata[a:b] for a, b in bounds], [int(spent[b] - spent[a]) for a, b in bounds]

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, index: int) -> Block:
        with on_host():
            return self.source.block(self.parts[index], index)

    def __iter__(self) -> Iterator[Block]:
        return (self[index] for index in tracked(range(len(self)), "scoring", len(self)))

    def require(self, size: float) -> None:
        """Refuse to go on if `size` bytes are over the limit, or over what is available."""
        if self._room is None and size > memory.SMALL:  # once, before the design has taken any
            self._room = memory.available() / PEAK
        allowed = self.options.max_memory_gb * 1e9
        if size <= (limit := min(allowed, allowed if self._room is None else self._room)):
            return
        data = self.history.data
        unhinted = ", ".join(x.label for x in self.network.statistics if hint_of(x) is None)
        sampled = self.options.controls is not None
        ways = ["take fewer controls" if sampled else "sample the risk set with controls=20"]
        ways.append("give risk_set a table of the pairs that can interact")
        if unhinted:
            ways.append(f"drop the terms that change every pair at every step ({unhinted})")
        ways.append("raise max_memory_gb" if limit == allowed else "allow the process more memory")
        over = f"the limit of {self.options.max_memory_gb:g} GB"
        if limit < allowed:
            over = f"the {limit / 1e9:.3g} GB for which the available memory has room"
        raise ModelError(
            f"The design for {data.n_events:,} events among up to "
            f"{max(len(s.actors) for s in data):,} actors would take about {size / 1e9:,.3g} GB, "
            f"over {over}. You can: {'; '.join(ways)}."
        )

"""Check that a fit's draws and curvatures will fit in memory, before anything is built."""

from torchrem import memory
from torchrem.inference.run import Run
from torchrem.inference.runtime.shard import Shard
from torchrem.priors.layout import Layout

LESS_MEMORY = "Take fewer draws, chains or terms, or sample the risk set with controls=20."
# How many of each are held at a fit's peak, at the least.
DRAWS, CURVATURES = 2, 6
STATE = 20  # what a chain holds while it moves, counted in draws


def require_room(layout: Layout, sequences: int, method: str, run: Run, shard: Shard) -> None:
    """Refuse a fit that is too large. The estimates are low, so none is refused that could run."""
    terms = len(layout.terms)
    groups = 1 if layout.pooling == "complete" else -(-sequences // shard.size)
    memory.require(
        8.0 * CURVATURES * groups * terms**2,
        f"The curvature of {terms:,} effects in {groups:,} sequences",
        "Take fewer terms or levels. For an effect of each actor, give random=true, as in "
        "sender(actor, random=true).",
    )
    if method not in ("map", "mle"):
        memory.require(
            8.0 * DRAWS * run.chains * (run.draws + STATE) * (groups + 1) * terms,
            f"chains={run.chains} with draws={run.draws}",
            "Take fewer draws or chains: the defaults, 4 chains of 1000, are enough as a rule.",
        )

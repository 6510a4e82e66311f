"""Statistics with weights of their own. Importing a module registers its term."""

from torchrem.statistics.learned import (  # noqa: F401
    ago,
    decay,
    embedding,
    latent,
    mlp,
    rank_curve,
    recurrent,
)

"""Group rows into *cases*, so that a term is read once for all the rows that share its value.

Each function returns every row's case, and a row of each case.
"""

import torch
from torch import Tensor

from torchrem.history.history import History
from torchrem.tensors import factorize, true_indices


def actor_steps(history: History, step: Tensor, actor: Tensor) -> tuple[Tensor, Tensor]:
    """Make a case of each distinct (step, actor)."""
    return factorize(step * history.roster.n_actors + actor)


def met_pairs(met: Tensor) -> tuple[Tensor, Tensor]:
    """Make a case of each row whose pair has `met`. The others, if there are any, share case 0."""
    strangers = true_indices(~met)[:1]
    case = (met.cumsum(0) + (len(strangers) - 1)).mul_(met)
    return case, torch.cat([strangers, true_indices(met)])

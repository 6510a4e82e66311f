"""One effect's likelihood on a grid, from which the tests integrate their own answers."""

import numpy as np
import torch
from scipy.stats import norm

from torchrem import Model

TERM = "pshift(AB-BA)"
MODEL = Model(TERM, "ordinal")
BETA = np.linspace(-5, 5, 1001)


def likelihoods(data, grid=BETA):
    """(grid, sequences), each sequence's scaled to a peak of 1."""
    beta = torch.tensor(grid)[:, None, None].expand(-1, len(data), 1)
    value = MODEL.log_likelihood(data, beta).numpy()
    return np.exp(value - value.max(0))


def marginals(data, means, sds):
    """(sds, means, sequences) the likelihood of each sequence with its effect integrated out."""
    own, found = likelihoods(data), []
    for sd in sds:
        weight = norm.pdf(BETA, means[:, None], max(sd, 1e-3))
        found.append(weight @ own * (1 / weight.sum(1, keepdims=True) if sd < 0.1 else 0.01))
    return np.array(found)

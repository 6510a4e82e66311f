"""A regularised horseshoe (Piironen and Vehtari 2017), for many terms of which few matter.

It is for columns of about unit size, under a likelihood with no intercept.
"""

import pyro
import pyro.distributions as dist
import torch


def horseshoe(terms, sequences):
    ones = torch.ones(len(terms))
    overall = pyro.sample("overall", dist.HalfCauchy(0.02))
    local = pyro.sample("local", dist.HalfCauchy(ones).to_event(1))
    slab = pyro.sample("slab", dist.InverseGamma(2.0, 2.0))  # the variance of a large effect
    scale = (1 / slab + (overall * local) ** -2) ** -0.5
    mu = pyro.sample("mu", dist.Normal(0, scale).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(0.3 * ones).to_event(1))
    return dist.Normal(mu, sigma).to_event(1)

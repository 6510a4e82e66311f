"""Prior functions as users might write them, one for each path that such a function can take."""

import pyro
import pyro.distributions as dist
import torch

from examples.mixture import mixture


def paper(terms, sequences):
    ones = torch.ones(len(terms))
    mu = pyro.sample("mu", dist.Normal(0 * ones, 2).to_event(1))
    sigma = pyro.deterministic(
        "sigma", pyro.sample("variance", dist.InverseGamma(5 * ones, 1)).sqrt()
    )
    return dist.Normal(mu, sigma).to_event(1)


def correlated(terms, sequences):
    p = len(terms)
    mu = pyro.sample("mu", dist.Normal(torch.zeros(p), 2).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(torch.ones(p)).to_event(1))
    factor = pyro.sample("factor", dist.LKJCholesky(p, 2.0))
    return dist.MultivariateNormal(mu, scale_tril=sigma[:, None] * factor)


def regression(terms, sequences):
    """The mean and the scale differ by sequence, and `slope` is a funnel."""
    w = torch.tensor(sequences["w"].tolist())[:, None]
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    with pyro.plate("terms", len(terms)):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        slope = pyro.sample("slope", dist.Normal(0.2, tau))
    return dist.StudentT(6.0, mu + w * slope, 0.5 * (w / 2).exp()).to_event(1)


def laplace(terms, sequences):
    """Another form, a support that depends on a site, a factor, and a branch on a value."""
    most = pyro.sample("most", dist.Uniform(0.5, 1.5))
    scale = pyro.sample("scale", dist.Uniform(0.3, most))
    mu = pyro.sample("mu", dist.Normal(torch.zeros(len(terms)), 1).to_event(1))
    pyro.factor("tilt", -scale)
    return dist.SoftLaplace(mu, scale if scale < 1 else (1 + scale) / 2).to_event(1)


def fixed(terms, sequences):
    return dist.Normal(0.0, 2.0).expand([len(terms)]).to_event(1)


def by_covariance(terms, sequences):
    """A covariance for each sequence, through a site for each."""
    own = pyro.sample("own", dist.LogNormal(torch.zeros(len(sequences)), 0.3).to_event(1))
    matrix = torch.eye(len(terms)) + pyro.sample("common", dist.Exponential(2.0))
    return dist.MultivariateNormal(torch.zeros(len(terms)), own[:, None, None] * matrix)


def cauchy(terms, sequences):
    return dist.Cauchy(paper(terms, sequences).mean, 0.3).to_event(1)


def low_rank(terms, sequences):
    loading = pyro.sample("loading", dist.Normal(torch.zeros(len(terms), 1), 0.5).to_event(2))
    return dist.LowRankMultivariateNormal(0 * loading[:, 0], loading, torch.ones(len(terms)))


FUNCTIONS = {
    f.__name__: f
    for f in (
        paper,
        correlated,
        regression,
        laplace,
        fixed,
        by_covariance,
        cauchy,
        low_rank,
        mixture,
    )
}

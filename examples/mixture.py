"""Two kinds of group, each with mean effects of its own, and each group's membership."""

import pyro
import pyro.distributions as dist
import torch


def two_kinds(share, means, sigma):
    kinds = dist.Normal(means, sigma[..., None, :]).to_event(1)
    return dist.MixtureSameFamily(dist.Categorical(share), kinds)


def mixture(terms, sequences):
    share = pyro.sample("share", dist.Dirichlet(torch.full((2,), 3.0)))
    means = pyro.sample("means", dist.Normal(torch.zeros(2, len(terms)), 2).to_event(2))
    sigma = pyro.sample("sigma", dist.LogNormal(torch.full((len(terms),), -1.0), 0.5).to_event(1))
    return two_kinds(share, means, sigma)


def membership(fit, term):
    """By label, each group's probability of being of the kind with the larger effect of `term`."""
    draws = fit.draws
    share, means, sigma = (draws[name][:, :, None] for name in ("share", "means", "sigma"))
    kinds = two_kinds(share, means, sigma).component_distribution
    chance = (share.log() + kinds.log_prob(draws["beta"][..., None, :])).softmax(-1)
    effect = means[..., fit.terms.index(term)]  # in each draw, so that kinds may swap their places
    larger = effect == effect.amax(-1, keepdim=True)
    return dict(zip(fit.data.labels, (chance * larger).sum(-1).mean((0, 1)).tolist(), strict=True))

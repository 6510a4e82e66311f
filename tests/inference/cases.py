"""Small data sets, and posteriors worked out without the samplers."""

from dataclasses import replace

import numpy as np
import pyro
import torch
from scipy import optimize, stats

import torchrem
from scripts.calibration import template
from torchrem.data.events import Covariate, EventData
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions
from torchrem.inference.run import Target
from torchrem.inference.runtime.convergence import describe
from torchrem.inference.units import data_scales
from torchrem.priors.families import pyro_model
from torchrem.priors.hierarchy import Hierarchy
from torchrem.simulation.simulator import simulate

FORMULA = "sender(x) + pshift(AB-BA)"
RANDOM = "sender(actor, random=true) + pshift(AB-BA)"
CURVE = "varying(1, pieces=3) + sender(x)"
EVERYTHING = {"covariates": ["w"], "groups": "school", "pooled": ["sender(x)"]}

# The arguments of a Model for each prior option, pooling and likelihood.
MODELS = {
    "default": {},
    "inverse_gamma": {"prior": {"sigma": "inverse_gamma"}},
    "student_t": {"prior": {"family": "student_t", "nu_mean": 8}},
    "per_term": {"prior": {"terms": {"sender(x)": {"mu_mean": 1, "mu_sd": 0.5, "sigma_rate": 3}}}},
    "pooled": {"prior": {"pooled": ["intercept"]}},
    "covariates": {"prior": {"covariates": ["w", "school"]}},
    "groups": {"prior": {"groups": "school"}},
    "crossed": {"prior": {"groups": ["school", "w"]}},
    "everything": {"prior": EVERYTHING},
    "everything_inverse_gamma": {"prior": EVERYTHING | {"sigma": "inverse_gamma"}},
    "everything_student_t": {"prior": EVERYTHING | {"family": "student_t"}},
    "none": {"pooling": "none"},
    "none_pooled": {"pooling": "none", "prior": {"pooled": ["intercept"]}},
    "complete": {"pooling": "complete"},
    "random": {"formula": RANDOM},
    "random_none": {"formula": RANDOM, "pooling": "none"},
    "random_none_student_t": {"formula": RANDOM, "pooling": "none", "prior": "student_t"},
    "random_complete": {"formula": RANDOM, "pooling": "complete"},
    "shared_actors": {"formula": RANDOM.replace("true", "true, shared=true")},
    "curve": {"formula": CURVE, "prior": {"covariates": ["w"], "groups": "school"}},
    "curve_none": {"formula": CURVE, "pooling": "none"},
    "curve_pooled": {"formula": CURVE, "prior": {"pooled": ["varying(1,pieces=3)"]}},
    "ordinal": {"likelihood": "ordinal"},
    "choice": {"formula": "receiver(x) + pshift(AB-BA)", "likelihood": "choice"},
    "rate": {"formula": "sender(x)", "likelihood": "rate"},
    "actor": {"formula": "receiver(x) + pshift(AB-BA)", "rate": "sender(x)"},
}


def model_named(name, **prior):
    arguments = {"formula": FORMULA, **MODELS[name]}
    if prior:
        arguments["prior"] = prior | arguments.get("prior", {})
    return torchrem.Model(**arguments)


def simulated(beta, events, formula=FORMULA, seed=0, **columns):
    """A sequence for each row of beta. Keywords are columns of the sequences table."""
    beta = torch.as_tensor(np.asarray(beta, dtype=float))
    sequences = (
        replace(sequence, covariates={name: column[k] for name, column in columns.items()})
        for k, sequence in enumerate(template(len(beta)))
    )
    data = EventData(tuple(sequences))
    networks = torchrem.Model(formula, "temporal")._specification.bind(data).networks
    return simulate(networks, data, beta, [events] * len(beta), seed)


def small(events=12, sequences=4):
    """Sequences with a covariate `w`, in two schools."""
    beta = [-1, 0.5, 1] + 0.4 * np.random.default_rng(0).standard_normal((sequences, 3))
    school = [f"school{k % 2}" for k in range(sequences)]
    return simulated(beta, events, w=np.linspace(-1, 0.5, sequences).tolist(), school=school)


def target_of(model, data):
    bound = model._specification.bind(data)
    design = Design.build(
        bound.networks, data, DesignOptions(model._specification.controls, walks=True)
    )
    predictors, cpu = bound.layout.predictors(data), torch.device("cpu")
    scales = data_scales(design, bound.likelihood)
    return Target.of(design, Hierarchy(bound.layout, predictors, scales, cpu))


def pyro_density(target, values):
    """The Pyro model's log density at the values of its sites, which have one batch axis."""
    model = pyro.poutine.condition(pyro_model, values)
    trace = pyro.poutine.trace(model).get_trace(target.hierarchy, target.design)
    sites = [site for site in trace.nodes.values() if site["type"] == "sample"]
    return sum(site["fn"].log_prob(site["value"]) for site in sites)


def unconstrained(name, value):
    return value.log() if name in ("sigma", "tau", "omega", "nu") else value


def bounded(name, value):
    """A Student-t's β has no moments when ν can be small, so those of this are compared."""
    return (unconstrained(name, value) / 5).tanh()


def importance_sampling(model, data, draws=100_000):
    """Each `bounded` site's posterior mean and sd, by weighting the Pyro prior; and the ESS."""
    target = target_of(model, data)
    with torch.random.fork_rng([]), pyro.plate("draws", draws):
        torch.manual_seed(0)
        trace = pyro.poutine.trace(pyro_model).get_trace(target.hierarchy)
    sites = {name: trace.nodes[name]["value"] for name in trace.stochastic_nodes}
    if (factor := sites.pop("factor", None)) is not None:
        sites["correlation"] = (factor @ factor.mT)[:, *torch.triu_indices(*factor.shape[1:], 1)]
    sites["beta"] = trace.nodes["_RETURN"]["value"].expand(draws, *target.design.shape)
    weight, moments = target.design.value(sites["beta"]).sum(1).softmax(0), {}
    for name, value in target.hierarchy.to_terms(sites).items():
        value = bounded(name, value).flatten(1)
        moments[name] = weight @ value, (weight @ (value - weight @ value) ** 2).sqrt()
    return moments, float(1 / weight.square().sum())


def poisson(lengths, x=(1, 1, 0, 0, 0), effect=0.5, seed=0):
    """Sequences in which each pair has the rate exp(β_0 + β_1 x_sender), about 0.05."""
    random, sequences = np.random.default_rng(seed), []
    rows = np.broadcast_to(np.asarray(x, dtype=float), (len(lengths), 5))
    effects = np.broadcast_to(effect, len(lengths))
    for empty, length, own, slope in zip(
        template(len(lengths)), lengths, rows, effects, strict=True
    ):
        rate = np.exp(random.normal(-3.2, 0.3) + slope * random.normal(1, 0.3) * own)
        sender = random.permutation(np.repeat(range(5), random.poisson(4 * length * rate)))
        n = len(sender)
        events = {
            "time": np.sort(random.uniform(0, length, n)),
            "sender": sender,
            "receiver": (sender + random.integers(1, 5, n)) % 5,
            "type": np.zeros(n, dtype=np.int64),
            "weight": np.ones(n),
        }
        attributes = {"x": Covariate.constant(own)}
        sequences.append(replace(empty, **events, end=float(length), attributes=attributes))
    return EventData(tuple(sequences))


def quadrature(data, half_normal=True):
    """Posterior means and sds of μ, log σ and β for "sender(x)", with a spread of 1.

    Nothing of torchrem's is used. A sequence's likelihood on a grid of (β_0, β_1), between the two
    terms' matrices of p(β | μ, σ), gives its marginal likelihood for all (μ_0, σ_0, μ_1, σ_1).
    """
    log_sigma = np.arange(-6, 1.6, 0.3) if half_normal else np.arange(-1.8, 1.3, 0.2)
    mu, log_sigma = (a.ravel() for a in np.meshgrid(np.linspace(-6, 6, 61), log_sigma))
    sigma = np.exp(log_sigma)
    spread = stats.invgamma.pdf(sigma**2, 5) * sigma**2
    prior = stats.norm.pdf(mu, 0, 2) * (
        stats.halfnorm.pdf(sigma) * sigma if half_normal else spread
    )
    centre = np.array([np.log(data.n_events / sum(20 * s.end for s in data)), 0])
    parts, weight = [], np.outer(prior, prior)
    for sequence in data:
        grids, edges, likelihood = _likelihood_grid(sequence, centre)
        cells = [
            np.diff(stats.norm.cdf(edge, (mu + c)[:, None], sigma[:, None]))
            for edge, c in zip(edges, centre, strict=True)
        ]
        marginal = cells[0] @ likelihood @ cells[1].T + 1e-250
        weight *= marginal
        weight /= weight.sum()
        parts.append((grids, cells, likelihood, marginal))

    def moments(joint, grids):
        shares = [joint.sum(axis) / joint.sum() for axis in (1, 0)]
        pairs = zip(shares, grids, strict=True)
        return torch.tensor([(p @ g, np.sqrt(p @ (g - p @ g) ** 2)) for p, g in pairs]).T

    beta = [moments(a.T @ (weight / m) @ b * values, grids) for grids, (a, b), values, m in parts]
    return {
        "mu": moments(weight, [mu + c for c in centre]),
        "sigma": moments(weight, [log_sigma] * 2),
        "beta": torch.cat(beta, 1),
    }


def _likelihood_grid(sequence, centre):
    """Cells that are finest at the likelihood's peak: their centres and edges, and its values."""
    x, counts = sequence.attributes["x"].value, np.bincount(sequence.sender, minlength=5)
    unit = np.array([1, 1 / max(1, x.max())])

    def log_likelihood(first, second):
        eta = first[..., None] + second[..., None] * x
        return (counts * eta - 4 * sequence.end * np.exp(eta)).sum(-1)

    near = optimize.minimize(lambda b: b @ b / 2 - log_likelihood(*(centre + b * unit)), [0, 0]).x
    points = (centre + near * unit)[:, None] + unit[:, None] / 2 * np.sinh(np.linspace(-4, 4, 801))
    grids, edges = points[:, 1::2], points[:, ::2]
    values = log_likelihood(grids[0][:, None], grids[1][None])
    return grids, edges, np.exp(values - values.max())


def assert_posterior(fit, expected, least_ess, expected_ess=np.inf, transform=unconstrained):
    """Means and variances within 4.5 Monte Carlo errors, which `least_ess` keeps small."""
    sites = fit._estimate.parameters
    assert set(sites) == set(expected)
    for name, (mean, sd) in expected.items():
        score = (transform(name, sites[name]).flatten(2) - mean) / sd
        for what, values in (("mean", score), ("variance", score**2 - 1)):
            error, spread, _, _, ess, _ = describe(values).T
            z = error / spread / (1 / ess + 1 / expected_ess).sqrt()
            assert z.abs().max() < 4.5, f"the {what} of {name} is off by {z} errors"
            assert ess.min() > least_ess / (1 if what == "mean" else 2), f"ESS of {name}: {ess}"

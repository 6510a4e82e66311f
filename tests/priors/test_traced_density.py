"""A prior function's density in whitened coordinates is Pyro's own, on every path."""

from dataclasses import replace
from functools import partial

import pytest
import torch
from pyro import poutine
from torch.autograd.functional import jacobian
from torch.distributions.transforms import CorrCholeskyTransform
from torch.testing import assert_close

import torchrem
from tests.inference.cases import EVERYTHING, FORMULA, RANDOM, small, target_of
from tests.priors.functions import FUNCTIONS
from torchrem.inference.compiled import Compiled, library
from torchrem.inference.density import Plain
from torchrem.inference.geometry.whitening import frame
from torchrem.inference.start import find_whitening
from torchrem.priors.families import built_in
from torchrem.priors.sites import sequence_table
from torchrem.priors.tracing.batching import Batched
from torchrem.priors.tracing.correlated import WrittenOutCorrelations
from torchrem.priors.tracing.density import TracedPrior
from torchrem.priors.tracing.trace import defaults
from torchrem.priors.tracing.transforms import _CorrCholesky

BUILT_IN = {
    "normal family": (FORMULA, EVERYTHING),
    "student_t family": (FORMULA, {"family": "student_t"}),
    "correlated family": (f"{RANDOM} + sender(x)", EVERYTHING | {"family": "correlated"}),
}


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def free_entries(name, value):
    """The entries of a site that its density is over."""
    if name == "factor":
        return value[*torch.tril_indices(*value.shape, -1)]
    return value[:-1] if name == "share" else value.flatten()


@pytest.mark.parametrize("name", [*FUNCTIONS, *BUILT_IN])
def test_the_density_and_its_gradient(name):
    data, (formula, prior) = small(), BUILT_IN.get(name, (FORMULA, None))
    target = target_of(torchrem.Model(formula, prior=prior), data)
    h = target.hierarchy
    function = (
        built_in(h) if prior else partial(FUNCTIONS[name], h.layout.terms, sequence_table(data))
    )
    target = replace(target, traced=TracedPrior(function, h))
    whitening, plain, size = find_whitening(target), Plain(target), target.prior.size
    position = normal(4, sum(plain.sizes)) / 2
    found = plain.point(whitening, position)
    assert target.traced.recorded == (name != "laplace")

    def sites(one):
        theta = frame(whitening, target.prior, one[None, :size]).theta[0]
        with defaults(torch.float64, h.device):
            values = target.traced._run(theta).sites
        return {key: values[key]["value"] for key in target.traced.shapes}

    def flat(one):
        varying = h.take_varying(plain.at(whitening, one[None])[1].beta).flatten()
        return torch.cat([*(free_entries(*item) for item in sites(one).items()), varying])

    def by_pyro(one):
        beta = plain.at(whitening, one[None])[1].beta[0]
        with defaults(torch.float64, h.device):
            trace = poutine.trace(poutine.condition(function, sites(one))).get_trace()
            prior = trace.log_prob_sum() + trace.nodes["_RETURN"]["value"].log_prob(beta).sum()
        steps = 1e-6 * torch.eye(len(one), dtype=one.dtype)
        volume = torch.stack([flat(one + s) - flat(one - s) for s in steps]).slogdet()[1]
        return prior + target.design(beta).sum() + volume

    expected = by_pyro(position[1]) - by_pyro(position[0])
    assert_close(found.log_density[1] - found.log_density[0], expected, rtol=0, atol=1e-5)
    step = 1e-5 * normal(4, position.shape[1]).flip(1)
    above, below = (plain.point(whitening, position + s).log_density for s in (step, -step))
    assert_close((found.gradient * step).sum(1), (above - below) / 2, rtol=1e-5, atol=1e-11)
    if library() is not None and target.prior.by_population_alone:
        assert_close(tuple(Compiled(target, library()).point(whitening, position)), tuple(found))


@pytest.mark.parametrize(
    ("formula", "prior"),
    [
        (FORMULA, {}),
        (f"{FORMULA} + inertia()", {"covariates": EVERYTHING["covariates"]}),
        (f"{RANDOM} + sender(x)", EVERYTHING),
    ],
)
def test_the_written_out_correlations_are_the_recorded_ones(formula, prior):
    h = target_of(
        torchrem.Model(formula, prior=prior | {"family": "correlated"}), small()
    ).hierarchy
    ours, recorded = (kind(built_in(h), h) for kind in (WrittenOutCorrelations, TracedPrior))
    theta, beta = normal(4, ours.size) / 2, normal(4, len(h.predictors), len(h.mu_mean))
    for found, expected in zip(ours.population(theta), recorded.population(theta), strict=True):
        assert_close(found.expand_as(expected), expected)
    given = theta, normal(*beta.shape[:2], sum(ours._widths)), beta, 0.5
    (value, slope), (expected, expected_slope) = ours.joint(*given), recorded.joint(*given)
    assert_close((value.diff(), slope), (expected.diff(), expected_slope))


def test_our_map_onto_correlations_is_torchs():
    x, ours, theirs = normal(10), _CorrCholesky(), CorrCholeskyTransform()
    assert_close(ours(x), theirs(x))
    expected = jacobian(lambda x: free_entries("factor", theirs(x)), x).slogdet()[1]
    assert_close(ours.log_abs_det_jacobian(x, ours(x)), expected)


def test_a_chain_whose_matrix_is_not_positive_gets_nan_and_the_others_go_on():
    def log_root(x):
        return (torch.linalg.cholesky(x.diag()).diagonal().log().sum(),)

    batched, x = Batched(log_root, wrt=0), 1 + normal(3, 2).abs()
    assert_close(batched(x)[1], 1 / (2 * x))
    assert batched.recorded[3] is not None
    x[1] *= -1
    assert batched(x)[0].isnan().tolist() == [False, True, False]

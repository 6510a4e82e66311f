"""The core and the compressed likelihoods equal the plain loop: value, gradient and Hessian."""

import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import torchrem
from tests import plain
from tests.plain import Term
from tests.strategies import (
    DEGREES,
    TERMS,
    TRIADS,
    examples,
    make_world,
    needs,
    read,
    some_terms,
    suits,
    with_options,
    worlds,
)
from torchrem.design import tiling
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions, Plan
from torchrem.design.rows import gather, log_likelihood_of
from torchrem.inference import compiled
from torchrem.inference.density import Effects
from torchrem.statistics.network import IntensityNetwork, split_effects

LIKELIHOODS = ["temporal", "ordinal", "choice", "rate", "sender", "actor"]
REFUSED = {
    "temporal": ["untimed"],
    "ordinal": [],
    "choice": ["undirected"],
    "rate": ["untimed", "undirected"],
    "sender": ["undirected"],
    "actor": ["untimed", "undirected"],
}
seeds = st.integers(0, 2**32)


def by_the_core(networks, data, beta):
    parts = zip(networks, split_effects(networks, beta[None]), strict=True)
    total = sum(network.factor.log_likelihood(network, data, own)[0] for network, own in parts)
    return total + 0 * beta.square().sum(1)  # which has derivatives even if there are no events


class Case:
    """A model on a world, with random effects and what the plain loop makes of them."""

    def __init__(self, world, parts, seed, size=0.3):
        """`parts` maps each likelihood (for the actor-oriented model, two) to its terms."""
        self.data = read(world)
        text = {name: " + ".join(map(repr, terms)) for name, terms in parts.items()}
        if len(parts) == 2:
            self.model = torchrem.Model(text["choice"], "actor", rate=next(iter(text.values())))
        else:
            self.model = torchrem.Model(*text.values(), *text)
        self.networks = self.model._specification.bind(self.data).networks
        self.widths = [len(network.terms) for network in self.networks]
        for network, terms in zip(self.networks, parts.values(), strict=True):
            for term, statistic in zip(terms[::-1], network.statistics[::-1], strict=False):
                if term.name == ":":  # which levels it keeps is tested in test_levels.py
                    term.labels = statistic.column_labels
        random_ = np.random.default_rng(seed)
        beta = size * random_.standard_normal((len(world.groups), sum(self.widths)))
        self.beta, self.text, expected = torch.from_numpy(beta), str(text), []
        for group, effects in zip(world.groups, beta, strict=True):
            found = []
            owns = np.split(effects, np.cumsum(self.widths)[:-1])
            for (name, terms), own in zip(parts.items(), owns, strict=True):
                held = [term for term in terms if term.name == "offset"]
                free = [term for term in terms if term.name != "offset"]
                terms = [Term("intercept")] * (name in ("temporal", "rate")) + free + held
                n, own = len(own), np.append(own, [1.0] * len(held))
                value, gradient, information = plain.evaluate(world, group, terms, name, own)
                found.append((value, gradient[:n], information[:n, :n]))
            values, gradients, blocks = zip(*found, strict=True)
            expected.append((sum(values), np.concatenate(gradients), block_diag(*blocks)))
        self.value, self.gradient, self.information = map(np.array, zip(*expected, strict=True))

    def close(self, found, expected):
        atol = 1e-8 * max(1, np.abs(expected).max())
        np.testing.assert_allclose(found.detach(), expected, 1e-8, atol, err_msg=self.text)

    def check_function(self, function, hessian=True):
        beta = self.beta.clone().requires_grad_()
        value = function(beta)
        self.close(value, self.value)
        (gradient,) = torch.autograd.grad(value.sum(), beta, create_graph=True)
        self.close(gradient, self.gradient)
        if hessian:
            direction = torch.linspace(-1, 2, beta.numel(), dtype=beta.dtype).view_as(beta)
            (curved,) = torch.autograd.grad((gradient * direction).sum(), beta)
            self.close(-curved, np.einsum("kpq,kq->kp", self.information, direction))

    def check_kernel(self, design):
        """With no varying term, the compiled kernel takes each sequence's location for its β."""
        if (module := compiled.library()) is None:
            return
        K, T = design.shape
        kernel = module.Kernel([compiled.kernel_arrays(one) for one in design.kernels], [])
        shapes = [(K, 0, T), (K, 0), (K, 0), (1, K, T), *[(1, 1, 0)] * 3, (1, K, 0)]
        given = [np.zeros(shape) for shape in shapes]
        given[3][0] = self.beta
        found = Effects(*(np.zeros((K, width)) for width in (0, T, 1, T, 1, 0, T)))
        kernel.evaluate(given, found, True, 1)
        self.close(torch.tensor(found.log_likelihood[:, 0]), self.value)
        self.close(torch.tensor(found.gradient), self.gradient)

    def check_derivatives(self, design):
        value, gradient = design.value_and_gradient(self.beta[None])
        self.close(value[0], self.value)
        self.close(gradient[0], self.gradient)
        self.close(design.information(self.beta), self.information)
        self.check_kernel(design)

    def check_design(self, rows_too=True, **plan):
        rows = [gather(Plan(one, self.data, DesignOptions(), **plan)) for one in self.networks]
        self.check_derivatives(Design.of(self.networks, rows))
        with pytest.MonkeyPatch.context() as patch:
            for name, value in {"LEAST_ROWS": 0, "LEAST_DISTINCT": 0, "SLAB_ROWS": 150}.items():
                patch.setattr(tiling, name, value)
            self.check_derivatives(Design.build(self.networks, self.data, DesignOptions()))

        self.close(by_the_core(self.networks, self.data, self.beta), self.value)
        if rows_too:
            self.check_function(lambda beta: log_likelihood_of(self.networks, rows, beta[None])[0])
            self.check_function(lambda beta: by_the_core(self.networks, self.data, beta))


def mixed_case(data, likelihood, terms=4, **options):
    world, seed = data.draw(worlds(off=REFUSED[likelihood], salt=likelihood)), data.draw(seeds)
    rng = random.Random(seed)
    names = ["rate", "choice"] if likelihood == "actor" else [likelihood]
    parts = {name: some_terms(rng, world, name, terms // len(names)) for name in names}
    return Case(world, parts, seed, **options)


@pytest.mark.parametrize("term", TERMS, ids=repr)
@examples(4)
@given(data=st.data())
def test_each_term_alone(term, data):
    """Alone, a hint that is too narrow cannot hide behind another term's."""
    on, off = needs(term)
    seed = data.draw(seeds)
    rng = random.Random(f"{term}{seed}")
    world = data.draw(worlds(on, off | {"untimed"}, salt=repr(term)))
    term = with_options(rng, term, world)
    possible = [name for name in ["temporal", *LIKELIHOODS[:5]] if suits(term, world, name)]
    name = rng.choice([name for name in possible if world.directed or name in LIKELIHOODS[:2]])
    Case(world, {name: [term]}, seed).check_design(rows_too=False)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@examples(12)
@given(data=st.data())
def test_terms_and_products_together(likelihood, data):
    case = mixed_case(data, likelihood)
    case.check_function(lambda beta: case.model.log_likelihood(case.data, beta))
    case.check_design()


COUNTING = [t for t in TERMS if t.name in ("inertia", "reciprocity", *DEGREES, *TRIADS)]
PARTNERS = [Term(t.name, *t.args, on="near") for t in COUNTING] + [
    Term(t.name, *t.args, unique=True, **more)
    for t in COUNTING[2:]
    for more in ({}, {"window": 1}, {"on": "near"})
]


@pytest.mark.parametrize("term", PARTNERS, ids=repr)
@examples(2)
@given(data=st.data())
def test_distinct_partners_and_a_second_network(term, data):
    on, off = needs(term)
    world = data.draw(worlds(on, off | {"untimed"}, salt=repr(term)))
    Case(world, {"temporal": [term]}, data.draw(seeds)).check_design(rows_too=False)


@examples(5)
@given(data=st.data())
def test_without_times_the_actor_oriented_model_takes_sender_for_rate(data):
    world = data.draw(worlds({"untimed"}, {"undirected"}, salt="sender"))
    rng = random.Random(seed := data.draw(seeds))
    parts = {name: some_terms(rng, world, name, 2) for name in ("sender", "choice")}
    Case(world, parts, seed).check_design()


COUNTS = [t for t in TERMS if t.name in ("inertia", "reciprocity", "outdegree", "otp", "recency")]


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@examples(8)
@given(data=st.data())
def test_transforms_and_offsets(likelihood, data):
    world = data.draw(worlds(off=[*REFUSED[likelihood], "undirected"], salt=likelihood))
    rng = random.Random(seed := data.draw(seeds))
    for group in world.groups:
        group.events = [event._replace(weight=abs(event.weight)) for event in group.events]

    def wrapped(name, likelihood, **options):
        while True:
            term = with_options(rng, rng.choice(COUNTS), world)
            if (
                suits(term, world, likelihood)
                and term.options.get("scale") != "standard"
                and "on" not in term.options
            ):
                return Term(name, term, **options)

    def terms(name):
        logged = wrapped("log1p", name, unit=rng.choice([1, 0.01]))
        held = [wrapped("offset", name, effect=-0.4), Term("offset", wrapped("log1p", name))]
        return [logged, *held[: rng.choice([1, 2])], wrapped("sqrt", name), wrapped("any", name)]

    names = ["rate", "choice"] if likelihood == "actor" else [likelihood]
    Case(world, {name: terms(name) for name in names}, seed).check_design()


@pytest.mark.parametrize("likelihood", LIKELIHOODS[:5])
@examples(6)
@given(data=st.data())
def test_tiny_blocks(likelihood, data):
    mixed_case(data, likelihood).check_design(cells=1)


@pytest.mark.parametrize("likelihood", ["temporal", "ordinal", "rate"])
@examples(5)
@given(data=st.data())
def test_without_hints(likelihood, data):
    case = mixed_case(data, likelihood)
    statistics = list(case.networks[0].statistics)
    for statistic in statistics:
        statistic._hint = lambda: None
    case.networks = [IntensityNetwork(statistics, likelihood, case.data)]
    assert [family.hint for family in case.networks[0].families] == [None]
    case.check_design()


@pytest.mark.parametrize("likelihood", ["ordinal", "choice"])
@examples(8)
@given(data=st.data(), size=st.sampled_from([20, 200, 5000]))
def test_huge_effects(likelihood, data, size):
    case = mixed_case(data, likelihood, size=size)
    case.check_function(lambda beta: case.model.log_likelihood(case.data, beta), hessian=False)


@pytest.mark.parametrize("likelihood", ["ordinal", "choice"])
def test_a_huge_covariate(likelihood):
    """A year of birth, say, puts every rate beyond the range of exp and leaves their ratios."""
    world = make_world(random.Random(1), ["changing", "broadcast"])
    for group in world.groups:
        for steps in group.attributes.values():
            for _, values in steps:
                values["x"] += 1e4
    terms = [Term("receiver", "x"), Term("inertia"), Term("pshift", "AB-BA")]
    case = Case(world, {likelihood: terms}, seed=3, size=1.0)
    assert case.beta[:, 0].abs().max() > 0.1
    case.check_function(lambda beta: case.model.log_likelihood(case.data, beta), hessian=False)


def test_huge_effects_that_cancel_in_a_rate():
    world = make_world(random.Random(2), [], sizes=[10])
    for steps in world.groups[0].attributes.values():
        steps[0][1]["x"] += 1000
    terms = [Term("intercept"), Term("sender", "x"), Term("inertia", scale="share")]
    for beta in ([-1001.0, 1.0, 0.5], [1000.0, -1.0, 0.5], [-1900.0, 1.0, 900.0]):
        value, _, _ = plain.evaluate(world, world.groups[0], terms, "temporal", np.array(beta))
        found = torchrem.Model("sender(x) + inertia(scale=share)").log_likelihood(
            read(world), [beta]
        )
        assert float(found) == pytest.approx(value, rel=1e-9)


def test_rates_beyond_any_number_give_minus_infinity():
    data = read(make_world(random.Random(2), [], sizes=[10]))
    assert float(torchrem.Model("inertia()").log_likelihood(data, [[800.0, 1.0]])) == -np.inf

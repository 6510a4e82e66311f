"""The density with effects that are looked up equals the model's, on every path."""

import numpy as np
import pytest
import torch
from torch.distributions import HalfNormal, Normal

import torchrem
from tests.heterogeneity.people import BOTH, events, read
from torchrem.design.cells import cell_sums
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions
from torchrem.inference.heterogeneity import levels, matrices
from torchrem.inference.heterogeneity.density import JointDensity
from torchrem.inference.heterogeneity.likelihood import CellLikelihood
from torchrem.inference.run import Target
from torchrem.inference.units import data_scales
from torchrem.model import specification_of
from torchrem.priors.hierarchy import Hierarchy
from torchrem.statistics.network import looking_up, split_effects
from torchrem.tensors import HOST

TERMS = f"pshift(AB-BA) + log1p(inertia(half_life=2)) + {BOTH}"
SENDERS = f"log1p(outdegree(sender)) + {BOTH}"
TABLE = events(count=30)
IN_SETS = TABLE.assign(receiver=TABLE["receiver"] + np.resize(["", ";p4"], len(TABLE)))
TYPED = {"type": np.resize(["x", "y", "y"], len(TABLE))}
CASES = {
    "temporal": lambda: (torchrem.Model(f"{TERMS} + offset(pshift(AB-BY))"), read(TABLE)),
    "ordinal": lambda: (torchrem.Model(TERMS, "ordinal", "complete"), read(TABLE)),
    "choice": lambda: (torchrem.Model(TERMS, "choice", "none"), read(TABLE)),
    "rate": lambda: (torchrem.Model(SENDERS, "rate"), read(TABLE)),
    "sender": lambda: (torchrem.Model(SENDERS, "sender"), read(TABLE)),
    "actor": lambda: (torchrem.Model(TERMS, rate=SENDERS), read(TABLE)),
    "no columns": lambda: (torchrem.Model(BOTH, "choice"), read(TABLE)),
    "undirected": lambda: (
        torchrem.Model(f"log1p(inertia()) + {BOTH}"),
        read(TABLE, directed=False),
    ),
    "types": lambda: (torchrem.Model(TERMS, "ordinal"), read(TABLE.assign(**TYPED), typed=True)),
    "sets": lambda: (torchrem.Model(TERMS), read(IN_SETS, several_receivers="set")),
    "typed sets": lambda: (
        torchrem.Model(TERMS),
        read(IN_SETS.assign(**TYPED), several_receivers="set", typed=True),
    ),
    "broadcast": lambda: (
        torchrem.Model(TERMS),
        read(TABLE.replace({"receiver": {"p0": "all"}}), broadcast="all"),
    ),
    "durations": lambda: (
        torchrem.Model(TERMS, ending=BOTH),
        read(TABLE.assign(end=TABLE["time"] + 1e-6), durations=True),
    ),
}


def setting(model, data):
    bound = specification_of(model).bind(data)
    design = Design.build(bound.networks, data, DesignOptions(cells=True))
    scales = data_scales(design, bound.likelihood)
    return bound, Target.of(
        design, Hierarchy(bound.layout, bound.layout.predictors(data), scales, HOST)
    )


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(1), dtype=torch.float64) / 2


def on_the_core(bound, data, beta, effects):
    networks = looking_up(bound.networks, effects)
    parts = zip(networks, split_effects(networks, beta), strict=True)
    return sum(one.factor.log_likelihood(one, data, own).sum(1) for one, own in parts)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_of_cells_equals_the_core(name, compiled):
    model, data = CASES[name]()
    bound, target = setting(model, data)
    size, design = sum(len(one.keys) for one in bound.layout.lookups.values()), target.design
    beta, effects = noise(5, *design.shape).requires_grad_(), noise(5, size).requires_grad_()
    expected = on_the_core(bound, data, beta, effects)
    slopes = torch.autograd.grad(expected.sum(), [beta, effects], materialize_grads=True)
    cells = cell_sums(design.cells, effects)
    value, by_beta, by_cells = CellLikelihood(design, compiled)(beta.detach(), cells.detach())
    torch.testing.assert_close(value, expected.detach())
    torch.testing.assert_close((by_beta, *torch.autograd.grad(cells, effects, by_cells)), slopes)


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_that_of_the_density(name):
    density = JointDensity(setting(*CASES[name]())[1])
    whitening = density.measured(density.first_whitening())
    position = noise(1, sum(density.sizes))
    directions = torch.cat(
        [torch.eye(position.shape[1])[: density.sizes[0]], noise(8, position.shape[1])]
    )
    above, below = (
        density.point(whitening, position + x * directions).log_density for x in (1e-5, -1e-5)
    )
    slopes = directions @ density.point(whitening, position).gradient[0]
    torch.testing.assert_close((above - below) / 2e-5, slopes, rtol=1e-5, atol=1e-5)


def test_the_density_is_the_models_times_the_jacobian():
    data = read(events(sequences=2, actors=3, count=20))
    formula = "pshift(AB-BA) + heterogeneity()"
    bound, target = setting(torchrem.Model(formula, pooling="complete"), data)
    density, h = JointDensity(target), target.hierarchy
    whitening = density.measured(density.first_whitening())

    def parameters(position):
        draw = density.draw(whitening, position)
        return torch.cat([draw.beta[:, 0], draw.random_sd, draw.effects], 1)

    def expected(position):
        draw, steps = (
            density.draw(whitening, position[None]),
            1e-5 * torch.eye(len(position)).double(),
        )
        jacobian = (parameters(position + steps) - parameters(position - steps)) / 2e-5
        sd = draw.random_sd[0].repeat_interleave(torch.tensor(density.model.structure.sizes))
        total = Normal(h.mu_mean, h.mu_sd).log_prob(draw.beta[0, 0]).sum() + jacobian.slogdet()[1]
        total += HalfNormal(1.0).log_prob(draw.random_sd).sum()
        total += Normal(0, sd).log_prob(draw.effects).sum()
        return total + on_the_core(bound, data, draw.beta, draw.effects)[0]

    positions = 2 * noise(4, sum(density.sizes))
    found = density.point(whitening, positions).log_density
    wanted = torch.stack([expected(position) for position in positions])
    torch.testing.assert_close(found.diff(), wanted.diff(), rtol=0, atol=1e-5)


def test_the_map_in_float32_gives_the_same_density(monkeypatch):
    target = setting(*CASES["actor"]())[1]
    exact = JointDensity(target)
    whitening = exact.first_whitening()
    position = noise(4, sum(exact.sizes))
    wanted = exact.point(whitening, position)
    monkeypatch.setattr(levels, "MANY_EFFECTS", 0)
    rough = JointDensity(target)
    assert rough.expansion(whitening.anchor).levels.dtype == torch.float32
    torch.testing.assert_close(rough.point(whitening, position), wanted, rtol=0, atol=1e-3)


def test_a_block_that_is_too_large_keeps_its_diagonal(monkeypatch):
    precision = np.diag([2.0, 3, 4, 5, 6, 7])
    for i, j in ((0, 3), (1, 2), (2, 5)):
        precision[i, j] = precision[j, i] = 1
    root = matrices.block_root(matrices.Matrix(precision)).toarray()
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(precision), atol=1e-12)
    monkeypatch.setattr(matrices, "LARGEST_BLOCK", 2)
    root = matrices.block_root(matrices.Matrix(precision)).toarray()
    precision[[1, 2, 2, 5], [2, 1, 5, 2]] = 0
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(precision), atol=1e-12)


def test_a_block_is_taken_apart_at_its_hubs(monkeypatch):
    """Six clubs of eight are linked only by one player of each, who meet in a national team."""
    club, hub = np.arange(48) // 8, np.arange(48) % 8 == 3
    linked = (club[:, None] == club) | (hub[:, None] & hub)
    weight = np.triu(np.random.default_rng(0).random((48, 48)) * linked, 1)
    precision = np.diag((weight + weight.T).sum(1) + 0.1) - weight - weight.T
    sizes, dense = [], matrices._inverse_factor
    monkeypatch.setattr(matrices, "SMALL_BLOCK", 12)
    monkeypatch.setattr(matrices, "NEGLIGIBLE", 0.0)
    monkeypatch.setattr(matrices, "_inverse_factor", lambda x: sizes.append(x.shape[1]) or dense(x))
    root = matrices.block_root(matrices.Matrix(precision)).toarray()
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(precision), atol=1e-10)
    assert max(sizes) == 12

"""The hand-written densities and gradients that mcmc uses are the Pyro model's."""

from functools import partial

import pytest
import torch
from pyro import poutine
from torch.autograd.functional import jacobian

from tests.inference.cases import MODELS, model_named, pyro_density, small, target_of
from torchrem.inference.compiled import fastest_density
from torchrem.inference.geometry.whitening import frame, laplace, whitened
from torchrem.inference.methods.hamiltonian import Hamiltonian
from torchrem.inference.moves.rotation import Point, trajectory
from torchrem.inference.run import Run
from torchrem.inference.spectral import Spectral
from torchrem.priors.families import pyro_model

close = partial(torch.testing.assert_close, rtol=1e-7, atol=1e-7)


def sites(target, whitening, x, z):
    """The model's sites, with log |d population / dx| and log |dβ / dz| up to constants."""
    at = frame(whitening, target.coordinates, x)
    values = target.coordinates.values(at.theta)
    if z.shape[-1]:
        values["beta"] = at.varying(z)
    stretch = at.place.log_jacobian
    return values, target.coordinates.log_jacobian(at.theta) + stretch, at.log_det.sum(-1)


def log_joint(target, whitening, x, z):
    """(c,) the Pyro model's log density of (x, z), by autograd."""
    values, population, effects = sites(target, whitening, x, z)
    model = poutine.condition(pyro_model, values)
    trace = poutine.trace(model).get_trace(target.hierarchy, target.fast)
    samples = [site for site in trace.nodes.values() if site["type"] == "sample"]
    terms = [site["fn"].log_prob(site["value"]) for site in samples]
    return torch.stack([population, effects, *terms]).sum(0)


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.fixture
def points(name):
    """A target, its whitening, and three points (x, z)."""
    target = target_of(model_named(name), small())
    whitening = laplace(target)
    return (
        target,
        whitening,
        normal(3, target.coordinates.size),
        normal(3, *whitening.natural.shape),
    )


def by_pyro(target, whitening, x, z):
    x, z = x.clone().requires_grad_(), z.clone().requires_grad_()
    value = log_joint(target, whitening, x, z)
    return value.detach(), *torch.autograd.grad(value.sum(), (x, z), materialize_grads=True)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "none"])
def test_the_population_move_has_the_pyro_density_and_gradient(points, either_density):
    target, whitening, x, z = points
    density = fastest_density(target)
    assert type(density) is either_density
    at = density.frame(whitening, x)
    point = density.population_point(whitening, x, at, density.effects(whitening, at, z))
    value, by_x, _ = by_pyro(*points)
    close(point.log_density.diff(), value.diff())
    close(point.gradient, by_x)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "complete"])
def test_the_sequence_move_has_the_pyro_density_and_gradient(points, either_density):
    target, whitening, x, z = points
    density = fastest_density(target)
    at = density.frame(whitening, x)
    point, (value, _, by_z) = density.effects(whitening, at, z).point, by_pyro(*points)
    close(point.gradient, by_z)
    # Each sequence is accepted alone, so its own density must hold all that its move changes.
    moved = z.clone()
    moved[:, 1] += 0.5
    change = torch.zeros_like(point.log_density)
    change[:, 1] = log_joint(target, whitening, x, moved) - value
    after = density.effects(whitening, at, moved)
    close(after.log_density - point.log_density, change)


@pytest.mark.parametrize("name", MODELS)
def test_pyros_kernels_get_the_pyro_density_and_gradient(points, either_density):
    target, whitening, x, z = points
    sampler, position = Hamiltonian(target, Run(), 0.8, None), torch.cat([x, z.flatten(1)], 1)
    position.requires_grad_()
    found = -torch.stack([sampler.potential(whitening, {"xz": one}) for one in position])
    value, by_x, by_z = by_pyro(*points)
    close(found.diff(), value.diff())
    close(torch.autograd.grad(found.sum(), position)[0], torch.cat([by_x, by_z.flatten(1)], 1))


@pytest.mark.parametrize("name", MODELS)
def test_the_whitening_reports_its_own_jacobian(points):
    target, whitening, x, z = points

    def values(flat):
        own_x, own_z = flat.split([x.shape[1], z[0].numel()])
        found = sites(target, whitening, own_x[None], own_z.view(1, *z.shape[1:]))[0]
        return torch.cat([value.flatten() for value in found.values()])

    rows = torch.cat([x, z.flatten(1)], 1)
    expected = torch.stack([jacobian(values, row, vectorize=True).slogdet()[1] for row in rows])
    _, population, effects = sites(target, whitening, x, z)
    close((population + effects).diff(), expected.diff())
    at = frame(whitening, target.coordinates, x)
    close(at.z(at.varying(z)), z)
    close(whitened(whitening, at.theta), x)
    close(target.coordinates.theta(target.coordinates.values(at.theta), (3,)), at.theta)


def test_a_trajectory_on_the_standard_normal_loses_no_energy():
    def evaluate(position):
        return Point(position, -position.square().sum(-1) / 2, -position), None

    start, momentum = evaluate(normal(5, 3))[0], normal(5, 3, seed=1)
    angle = torch.full((5,), torch.pi / 4, dtype=torch.float64)
    end, _, error = trajectory(evaluate, start, momentum, angle, 2)
    close(end.position, momentum)
    close(error, torch.zeros_like(error))


@pytest.mark.parametrize("name", ["random", "random_complete", "everything_student_t"])
def test_the_spectral_density_is_the_pyro_density_in_other_coordinates(points):
    target, whitening, x, z = points
    density = Spectral(target)

    def effects(x, z):
        at = density.frame(whitening, x)
        return at, density.varying(whitening, at, z)

    def by_autograd(x, z):
        at, varying = effects(x, z)
        values = target.coordinates.values(at.theta) | {"beta": varying}
        stretch = target.coordinates.log_jacobian(at.theta) + at.place.log_jacobian
        slope = jacobian(lambda z: effects(x, z)[1].sum(0), z, create_graph=True)
        of_z = slope.movedim(2, 0).reshape(len(z), z[0].numel(), -1).slogdet()[1]
        return pyro_density(target, values) + stretch + of_z

    position = torch.cat([x, z.flatten(1)], 1)
    found = density.point(whitening, position)
    x, z = x.requires_grad_(), z.requires_grad_()
    value = by_autograd(x, z)
    by_x, by_z = torch.autograd.grad(value.sum(), (x, z))
    close(found.log_density.diff(), value.detach().diff())
    close(found.gradient, torch.cat([by_x, by_z.flatten(1)], 1))
    close(density.effects_of(whitening, *effects(x.detach(), z.detach())).z, z)

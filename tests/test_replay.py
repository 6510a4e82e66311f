"""A replay gives what its function gives, on other inputs than those it was recorded with."""

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

from torchrem.replay import player
from torchrem.replay.loops import AS_THEY_ARE, WRITERS
from torchrem.replay.player import Replay
from torchrem.replay.tape import NotRecordableError, outside

INDEX = torch.tensor([3, 0, 0, 2])
ODD = torch.tensor([torch.nan, torch.inf, -torch.inf, 0.0], dtype=torch.float64)


def lower(x):
    return x[..., :3].tril() + 4 * torch.eye(3)


def slope(function, x):
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return torch.autograd.grad(function(x).sum(), x)[0]


# Each takes x (2, 3, 4) and y (3, 4). Between them they use every loop.
FUNCTIONS = {
    "arithmetic": lambda x, y: (-x * y / 3 + 1, 2 - x, x.sub(y, alpha=3), x.abs().reciprocal()),
    "functions": lambda x, y: (x.exp(), x.log(), x.log1p(), x.sqrt(), x.cos(), x.sin(), y.tan()),
    "powers": lambda x, y: (x**2, x**1, x**-0.5, x**3, 2**x, x.abs() ** y),
    "choices": lambda x, y: (x.where(x < y, 0.5), x.masked_fill(y > 0.1, 7), x.where(y > x, y)),
    "limits": lambda x, y: ((x + ODD).clamp(-0.3, 0.4), x.clamp(max=0), x.clamp(min=y)),
    "not finite": lambda x, y: ((x + ODD).nan_to_num(), (x + ODD).nan_to_num(1, 2, 3), x * ODD < 0),
    "sums": lambda x, y: (x.sum(), x.sum(-1), x.sum((0, 2), keepdim=True), x.mT.mean(1), y.mean()),
    "running sums": lambda x, y: (x.cumsum(-1), x.cumsum(0), y.flip(0, 1), (x > 0).sum(1)),
    "products": lambda x, y: (
        x @ y.T,
        x.mT @ x,
        torch.addmm(y[0], y.T, y),
        x.addcmul(x, y, value=2),
    ),
    "scaled products": lambda x, y: (torch.addmm(y[0], y.T, y, beta=2, alpha=3), x[:, :0].sum(1)),
    "systems": lambda x, y: (
        torch.linalg.solve_triangular(lower(x), y, upper=False),
        torch.linalg.solve_triangular(lower(x).mT, x, upper=True),
        torch.linalg.solve_triangular(lower(x), x.mT, upper=False, left=False),
        torch.linalg.cholesky_ex(x @ x.mT + torch.eye(3))[0],
    ),
    "indices": lambda x, y: (
        x.index_select(-1, INDEX),
        x.index_select(1, (y[0].abs() * 3).clamp(0, 1).long() + INDEX // 3),
        x.mT.index_add(1, INDEX, x.mT),
        x.index_add(2, INDEX, x, alpha=2),
        x - x.long(),
    ),
    "joins": lambda x, y: (
        torch.cat([x, x[:, :0], x.exp()], 1),
        functional.pad(y, (1, 2), value=3),
    ),
    "in place": lambda x, y: (x.new_zeros(3, 4).add_(y).mul_(x[0]), x.clone().copy_(y).cumsum_(1)),
    "through views": lambda x, y: (z := torch.zeros_like(x), z[0].T.add_(y.T), z.sum(0).squeeze_()),
    "gradients": lambda x, y: (slope(lambda v: v.tanh().diagonal(0, 1, 2) * y[:, 0], x),),
    "other types": lambda x, y: (x.float() * 2, (x > 0) * y, x.long() * 3, x.amax(1), *x.max(0)),
    "constants": lambda x, y: (torch.zeros(2, dtype=x.dtype).add_(1), y, torch.ones(3).exp()),
}


def inputs(seed):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(s, generator=generator, dtype=torch.float64) for s in ((2, 3, 4), (3, 4))]


@pytest.mark.parametrize("compiled", [True, False], ids=["loops", "torch"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_replay_gives_the_functions_results(monkeypatch, name, compiled):
    if not compiled:
        monkeypatch.setattr(player, "new_steps", player._PlainSteps)
    replay = Replay(FUNCTIONS[name], *inputs(0))
    found = [replay(*inputs(seed)) for seed in (1, 2)]  # The first must outlast the second call.
    expected = [FUNCTIONS[name](*inputs(seed)) for seed in (1, 2)]
    assert_close(found, expected, rtol=1e-12, atol=1e-12, equal_nan=True)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_its_graph_gives_them_too(name):
    graph = Replay(FUNCTIONS[name], *inputs(0)).functional()
    for seed in (1, 2):
        assert_close(graph(*inputs(seed)), FUNCTIONS[name](*inputs(seed)), equal_nan=True)


def test_those_functions_use_every_loop():
    calls = (call for function in FUNCTIONS.values() for call in Replay(function, *inputs(0)).calls)
    used = {call.function.overloadpacket.__name__.removesuffix("_") for call in calls}
    assert {*AS_THEY_ARE, *WRITERS} - used == set()


def test_views_constants_and_unused_results_are_not_done_again():
    def function(x, y):
        y.exp()
        return x.mT[0].unsqueeze(0) * torch.ones(3, dtype=x.dtype).cumsum(0)

    assert [str(call.function) for call in Replay(function, *inputs(0)).calls] == [
        "aten.mul.Tensor"
    ]


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: x if x.sum() > 0 else -x,
        lambda x, y: x * float(y[0, 0]),
        lambda x, y: x[x > 0].sum(),
        lambda x, y: x.nonzero(),
        lambda x, y: x + torch.randn(4),
        lambda x, y: torch.tensor([0.0, 1.0], dtype=x.dtype).add_(y[0, :2]),
    ],
)
def test_what_depends_on_a_value_on_chance_or_on_earlier_calls_is_refused(function):
    with pytest.raises(NotRecordableError):
        Replay(function, *inputs(0))


def test_work_outside_torch_is_done_again():
    def function(x, y):
        given, out = x + y, torch.empty_like(x)
        outside(lambda: out.numpy().__setitem__(..., given.numpy() ** 2), [given], [out])
        return out + 1

    assert_close(Replay(function, *inputs(0))(*inputs(1)), sum(inputs(1)) ** 2 + 1)


def test_an_index_out_of_range_is_an_error():
    replay = Replay(lambda x, index: x.index_select(0, index), inputs(0)[1], INDEX // 2)
    with pytest.raises(IndexError):
        replay(inputs(1)[1], INDEX)

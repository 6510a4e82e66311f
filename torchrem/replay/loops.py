"""Write torch's commonest operations as the loops of csrc/replay.cpp.

On a few hundred numbers, such a loop takes a tenth of the time of a call to torch. Its first array
is written and the others are read, entry by entry. A sum or a product adds to a first array that
does not move along some axis.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from torchrem.replay.tape import TapedCall, leaves, mapped

Array = np.ndarray
Loop = tuple[str, list[Array], tuple[float, ...]]
Loops = Iterator[Loop]

# Beyond so many numbers torch is the quicker: in general, for functions like exp, and in a product.
MOST, MOST_FOR_FUNCTIONS, MOST_PRODUCTS = 1 << 15, 1 << 10, 1 << 15
FUNCTIONS = ("sqrt", "exp", "log", "log1p", "cos", "sin", "tan")
AS_THEY_ARE = ("neg", "abs", "reciprocal", "mul", "div", "lt", "where", "tanh_backward", *FUNCTIONS)
LARGEST = sys.float_info.max


def loops_of(name: str, call: TapedCall) -> list[Loop]:
    """Return the loops that do a call in its tensors' memory, or none if torch should do it."""
    tensors, name = [*leaves((call.args, call.kwargs)), *call.writes], name.removesuffix("_")
    plain = torch.float64, torch.int64, torch.bool
    if len(call.writes) != 1 or any(not x.is_cpu or x.dtype not in plain for x in tensors):
        return []
    if max(x.numel() for x in tensors) > (MOST_FOR_FUNCTIONS if name in FUNCTIONS else MOST):
        return []
    args, kwargs, out = mapped(torch.Tensor.numpy, (call.args, call.kwargs, call.writes[0]))
    if name in AS_THEY_ARE:
        return [] if kwargs else [_loop(name, out, *args)]
    return list(WRITERS[name](out, *args, **kwargs)) if name in WRITERS else []


def _loop(name: str, *arrays: Any, constants: Sequence[float] = ()) -> Loop:
    arrays = tuple(x if isinstance(x, Array) else np.array(float(x)) for x in arrays)
    shape = np.broadcast_shapes(*(x.shape for x in arrays))
    return name, [np.broadcast_to(x, shape) for x in arrays], (*constants, 0.0, 0.0, 0.0)[:3]


def _fill(out: Array, value: float = 0.0) -> Loop:
    return _loop("fill", out, constants=[value])


def _copy(out: Array, values: Array) -> Loop:
    return _loop("copy", out, values)


def _add(out: Array, a: Any, b: Any, alpha: float = 1) -> Loop:
    return _loop("add", out, a, b, constants=[alpha])


def _first(array: Array, axis: int) -> Array:
    return np.moveaxis(array, axis, 0)


def _sum(out: Array, x: Array, axes: Any = None, keep: bool = False, dtype: Any = None) -> Loops:
    total = out if keep or not out.ndim else np.expand_dims(out, tuple(a % x.ndim for a in axes))
    yield from (_fill(out), _add(total, total, x))


def _mean(out: Array, x: Array, *args: Any, **kwargs: Any) -> Loops:
    yield from (*_sum(out, x, *args, **kwargs), _loop("div", out, out, x.size / max(1, out.size)))


def _product(out: Array, a: Array, b: Array, start: Any = 0.0) -> Loops:
    if out.size * a.shape[-1] <= MOST_PRODUCTS:
        total, factors = out[..., None, :], (a[..., None], b[..., None, :, :])
        yield from (_copy(out, start), _loop("addcmul", total, total, *factors, constants=[1]))


def _solve(
    out: Array, a: Array, b: Array, upper: bool, left: bool = True, unitriangular: bool = False
) -> Loops:
    """Solve a triangular system by substitution, a row at a time."""
    if unitriangular or out.size * a.shape[-1] > 2 * MOST_PRODUCTS:
        return
    yield _copy(out, b)
    if not left:
        out, a, upper = out.swapaxes(-1, -2), a.swapaxes(-1, -2), not upper
    if upper:
        out, a = out[..., ::-1, :], a[..., ::-1, ::-1]
    for k in range(a.shape[-1]):
        row, rest, column = out[..., k : k + 1, :], out[..., k + 1 :, :], a[..., k:, k : k + 1]
        yield _loop("div", row, row, column[..., :1, :])
        yield _loop("addcmul", rest, rest, column[..., 1:, :], row, constants=[-1])


def _cumsum(out: Array, x: Array, axis: int, dtype: Any = None) -> Loops:
    if x.ndim:
        out, x = _first(out, axis), _first(x, axis)
        yield from (_copy(out[:1], x[:1]), _add(out[1:], out[:-1], x[1:]))


def _cat(out: Array, parts: list[Array], axis: int = 0) -> Loops:
    start = 0
    for part in (_first(part, axis) for part in parts if part.size):
        yield _copy(_first(out, axis)[start : (start := start + len(part))], part)


def _pad(out: Array, x: Array, pads: list[int], value: float = 0.0) -> Loops:
    if len(pads) == 2 and min(pads) >= 0:
        yield from (_fill(out, value), _copy(out[..., pads[0] : pads[0] + x.shape[-1]], x))


def _indexed(name: str, out: Array, x: Array, axis: int, index: Array) -> Loops:
    """Read x at the index along an axis ("take"), or add x to `out` there ("put")."""
    whole = x if name == "take" else out
    if whole.ndim and whole.size and index.ndim:
        constants = whole.shape[axis], whole.strides[axis] / whole.itemsize
        index = index.reshape(-1, *[1] * (x.ndim - 1 - axis % x.ndim))
        first = np.moveaxis(_first(whole, axis)[:1], 0, axis)
        pair = (out, first) if name == "take" else (first, x)
        yield _loop(name, *pair, index, constants=constants)


def _index_add(out: Array, x: Array, axis: int, index: Array, more: Array, alpha: int = 1) -> Loops:
    if alpha == 1 and (put := list(_indexed("put", out, more, axis, index))):
        yield from (_copy(out, x), *put)


def _clamp(out: Array, x: Array, low: Any = None, high: Any = None) -> Loops:
    limits = [-math.inf if low is None else low, math.inf if high is None else high]
    if not any(isinstance(limit, Array) for limit in limits) and limits[0] <= limits[1]:
        yield _loop("clamp", out, x, constants=limits)


def _nan_to_num(out: Array, x: Array, *given: float | None) -> Loops:
    pairs = zip((*given, None, None, None), (0.0, LARGEST, -LARGEST), strict=False)
    yield _loop("nan_to_num", out, x, constants=[usual if v is None else v for v, usual in pairs])


def _pow(out: Array, x: Any, power: Any) -> Loops:
    if isinstance(power, int | float) and (power in (1, 2) or out.size <= MOST_FOR_FUNCTIONS):
        yield _loop("pow", out, x, constants=[power])


def _diagonal_backward(out: Array, x: Array, _: Any, offset: int, one: int, two: int) -> Loops:
    yield from (_fill(out), _copy(np.diagonal(out, offset, one, two), x))


WRITERS: dict[str, Callable[..., Any]] = {
    "add": lambda out, a, b, alpha=1: [_add(out, a, b, alpha)],
    "sub": lambda out, a, b, alpha=1: [_add(out, a, b, -alpha)],
    "rsub": lambda out, a, b, alpha=1: [_add(out, b, a, -alpha)],
    "gt": lambda out, a, b: [_loop("lt", out, b, a)],
    "addcmul": lambda out, *x, value=1: [_loop("addcmul", out, *x, constants=[value])],
    "masked_fill": lambda out, x, mask, value: [_loop("where", out, mask, value, x)],
    **dict.fromkeys(("clone", "_to_copy"), lambda out, x, **_: [_copy(out, x)]),
    **dict.fromkeys(("zeros", "zeros_like", "new_zeros"), lambda out, *_, **__: [_fill(out)]),
    "copy": lambda out, _, x, *__: [_copy(out, x)],
    "flip": lambda out, x, axes: [_copy(out, np.flip(x, axes))] if x.ndim else [],
    "mm": _product,
    "bmm": _product,
    "addmm": lambda out, start, a, b, **scaled: [] if scaled else _product(out, a, b, start),
    "index_select": lambda out, x, axis, index: _indexed("take", out, x, axis, index),
    "index_add": _index_add,
    "sum": _sum,
    "mean": _mean,
    "cumsum": _cumsum,
    "cat": _cat,
    "constant_pad_nd": _pad,
    "clamp": _clamp,
    "nan_to_num": _nan_to_num,
    "pow": _pow,
    "diagonal_backward": _diagonal_backward,
    "linalg_solve_triangular": _solve,
}

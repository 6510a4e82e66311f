"""Give autograd and `torch.func` the derivatives that the design has written out."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def differentiable(
    value_and_gradient: Callable[[Tensor], tuple[Tensor, Tensor]],
    curved: Callable[[Tensor, Tensor], Tensor],
    beta: Tensor,
) -> Tensor:
    """Return the value at beta (..., sequences, terms). The two functions take one batch axis."""
    flat = beta.reshape(-1, *beta.shape[-2:])
    return _Value.apply(value_and_gradient, curved, flat)[0].reshape(beta.shape[:-1])


def constant(function: Callable[..., Any], *tensors: Tensor) -> Any:
    """Call `function` unseen by `torch.func`. Under `vmap` it gets whole batches."""
    return _Constant.apply(function, *(tensor.detach() for tensor in tensors))


class _Constant(torch.autograd.Function):
    @staticmethod
    def forward(function: Any, *tensors: Tensor) -> Any:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Any, *inputs: Any) -> Any:
        return constant(*inputs), None


def _folded(size: int, dim: int | None, batch: Tensor) -> Tensor:
    """Merge `vmap`'s axis into the first."""
    leading = batch.expand(size, *batch.shape) if dim is None else batch.movedim(dim, 0)
    return leading.flatten(0, 1)


class _Value(torch.autograd.Function):
    """Return the gradient as an output too, so that its own derivative is the curvature."""

    @staticmethod
    def forward(value_and_gradient: Any, curved: Any, beta: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(beta)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.curved = inputs[1]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(inputs[2], output[1])
        ctx.save_for_forward(inputs[2], output[1])

    @staticmethod
    def backward(ctx: Any, weight: Tensor | None, direction: Tensor | None) -> Any:
        beta, gradient = ctx.saved_tensors
        parts = [] if weight is None else [weight[..., None] * gradient]
        parts += [] if direction is None else [_Curved.apply(ctx.curved, beta, direction)]
        return None, None, sum(parts) if parts else None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor, Tensor]:
        (beta, gradient), direction = ctx.saved_tensors, tangents[2]
        return (gradient * direction).sum(-1), _Curved.apply(ctx.curved, beta, direction)

    @staticmethod
    def vmap(info: Any, dims: Any, *inputs: Any) -> Any:
        found = _Value.apply(*inputs[:2], _folded(info.batch_size, dims[2], inputs[2]))
        return tuple(one.unflatten(0, (info.batch_size, -1)) for one in found), (0, 0)


class _Curved(torch.autograd.Function):
    """Multiply by the Hessian. This has no derivative, so asking for a third one is an error."""

    @staticmethod
    def forward(curved: Any, beta: Tensor, direction: Tensor) -> Tensor:
        return curved(beta, direction)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Any, curved: Any, *batches: Tensor) -> Any:
        flat = (_folded(info.batch_size, *one) for one in zip(dims[1:], batches, strict=True))
        return _Curved.apply(curved, *flat).unflatten(0, (info.batch_size, -1)), 0

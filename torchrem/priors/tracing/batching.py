"""Run a function that was written for one chain on all of them, as fast as it allows."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial

import torch
from torch import Tensor

from torchrem.replay.player import Replay
from torchrem.replay.tape import is_recording, outside

Tensors = tuple[Tensor, ...]
FEW, PIECE = 64, 100  # rows that are not worth a recording, and those of one


def padded(rows: Tensor, multiple: int) -> Tensor:
    """Repeat the last row until their number is a multiple of `multiple`."""
    return torch.cat([rows, rows[-1:].expand(-len(rows) % multiple, *rows.shape[1:])])


class Batched:
    """Map `one` over its arguments' first axis, and add its first result's gradient in `wrt`.

    For each size of batch, `vmap` and autograd are recorded once as a list of torch's operations,
    which spares Pyro and the user's Python. Where that fails or disagrees with a plain loop, as
    under an `if` on a site's value, the loop serves. For `brief` use, `vmap` runs unrecorded.
    `one` always runs `within` that context.
    """

    def __init__(
        self,
        one: Callable[..., Tensors],
        wrt: int | None = None,
        brief: bool = False,
        within: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        self.one, self.wrt, self.brief, self.within = one, wrt, brief, within
        self._graphs: dict[int, Callable[..., Tensors]] = {}
        self.recorded: dict[int, Callable[..., Tensors] | None] = {}
        self._like: Tensors | None = None

    def __call__(self, *batches: Tensor) -> Tensors:
        if torch.compiler.is_compiling():
            return self._graphs[len(batches[0])](*(batch.contiguous() for batch in batches))
        if not is_recording():
            return self._run(*batches)
        found: list[Tensor] = []  # A larger recording has this as one of its calls.

        def work() -> None:
            new = self._run(*batches)
            for own, value in zip(found, new, strict=False):
                own.copy_(value)
            found.extend(new[len(found) :])

        outside(work, batches, found)
        return tuple(found)

    def prepare_to_compile(self, size: int) -> None:
        """Turn the recording for this size of batch, if there is one, into a graph."""
        if isinstance(recorded := self.recorded.get(size), Replay):
            self._graphs[size] = recorded.functional()

    def _run(self, *batches: Tensor) -> Tensors:
        if (size := len(batches[0])) not in self.recorded:
            self.recorded[size] = self._record(batches)
        if (recorded := self.recorded[size]) is not None:
            with suppress(torch.linalg.LinAlgError):
                return recorded(*batches)
        return self.looped(*batches)

    def in_pieces(self, *batches: Tensor) -> Tensors:
        """Run on any number of rows, with one recording at most."""
        if (size := len(batches[0])) <= FEW:
            return self.looped(*batches)
        pieces = zip(*(padded(batch, PIECE).split(PIECE) for batch in batches), strict=True)
        found = zip(*(self(*piece) for piece in pieces), strict=True)
        return tuple(torch.cat(parts)[:size] for parts in found)

    def looped(self, *batches: Tensor) -> Tensors:
        """Run chain by chain. A failed factorisation gives NaN, which rejects the move."""
        rows = []
        for row in zip(*batches, strict=True):
            try:
                self._like = self._with_gradient(self.one, *row)
                rows.append(self._like)
            except torch.linalg.LinAlgError:
                if self._like is None:
                    raise
                rows.append(tuple(torch.full_like(like, torch.nan) for like in self._like))
        return tuple(map(torch.stack, zip(*rows, strict=True)))

    def _with_gradient(self, function: Callable[..., Tensors], *given: Tensor) -> Tensors:
        if self.wrt is None:
            with self.within():
                return function(*given)
        with self.within(), torch.inference_mode(False), torch.enable_grad():
            inputs = [one.clone() for one in given]
            free = inputs[self.wrt].requires_grad_()
            found = function(*inputs)
            total = found[0].sum() + free.flatten()[:0].sum()  # it may not depend on `free` at all
            return *(one.detach() for one in found), *torch.autograd.grad(total, free)

    def _record(self, batches: Tensors) -> Callable[..., Tensors] | None:
        with torch.inference_mode(False), warnings.catch_warnings(action="ignore"):
            inputs = [batch.clone(memory_format=torch.contiguous_format) for batch in batches]
            other = [0.99 * batch + 1e-3 for batch in inputs]
            expected = self.looped(*(batch[:2] for batch in other))
            try:
                whole = partial(self._with_gradient, torch.func.vmap(self.one))
                recorded = whole if self.brief else Replay(whole, *inputs)
                found = recorded(*other)
            except Exception:  # vmap and the recorder refuse in many ways, and the loop has run
                return None
        for new, old in zip((one[:2] for one in found), expected, strict=True):
            slack = torch.finfo(old.dtype).eps ** 0.4 * (1 + old.nan_to_num(0, 0, 0).abs().sum())
            if new.shape != old.shape or bool(((new - old).abs() > slack).any()):
                return None
        return recorded

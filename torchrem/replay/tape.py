"""Record the operations that a function runs, and find those that must run again for new inputs.

The tape keeps every tensor, so a view stays valid, and what depends on no input stays computed.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

_active = threading.local()


class NotRecordableError(Exception):
    """Say that a function draws random numbers, keeps a state, or branches on its inputs."""


class TapedCall(NamedTuple):
    """Hold one operation of torch's, or an `outside` function, with the tensors that it uses."""

    function: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any
    reads: list[Tensor]
    writes: list[Tensor]
    in_place: bool


def leaves(tree: Any, found: list[Tensor] | None = None) -> list[Tensor]:
    """List the tensors in nested tuples, lists and dictionaries, after any `found` before."""
    found = [] if found is None else found
    if isinstance(tree, (tuple, list, dict)):
        for part in tree.values() if isinstance(tree, dict) else tree:
            leaves(part, found)
    elif isinstance(tree, Tensor):
        found.append(tree)
    return found


def mapped(change: Callable[[Tensor], Any], tree: Any) -> Any:
    """Return such a nest with each tensor changed."""
    if isinstance(tree, (tuple, list)):
        parts = [mapped(change, part) for part in tree]
        return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)
    if isinstance(tree, dict):
        return {key: mapped(change, part) for key, part in tree.items()}
    return change(tree) if isinstance(tree, Tensor) else tree


def outside(work: Callable[[], object], reads: Sequence[Tensor], writes: Sequence[Tensor]) -> None:
    """Do work that torch does not see, such as a C++ kernel's. A tape records it as one call."""
    if (tape := getattr(_active, "tape", None)) is None:
        work()
        return
    _active.tape = None
    try:
        work()
    finally:
        _active.tape = tape
    tape.calls.append(TapedCall(work, (), {}, None, list(reads), list(writes), True))


def is_recording() -> bool:
    """Tell whether this thread is recording a tape."""
    return getattr(_active, "tape", None) is not None


def _memory(tensors: Any) -> set[int]:
    return {one.untyped_storage().data_ptr() for one in leaves(tensors) if one.numel()}


class Tape(TorchDispatchMode):
    """Record all that runs within a `with`.

    Attributes:
        calls: the operations that compute something, on tensors whose shapes cannot change.
        log: every operation with its very arguments and result, the views too.
    """

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[TapedCall] = []
        self.log: list[tuple[Any, Any, Any, Any]] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # torch would import its compiler, which takes as long as a small fit.

    def __enter__(self) -> "Tape":
        self._outer, _active.tape = getattr(_active, "tape", None), self
        super().__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        _active.tape = self._outer
        super().__exit__(*error)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs := kwargs or {}))
        if getattr(_active, "tape", None) is not self:  # This is part of some `outside` work.
            return result
        self.log.append((func, args, kwargs, result))
        schema, name = func._schema, func.overloadpacket.__name__
        aliased = bool(leaves(result)) and _memory(result) <= _memory((args, kwargs))
        if torch.Tag.inplace_view in func.tags or (aliased and not schema.is_mutable):
            return result
        # A later `squeeze_` would change the tensors themselves.
        args, kwargs, kept = mapped(Tensor.detach, (args, kwargs, result))
        by_shape = name.startswith("new_") or name.endswith("_like")
        reads = [] if by_shape else leaves((args, kwargs))
        self.calls.append(
            TapedCall(func, args, kwargs, kept, reads, leaves(kept), schema.is_mutable)
        )
        return result

    def needed(self, inputs: Any, outputs: Any) -> list[TapedCall]:
        """Return the calls that lead from the inputs to the outputs, and any checks on the way."""
        changed = _memory([inputs, [call.writes for call in self.calls if call.in_place]])
        moving, made = [], _memory(inputs)
        for call in self.calls:
            tags = getattr(call.function, "tags", ())
            if call.in_place and hasattr(call.function, "tags") and _memory(call.writes) - made:
                raise NotRecordableError(f"{call.function} changes a tensor from before the tape.")
            made |= _memory(call.writes)
            if torch.Tag.nondeterministic_seeded in tags:
                raise NotRecordableError(f"{call.function} draws random numbers.")
            if not changed & _memory([call.reads, call.writes]):
                continue
            if torch.Tag.data_dependent_output in tags or _has_any_shape(call, changed):
                raise NotRecordableError(f"{call.function} depends on a value.")
            changed |= _memory(call.writes)
            moving.append(call)
        wanted, kept = _memory(outputs), []
        for call in reversed(moving):
            if wanted & _memory(call.writes) or not call.writes:
                wanted |= _memory(call.reads)
                kept.append(call)
        return kept[::-1]


def _has_any_shape(call: TapedCall, changed: set[int]) -> bool:
    if call.function is torch.ops.aten.index.Tensor:
        return bool(changed & _memory([x for x in leaves(call.args[1]) if x.dtype == torch.bool]))
    return torch.Tag.dynamic_output_shape in getattr(call.function, "tags", ())

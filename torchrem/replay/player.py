"""Replay a tape in the memory in which it was recorded, with no views, allocations or Python."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from operator import getitem
from typing import Any

import torch
from torch import Tensor

from torchrem.replay.loops import Loop, loops_of
from torchrem.replay.tape import Tape, TapedCall, leaves, mapped


class _PlainSteps:
    """Stand in for the class of csrc/replay.cpp where that was not built. It knows no loops."""

    def __init__(self) -> None:
        self._calls: list[Callable[[], object]] = []
        self.add_call = self._calls.append

    def add_loops(self, loops: list[Loop]) -> bool:
        return False

    def run(self) -> None:
        for call in self._calls:
            call()


def new_steps() -> Any:
    """Return an empty list of steps, of the compiled kind if that was built."""
    try:
        return import_module("torchrem.replay._steps").Steps()
    except ImportError:
        return _PlainSteps()


class Replay:
    """Stand in for a function of nested tensors, for any inputs of the shapes that are `given`.

    The function must take all that varies as a tensor among its arguments, and not branch on one.
    A replay has its own memory, so two threads cannot share it.
    """

    def __init__(self, function: Callable[..., Any], *given: Any) -> None:
        with torch.inference_mode(False), torch.no_grad():
            inputs = mapped(lambda x: x.clone(memory_format=torch.contiguous_format), given)
            with Tape() as tape:
                self._outputs = function(*inputs)
            self._inputs, self._log = leaves(inputs), tape.log
            self.calls = tape.needed(inputs, self._outputs)
            self._steps = new_steps()
            for call in self.calls:
                self._add(call)
        self._distinct = {id(x): x for x in leaves(self._outputs)}

    def _add(self, call: TapedCall) -> None:
        if not hasattr(call.function, "overloadpacket"):
            self._steps.add_call(call.function)
            return
        loops = loops_of(name := call.function.overloadpacket.__name__, call)
        if "empty" not in name and not (loops and self._steps.add_loops(loops)):
            self._steps.add_call(_in_torch(name, call))

    def __call__(self, *given: Any) -> Any:
        with torch.inference_mode():
            for own, new in zip(self._inputs, leaves(given), strict=True):
                own.copy_(new)
            self._steps.run()
        copies = {key: x.clone() for key, x in self._distinct.items()}
        return mapped(lambda x: copies[id(x)], self._outputs)

    def functional(self) -> Callable[..., Any]:
        """Return the tape as a graph that makes new tensors, which `torch.compile` can take in."""
        graph, root = torch.fx.Graph(), torch.nn.Module()
        nodes = {id(x): graph.placeholder(f"input_{k}") for k, x in enumerate(self._inputs)}

        def node(tensor: Tensor) -> Any:
            if id(tensor) not in nodes:
                root.register_buffer(name := f"constant_{len(nodes)}", tensor.detach().clone())
                nodes[id(tensor)] = graph.get_attr(name)
            return nodes[id(tensor)]

        for function, args, kwargs, result in self._log:
            if function is torch.ops.aten.lift_fresh.default or not leaves(result):
                continue
            found = graph.call_function(function, *mapped(node, (args, kwargs)))
            several = enumerate(result) if isinstance(result, tuple | list) else ()
            nodes |= {id(x): graph.call_function(getitem, (found, k)) for k, x in several}
            nodes |= {id(result): found} if isinstance(result, Tensor) else {}
        graph.output(tuple(map(node, leaves(self._outputs))))
        return torch.fx.GraphModule(root, graph)


def _in_torch(name: str, call: TapedCall) -> Callable[[], object]:
    """Return torch's quickest way to do a call again, into the tensors that it wrote."""
    function, args, kwargs = call[:3]
    again = partial(function, *args, **kwargs)
    if call.in_place or not call.writes:
        return again
    expected = again()
    with suppress(AttributeError, TypeError, RuntimeError):  # It may have no form with `out`.
        direct = partial(getattr(torch, name), *args, **kwargs, out=call.result)
        direct()
        pairs = zip(call.writes, leaves(expected), strict=True)
        if all(torch.allclose(*pair, rtol=0, atol=0, equal_nan=True) for pair in pairs):
            return direct
    _copy(call.writes, lambda: expected)
    return partial(_copy, call.writes, again)


def _copy(targets: list[Tensor], compute: Callable[[], Any]) -> None:
    for target, value in zip(targets, leaves(compute()), strict=True):
        target.copy_(value)

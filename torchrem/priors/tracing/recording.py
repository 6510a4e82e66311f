"""Record a function of tensors as a bare list of torch's operations.

A prior's tensors are small, so its time is that of calling the operations. Dropping the idle ones
and looping over the rest in C++ makes it several times as fast.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx

Function = Callable[..., tuple[Tensor, ...]]
VIEWS = {"view", "_unsafe_view", "expand", "detach", "alias", "clone", "slice"}


def record(function: Function, inputs: list[Tensor]) -> Function:
    """Record a function for inputs of these shapes and strides. It must not branch on values."""
    graph = make_fx(lambda given: function(*given))(inputs)
    graph.graph.eliminate_dead_code()
    if not any(_name(node).endswith("_") for node in graph.graph.nodes):  # nothing works in place
        _prune(graph, inputs)
    graph.recompile()

    def run(*given: Tensor) -> Any:
        return graph.forward(list(given))

    with suppress(Exception):  # TorchScript is deprecated, and without it Python does the looping
        script = torch.jit.trace(run, tuple(inputs), check_trace=False)

        def run_script(*given: Tensor) -> Any:
            try:
                with torch.jit.optimized_execution(False):  # its fusion would change the rounding
                    return script(*given)
            except RuntimeError:  # it wraps every error, and Python gives the real one
                return run(*given)

        return run_script
    return run


def _name(node: fx.Node) -> str:
    return getattr(node.target, "__name__", "").partition(".")[0]


def _prune(graph: fx.GraphModule, inputs: list[Tensor]) -> None:
    """Work out now what depends on no input, and drop repeats and views that change nothing."""
    interpreter = fx.Interpreter(graph, garbage_collect_values=False)
    interpreter.run(inputs)
    values, moving, seen = interpreter.env, set[fx.Node](), dict[str, fx.Node]()
    for node in list(graph.graph.nodes):
        value, sources, same = values[node], node.all_input_nodes, node
        if node.op == "placeholder" or moving.intersection(sources):
            moving.add(node)
        if node.op != "call_function" or not isinstance(value, Tensor):
            continue
        if node not in moving:
            graph.register_buffer(f"constant_{node.name}", value)
            with graph.graph.inserting_before(node):
                values[same := graph.graph.get_attr(f"constant_{node.name}")] = value
        elif _name(node) in VIEWS and _layout(value) == _layout(values[sources[0]]):
            same = sources[0]
        else:
            same = seen.setdefault(f"{node.target}{node.args}{node.kwargs}", node)
        if same is not node:
            node.replace_all_uses_with(same)
    graph.graph.eliminate_dead_code()


def _layout(tensor: Tensor) -> object:
    return tensor.shape, tensor.stride()

"""A pretend GPU. The numbers stay on the CPU, and each tensor is marked with where it would be.

Like CUDA, it refuses an operation on tensors from both places. It also lists the operations that
would copy between the two, or make the host wait for the device.
"""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("cpu", 1)

READS = {
    *("item", "tolist", "cpu", "__bool__", "__int__", "__float__", "__index__", "equal"),
    # The shapes of these results depend on the values.
    *("nonzero", "argwhere", "masked_select", "unique", "bincount", "repeat_interleave"),
    # These read a status, where their `_ex` forms do not.
    *("linalg_solve", "linalg_inv", "linalg_cholesky", "linalg_eigh"),
}
MOVES = {"to", "cpu", "copy_", "as_tensor", "tensor", "new_tensor", "__set__"}
INDEXING = {"__getitem__", "__setitem__"}


def on_device(value):
    return isinstance(value, Tensor) and value.__dict__.get("_on_device", False)


class PretendDevice(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.transfers = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        attribute = getattr(getattr(function, "__self__", None), "__name__", "")
        if name == "__get__" and attribute == "device" and on_device(args[0]):
            return DEVICE
        inputs = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        there = any(map(on_device, inputs))
        if there:
            self._check(name, args, inputs)
        place = self._destination(name, args, kwargs)
        if place is not None:
            was, there = there, str(place) == str(DEVICE)
            if was != there and (was or name in MOVES):
                self.transfers.append(name)
        if str(kwargs.get("device")) == str(DEVICE):
            kwargs["device"] = "cpu"
        if name == "to":
            args = tuple("cpu" if isinstance(x, torch.device) else x for x in args)
        result = function(*args, **kwargs)
        if name == "__set__" and attribute == "data":
            args[0]._on_device = on_device(args[1])
        if name == "backward" or name == "copy_":
            return result
        if place is not None and inputs and result is inputs[0] and on_device(result) != there:
            result = result.clone()
        for tensor in tree_leaves(result):
            if isinstance(tensor, Tensor):
                tensor._on_device = there
        return result

    def _destination(self, name, args, kwargs):
        if name == "cpu" or kwargs.get("device") is not None:
            return kwargs.get("device", "cpu")
        if name == "to" and isinstance(args[1:2] and args[1], Tensor):
            return DEVICE if on_device(args[1]) else "cpu"
        if name == "to" and isinstance(args[1:2] and args[1], torch.device | str):
            return args[1]
        if name == "new_tensor" and on_device(args[0]):
            self.transfers.append(name)
        return None

    def _check(self, name, args, inputs):
        if name in ("numpy", "__array__"):
            raise TypeError("A tensor on the device cannot become a numpy array.")
        indices = [x for x in tree_leaves(args[1:2]) if isinstance(x, Tensor)]
        masked = name in INDEXING and any(x.dtype == torch.bool for x in indices)
        if name in READS or masked:
            self.transfers.append(name)
        if name in MOVES or name in ("_has_compatible_shallow_copy_type", "grad"):
            return
        if any(x.ndim and not on_device(x) for x in inputs):
            if name not in INDEXING or (any(map(on_device, indices)) and not on_device(args[0])):
                raise RuntimeError(f"{name} was given tensors on both the host and the device.")
            self.transfers.append(name)

"""Encode Python values as JSON, with their tensors set aside by name.

None, truth values, integers, finite floats, text and lists stand for themselves. Anything else is
an object whose one key says what it is.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Unstorable(TypeError):
    """Report a value that only pickle could keep. The message is its type's name."""


def _refuse(value: Any) -> Any:
    raise Unstorable(type(value).__name__)


def encode(value: Any, tensors: dict[str, Tensor], other: Callable[[Any], Any] = _refuse) -> Any:
    """Encode `value` as JSON. Its tensors join `tensors`, and `other` encodes unknown types."""

    def inner(item: Any) -> Any:
        return encode(item, tensors, other)

    def aside(tensor: Tensor) -> str:
        name = f"value.{len(tensors)}"
        tensors[name] = tensor
        return name

    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, Tensor):
        return {"tensor": aside(value.to_dense())}
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biuf":
            return {"array": inner(value.tolist())}
        native = np.array(value, dtype=value.dtype.newbyteorder("="), order="C")
        return {"array": {"tensor": aside(torch.from_numpy(native))}}
    if isinstance(value, PurePath):
        return {"path": str(value)}
    if isinstance(value, Mapping):
        return {"dict": [[inner(key), inner(item)] for key, item in value.items()]}
    if isinstance(value, set | frozenset):
        return {"set": [inner(item) for item in sorted(value, key=repr)]}
    if isinstance(value, Sequence) and not isinstance(value, bytes):
        items = [inner(item) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    return other(value)


def decode(value: Any, tensors: Mapping[str, Tensor], other: Callable[[Any], Any] = _refuse) -> Any:
    """Return the value that `encode` was given."""

    def inner(item: Any) -> Any:
        return decode(item, tensors, other)

    match value:
        case list():
            return [inner(item) for item in value]
        case {"float": text}:
            return float(text)
        case {"tensor": name}:
            return tensors[name]
        case {"array": content}:
            content = inner(content)
            return content.numpy() if isinstance(content, Tensor) else np.array(content)
        case {"path": text}:
            return Path(text)
        case {"dict": pairs}:
            return {inner(key): inner(item) for key, item in pairs}
        case {"set": items}:
            return set(inner(items))
        case {"tuple": items}:
            return tuple(inner(items))
        case dict():
            return other(value)
    return value

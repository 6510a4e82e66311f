"""Read and write the file of fits and checkpoints: safetensors, with JSON and a checksum.

The header's metadata has one entry, "torchrem": "<kind> <version> <SHA-256>". The checksum is that
of the whole file with its own 64 digits written as zeros. The tensor "document" holds UTF-8 JSON.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from torchrem.data.files.atomic import atomic_write
from torchrem.errors import FitFileError
from torchrem.tensors import on_host

PathLike = str | os.PathLike[str]

_BLANK = "0" * 64
_STAMP = re.compile(rb'\{"__metadata__":\{"torchrem":"(\w{1,20}) (\d{1,9}) ([0-9a-f]{64})"')
_HEADER = 8  # safetensors starts with its header's length


def write(
    path: PathLike, kind: str, version: int, document: Any, tensors: Mapping[str, Tensor]
) -> None:
    """Replace `path` atomically. Raises OSError, and leaves it as it was, if the disk is full."""
    text = np.frombuffer(json.dumps(document, allow_nan=False).encode(), dtype=np.uint8)
    whole = {**dict(_separate(tensors)), "document": torch.from_numpy(text.copy())}
    with atomic_write(path) as temporary:
        temporary.touch()
        mode = temporary.stat().st_mode  # safetensors makes files that only their owner can read
        try:
            save_file(whole, temporary, {"torchrem": f"{kind} {version} {_BLANK}"})
        except SafetensorError as error:
            raise OSError(f"Could not write {os.fspath(path)}: {error}") from error
        if temporary.stat().st_mode != mode:
            temporary.chmod(mode)
        with open(temporary, "rb+") as file:
            stamp = _stamp(file)
            assert stamp is not None
            checksum = _checksum(file, stamp)
            file.seek(stamp.start(3))
            file.write(checksum)


def read(path: PathLike, kind: str, newest: int) -> tuple[Any, dict[str, Tensor]]:
    """Read the document and the tensors, on the host, of a file that is whole and not too new."""
    name = os.fspath(path)
    try:
        with open(path, "rb") as file:
            stamp = _stamp(file)
            if stamp is None:
                raise FitFileError(f"{name} is not a torchrem {kind}, or its start is damaged.")
            if stamp[1].decode() != kind:
                raise FitFileError(f"{name} is a {stamp[1].decode()}, not a {kind}.")
            if int(stamp[2]) > newest:
                raise FitFileError(
                    f"{name} has format {int(stamp[2])}, and this torchrem reads formats up to "
                    f"{newest}. It comes from a newer torchrem: upgrade to read it."
                )
            if _checksum(file, stamp) != stamp[3]:
                raise FitFileError(
                    f"{name} does not match its checksum: it was cut short or altered after it "
                    "was written. Use another copy."
                )
        with on_host():
            # The copies let go of the file, which safetensors maps into memory.
            tensors = {key: value.clone() for key, value in load_file(Path(path)).items()}
        return json.loads(tensors.pop("document").numpy().tobytes()), tensors
    except FitFileError:
        raise
    except OSError as error:
        raise FitFileError(f"Cannot read {name}: {error.strerror or error}.") from error
    except (SafetensorError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise FitFileError(f"{name} is damaged ({error}). Use another copy.") from error


def _separate(tensors: Mapping[str, Tensor]) -> Iterator[tuple[str, Tensor]]:
    """Return contiguous tensors on the host, no two of which share memory."""
    seen = set()
    for name, tensor in tensors.items():
        tensor = tensor.detach().cpu().contiguous()
        address = tensor.untyped_storage().data_ptr()
        yield name, tensor.clone() if address in seen else tensor
        seen.add(address)


def _stamp(file: BinaryIO) -> re.Match[bytes] | None:
    return _STAMP.match(file.read(256), _HEADER)


def _checksum(file: BinaryIO, stamp: re.Match[bytes]) -> bytes:
    digest = hashlib.sha256(stamp.string[: stamp.start(3)] + _BLANK.encode())
    file.seek(stamp.end(3))
    while block := file.read(1 << 20):
        digest.update(block)
    return digest.hexdigest().encode()

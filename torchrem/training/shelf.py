"""Keep minibatches for the next epoch, in an amount of memory that does not grow with the data."""

import os
import tempfile
import weakref
from contextlib import suppress
from typing import IO, Any

import torch

from torchrem.training.minibatch import Minibatch

WHOLE_SHARE, MOST_SHARE = 1 / 64, 1 / 16  # of the limit, for whole minibatches and for all


class Shelf:
    """Keep the first minibatches whole, and the next ones with their features in a temporary file.

    That file takes at most `limit` bytes. Minibatches for which there is no room are not kept.
    """

    def __init__(self, limit: float) -> None:
        self._limit, self._held = limit, 0
        self._kept: dict[int, tuple[Minibatch, int, list[torch.Size]]] = {}
        self._file: IO[bytes] | None = None
        self._process = os.getpid()

    def __reduce__(self) -> tuple[Any, ...]:
        return Shelf, (self._limit,)  # A loader's worker starts with an empty one.

    def get(self, number: int) -> Minibatch | None:
        """Return a minibatch that has been kept, or None."""
        batch, place, shapes = self._kept.get(number, (None, 0, []))
        if batch is None or not shapes:
            return batch
        if self._file is None or os.getpid() != self._process:  # A fork shares the file's position.
            return None
        self._file.seek(place)
        features = []
        for blank, shape in zip(batch.features(), shapes, strict=True):
            features.append(blank.new_empty(shape, device="cpu"))
            self._file.readinto(features[-1].numpy().reshape(-1))  # type: ignore[attr-defined]
        return batch.with_features(x.to(blank.device) for x in features)

    def put(self, batch: Minibatch) -> None:
        """Keep a minibatch, if there is room."""
        if self._held + batch.size() <= WHOLE_SHARE * self._limit:
            self._held += batch.size()
            self._kept[batch.number] = batch, 0, []
            return
        features = batch.features()
        rest = batch.with_features(x.new_empty(0) for x in features)
        if self._held + rest.size() > MOST_SHARE * self._limit or os.getpid() != self._process:
            return
        with suppress(OSError, TypeError):  # The disk may be full, or numpy lack the dtype.
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            if (place := self._file.seek(0, os.SEEK_END)) < self._limit:
                self._file.writelines(x.cpu().numpy().tobytes() for x in features)
                self._file.flush()
                self._held += rest.size()
                self._kept[batch.number] = rest, place, [x.shape for x in features]

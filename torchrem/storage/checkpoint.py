"""Keep a running fit's state, in a folder: a file for each stage and process.

A save writes a new generation, and the one before goes only when every process has the new one. So
whenever the job is killed, there is a generation that all have.
"""

from __future__ import annotations

import errno
import hashlib
import json
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchrem
from torchrem.data.events import EventData
from torchrem.data.packing import fingerprint
from torchrem.errors import FitFileError, warn
from torchrem.inference.runtime.shard import Shard
from torchrem.priors.tracing.checks import Inspected
from torchrem.specification import BoundModel
from torchrem.storage import container, models
from torchrem.storage.container import PathLike
from torchrem.storage.values import encode

FORMAT = 1

_FILE = re.compile(r"(?P<stage>\w+)-(?P<generation>\d+)-rank(?P<rank>\d+)\.checkpoint")
# What a kill in the midst of a write leaves: our own temporary file, and that of safetensors.
_UNFINISHED = re.compile(r"\.\w+-\d+-rank\d+\.\w+\.tmp\.checkpoint|\.tmp[0-9A-Za-z]{6}")


def identify(
    bound: BoundModel,
    data: EventData,
    settings: Mapping[str, Any],
    processes: int,
    prior: Inspected,
) -> dict[str, Any]:
    """Return all that a run's course depends on, as JSON values under the names in messages."""
    tensors: dict[str, Tensor] = {}
    model = models.describe(bound, tensors)
    del model["max_memory_gb"]
    plain = {name: encode(value, tensors, _kind) for name, value in settings.items()}
    digest = hashlib.sha256(json.dumps([model, prior.fingerprint], sort_keys=True).encode())
    for tensor in tensors.values():
        digest.update(tensor.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().data)
    return {
        **plain,
        "device": torch.device(settings["device"]).type,
        "data": fingerprint(data),
        "model": digest.hexdigest(),
        "processes": processes,
        "torchrem": torchrem.__version__,
    }


def discard(folder: PathLike) -> None:
    """Remove a checkpoint's files, and its folder if it holds nothing else."""
    for pattern in (_FILE, _UNFINISHED):
        for path in _listed(Path(folder), pattern):
            path.unlink(missing_ok=True)
    with suppress(OSError):
        Path(folder).rmdir()


class CheckpointFolder:
    """Keep one stage's state, for one process. It follows `torchrem.inference.run.Checkpoint`."""

    def __init__(
        self, folder: Path, identity: dict[str, Any], seconds: float, shard: Shard, name: str
    ) -> None:
        self.folder, self.identity, self.seconds = folder, identity, seconds
        self.shard, self.name = shard, name
        self._generation, self._warned = 0, False
        self._saved_at = time.monotonic()

    @classmethod
    def open(
        cls, path: PathLike, identity: dict[str, Any], seconds: float, resume: bool, shard: Shard
    ) -> CheckpointFolder:
        """Refuse a folder that cannot be made, or that holds some other run."""
        folder = Path(path)
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise FitFileError(
                    f"checkpoint must name a folder, and {folder} cannot be one: {error.strerror}."
                ) from error
        found = _listed(folder, _FILE)
        if found and not resume:
            raise FitFileError(
                f"{folder} holds a checkpoint. Ask to resume from it, or remove it to start again."
            )
        checkpoint = cls(folder, identity, seconds, shard, "sampling")
        for file, match in found.items():
            if int(match["rank"]) % shard.size == shard.rank:
                checkpoint._read(file)
        for file in _listed(folder, _UNFINISHED) if found else ():
            _remove(file)
        return checkpoint

    def stage(self, name: str) -> CheckpointFolder:
        """Return an independent state in the same folder. `name` is a word."""
        if not re.fullmatch(r"\w{1,20}", name) or name == self.name:
            raise FitFileError(f"{name!r} cannot name a new stage of a checkpoint.")
        return CheckpointFolder(self.folder, self.identity, self.seconds, self.shard, name)

    def load(self) -> dict[str, Tensor] | None:
        """Return the newest state that every process has, on the host."""
        files = self._files()
        # No process is more than one save ahead, so the least of their newest is common to all.
        newest, least = self.shard.largest(max(files, default=0), -max(files, default=0))
        self._generation = -int(least)
        with self.shard.together():
            if newest > self._generation + 1 or (files and 0 < self._generation < min(files)):
                raise FitFileError(
                    f"The processes' checkpoints in {self.folder} do not belong together. Give "
                    "each rank the files that it wrote, or remove them all to start again."
                )
            state = self._read(files[self._generation]) if self._generation else None
        self._keep_only(self._generation)
        self._saved_at = time.monotonic()
        return state

    def due(self) -> bool:
        """Tell whether `seconds` have passed on this process since the last save."""
        return time.monotonic() - self._saved_at >= self.seconds

    def save(self, state: dict[str, Tensor]) -> None:
        """Write the state. If any process cannot, all keep their last file, and carry on."""
        generation, failure = self._generation + 1, None
        file = self.folder / f"{self.name}-{generation}-rank{self.shard.rank}.checkpoint"
        tensors = {f"state.{name}": value for name, value in state.items()}
        try:
            container.write(file, "checkpoint", FORMAT, self.identity, tensors)
        except OSError as error:
            failure = error
        if not self.shard.largest(failure is not None)[0]:
            self._generation = generation
        self._keep_only(self._generation)
        self._saved_at = time.monotonic()
        if failure is not None and not self._warned:
            self._warned = True
            warn(
                f"No checkpoint could be written in {self.folder} ({failure}). The fit goes on and "
                "will try again, and any earlier checkpoint is intact."
            )

    def _files(self) -> dict[int, Path]:
        return {
            int(match["generation"]): file
            for file, match in _listed(self.folder, _FILE).items()
            if match["stage"] == self.name and int(match["rank"]) == self.shard.rank
        }

    def _keep_only(self, kept: int) -> None:
        for generation, file in self._files().items():
            if generation != kept:
                _remove(file)

    def _read(self, file: Path) -> dict[str, Tensor]:
        saved, tensors = container.read(file, "checkpoint", FORMAT)
        differences = [
            _difference(name, saved, self.identity)
            for name in {**saved, **self.identity}
            if saved.get(name) != self.identity.get(name)
        ]
        if differences:
            raise FitFileError(
                f"The checkpoint in {self.folder} is of another run: {'; '.join(differences)}. "
                "Resume with what it had, or remove it to start again."
            )
        return {name.removeprefix("state."): value for name, value in tensors.items()}


def _difference(name: str, then: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    if name == "data":
        return "the data differ"
    if name == "model":
        return "the model, its prior or its starting weights differ"
    return f"{name} was {then.get(name, 'not set')}, and is {now.get(name, 'not set')}"


def _kind(value: object) -> str:
    return fingerprint(value) if isinstance(value, EventData) else type(value).__name__


def _listed(folder: Path, pattern: re.Pattern[str]) -> dict[Path, re.Match[str]]:
    try:
        return {p: match for p in sorted(folder.iterdir()) if (match := pattern.fullmatch(p.name))}
    except OSError:
        return {}


def _remove(file: Path) -> None:
    with suppress(OSError):
        file.unlink()

"""Claim a run's folder before the work, write to it atomically, and never overwrite unasked."""

from __future__ import annotations

import json
import math
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml
from omegaconf import DictConfig, OmegaConf

from torchrem.commands.config.settings import flag, typed_overrides
from torchrem.commands.runs.locations import (
    CHECKPOINT,
    CONFIG,
    MANIFEST,
    OVERRIDES,
    choose_folder,
    listed_files,
    make_folder,
    remove_files,
)
from torchrem.commands.terminal import reason, warn
from torchrem.data.files.atomic import atomic_write
from torchrem.errors import TorchremError, listing

if TYPE_CHECKING:
    from pandas import DataFrame

_LOGS = "tensorboard/**/events.out.tfevents.*"


class RunFolder:
    """Claim `cfg.out`, or a new folder under outputs/, for the length of a `with` block.

    `products` are the names, or glob patterns, of what the command writes. A folder that has any
    of them, or another run, needs `overwrite` or `resume`. An earlier run's files stay until new
    ones replace them, and only files that a run has listed as its own are ever deleted. If the
    block fails before it has a result or a checkpoint, the folder is left as it was found.

    Attributes:
        path: the folder.
        problems: what `optional` has warned of.
    """

    def __init__(self, cfg: DictConfig, products: Sequence[str] = ()) -> None:
        self.cfg, self._products = cfg, products
        self.overwrite, self.resume = flag(cfg, "overwrite"), flag(cfg, "resume")
        self.problems: list[str] = []
        self._written: set[str] = set()
        self._attempted: set[str] = set()
        self._stack = ExitStack()

    def __enter__(self) -> RunFolder:
        self.path = choose_folder(self.cfg)
        with ExitStack() as stack:
            stack.enter_context(make_folder(self.path))
            stack.enter_context(_locked(self.path))
            self._earlier = listed_files(self.path)
            self._logs = self._matching(_LOGS)
            self._found = self._results()
            self._refuse_to_replace()
            if not self._found:
                with self.optional("The config"):
                    self._describe()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._stack:
            if self._written and kind is None and not self.resume:
                logs = {name for name in self._logs if name.endswith(".torchrem")}
                stale = (self._earlier | logs) - self._attempted - {CONFIG, OVERRIDES}
                remove_files(self.path, stale)
            if self._written or self.has_checkpoint():
                with suppress(OSError):
                    self._list_files()
            if not self._written and (self._found or not self.has_checkpoint()):
                own = set() if self._found else {CONFIG, OVERRIDES, MANIFEST} | self._earlier
                remove_files(self.path, own | (self._matching(_LOGS) - self._logs))

    @property
    def tensorboard(self) -> Path:
        """Return the folder that holds TensorBoard's logs, directly or in subfolders."""
        return self.path / "tensorboard"

    @property
    def checkpoint(self) -> Path:
        """Return the folder in which a running fit keeps its state."""
        return self.path / CHECKPOINT

    def has_checkpoint(self) -> bool:
        """Tell whether there is a saved state to resume from."""
        return bool(self._matching(f"{CHECKPOINT}/**/[!.]*"))

    @contextmanager
    def file(self, name: str) -> Iterator[Path]:
        """Yield a temporary path, which becomes the run's file `name` if the block succeeds."""
        self._attempted.add(name)
        with atomic_write(self.path / name) as temporary:
            yield temporary
        self.adopt(name)

    def adopt(self, *names: str) -> None:
        """Count files that were written directly as the run's own."""
        first = not self._written
        self._written.update(names)
        self._attempted.update(names)
        with self.optional("The config"):
            self._describe() if first else self._list_files()

    def write_csv(self, name: str, frame: DataFrame) -> None:
        """Write a table, without its index, as the run's file `name`."""
        from torchrem.data.write import write_csv

        self._attempted.add(name)
        write_csv(frame, self.path / name)
        self.adopt(name)

    def write_json(self, name: str, content: Mapping[str, Any]) -> None:
        """Write the run's file `name` as strict JSON, in which NaN and infinity become null."""
        text = json.dumps(_jsonable(content), indent=2, ensure_ascii=False, allow_nan=False)
        with self.file(name) as path:
            path.write_text(text + "\n", "utf-8", "backslashreplace")

    @contextmanager
    def optional(self, what: str, name: str | None = None) -> Iterator[None]:
        """Warn of any failure in the block, and go on. `name` is the file that it makes."""
        self._attempted.update([name] if name else [])
        try:
            yield
        except Exception as error:
            problem = f"{what} is left out. {reason(error)}"
            if name and name not in self._written and os.path.isfile(self.path / name):
                problem += f" The {name} in {self.path} is an earlier run's."
            if problem not in self.problems:
                self.problems.append(problem)
                warn(problem)

    def elsewhere(self) -> Iterator[Path]:
        """Move to one new folder after another, for a result that this one cannot take."""
        asked = self.path, self._earlier, self._logs, self._found
        for parent in (tempfile.gettempdir, Path.cwd, Path.home):
            try:
                self.path = Path(tempfile.mkdtemp(prefix="torchrem-rescued-", dir=parent()))
            except (OSError, RuntimeError):
                continue
            self._earlier, self._logs, self._found = set(), set(), set()
            yield self.path
            with suppress(OSError):
                self.path.rmdir()
        self.path, self._earlier, self._logs, self._found = asked

    def _matching(self, *patterns: str) -> set[str]:
        paths = (path for pattern in patterns for path in self.path.glob(pattern))
        return {path.relative_to(self.path).as_posix() for path in paths if path.is_file()}

    def _results(self) -> set[str]:
        """List the files that a new run would replace.

        The config and logs of a run that got no further do not count.
        """
        listed = self._earlier - self._logs - {CONFIG, OVERRIDES}
        foreign = self._matching(CONFIG, OVERRIDES) - self._earlier
        return listed | foreign | self._matching(*self._products, f"{CHECKPOINT}/**/[!.]*")

    def _refuse_to_replace(self) -> None:
        if self.overwrite and self.resume:
            raise TorchremError("Choose one of resume=true and overwrite=true.")
        if not self._found or self.overwrite or (self.resume and CONFIG in self._earlier):
            return
        if CONFIG not in self._earlier:
            raise TorchremError(
                f"{self.path} already holds {listing(sorted(self._found), 3)}. "
                "Choose another out=, or add overwrite=true."
            )
        resume = "resume=true to continue it, " if self.has_checkpoint() else ""
        raise TorchremError(
            f"{self.path} already holds a run. Add {resume}overwrite=true to replace it, "
            "or choose another out=."
        )

    def _describe(self) -> None:
        self._list_files()
        texts = {
            CONFIG: OmegaConf.to_yaml(self.cfg),
            OVERRIDES: yaml.safe_dump(typed_overrides(), allow_unicode=True),
        }
        for name, text in texts.items():
            with atomic_write(self.path / name) as path:
                path.write_text(text, "utf-8")

    def _list_files(self) -> None:
        earlier = {name for name in self._earlier if (self.path / name).exists()}
        logs = self._matching(_LOGS) - self._logs
        names = sorted(earlier | logs | self._written | {CONFIG, OVERRIDES})
        with atomic_write(self.path / MANIFEST) as path:
            path.write_text(json.dumps(names, indent=0) + "\n", "utf-8")


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep a second process out, where the system has locks. A kill releases the lock."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            try:
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise TorchremError(
                    f"Another run is writing to {folder}. Wait for it, or choose another out=."
                ) from None
            except OSError:
                pass
        yield


def _jsonable(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)

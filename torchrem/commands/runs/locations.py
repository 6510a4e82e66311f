"""Find runs on disk, and read what an earlier run has left there."""

import json
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchrem.commands.config.settings import flag, flattened
from torchrem.errors import TorchremError

FIT, CHECKPOINT, SWEEP = "model.fit", "checkpoint", "multirun.yaml"
CONFIG, OVERRIDES, MANIFEST = ".hydra/config.yaml", ".hydra/overrides.yaml", ".hydra/files.json"


def choose_folder(cfg: DictConfig) -> Path:
    """Return `cfg.out`, or else the latest run with these settings to resume, or a new name."""
    if cfg.get("out") is not None:
        return as_path("out", cfg.out)
    if flag(cfg, "resume"):
        for path in sorted(Path("outputs").glob("*/*"), reverse=True):
            if saved_settings(path) == flattened(cfg):
                return path
        raise TorchremError("No run under outputs/ has these settings. Name one with out=.")
    hydra = HydraConfig.get()
    chosen: Any = OmegaConf.to_container(hydra.overrides)
    named = any(override.startswith("hydra.run.dir=") for override in chosen["hydra"])
    return Path(hydra.run.dir) if named else unused(Path(hydra.run.dir))


def as_path(key: str, value: object) -> Path:
    """Convert the value of the setting `key` to a path, and refuse one that is no path."""
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise TorchremError(f"{key} must be a path, not {value!r}.")
    return Path(os.path.expanduser(str(value)))


def unused(path: Path) -> Path:
    """Return `path`, with a number added if another run started in the same second."""
    names = (path.with_name(f"{path.name}-{n}") if n > 1 else path for n in count(1))
    return next(name for name in names if not os.path.exists(name))


@contextmanager
def make_folder(path: Path) -> Iterator[None]:
    """Create a folder and check that it is writable. Remove it afterwards if new and empty."""
    missing = [folder for folder in (path, *path.parents) if not os.path.exists(folder)]
    try:
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
        except OSError as error:
            why = "It is a file" if os.path.isfile(path) else error.strerror
            raise TorchremError(f"Cannot write to {path}: {why}. Choose another out=.") from None
        yield
    finally:
        for folder in missing:
            with suppress(OSError):
                folder.rmdir()


def listed_files(folder: Path) -> set[str]:
    """Return the files that the run in this folder lists as its own, and that are inside it."""
    try:
        names = json.loads((folder / MANIFEST).read_text("utf-8"))
        inside = (n for n in names if (folder / n).resolve().is_relative_to(folder.resolve()))
        return {name for name in inside if (folder / name).is_file()}
    except (OSError, ValueError, TypeError):
        return set()


def remove_files(folder: Path, names: Iterable[str]) -> None:
    """Delete these files, and the subfolders that this leaves empty."""
    for name in names:
        with suppress(OSError):
            (folder / name).unlink()
            for parent in Path(name).parents[:-1]:
                (folder / parent).rmdir()


def saved_settings(folder: Path) -> dict[str, Any] | None:
    """Return the settings of the run in this folder by dotted key, or None if unreadable."""
    try:
        return flattened(OmegaConf.load(folder / CONFIG))
    except (OSError, ValueError, AttributeError, yaml.YAMLError, OmegaConfBaseException):
        return None


def saved_overrides(folder: Path) -> list[str]:
    """Return the command-line overrides of the run in this folder, or [] if unreadable."""
    try:
        return [str(item) for item in yaml.safe_load((folder / OVERRIDES).read_text("utf-8"))]
    except (OSError, ValueError, TypeError, yaml.YAMLError):
        return []


def fit_file(key: str, value: object) -> Path:
    """Return the path of the saved fit that a setting names, directly or by its run's folder."""
    path = as_path(key, value)
    if not path.exists():
        raise TorchremError(f"There is no run or saved fit at {path}.")
    if not path.is_dir():
        return path
    if (path / FIT).is_file():
        return path / FIT
    if (path / CHECKPOINT).is_dir():
        raise TorchremError(f"The run in {path} is unfinished. Continue it with resume=true.")
    inner = next(path.glob(f"*/{FIT}"), None)
    hint = f"Name one of its runs, such as {inner.parent}." if inner else "Name a fit's folder."
    raise TorchremError(f"{path} holds no {FIT}. {hint}")

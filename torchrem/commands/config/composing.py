"""Compose a command's config with Hydra, and say plainly why if that fails."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# Hydra's decorator exits on errors and writes into a folder before a command can refuse it. Its
# compose API cannot sweep. So the commands drive the object behind both.
from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torchrem.errors import TorchremError, suggest

GROUPS = ("data", "model", "prior", "inference", "study")
_EXTRAS = {"joblib": "joblib", "submitit_local": "slurm", "submitit_slurm": "slurm"}


def shipped_configs() -> Path:
    """Return the folder conf/, which is inside the package in a wheel, and else beside it."""
    package = Path(__file__).resolve().parents[2]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


@dataclass(frozen=True)
class Composer:
    """Compose and show the configs of one command. `name` is its primary config."""

    hydra: Hydra
    command: str
    name: str

    def compose(self, overrides: list[str], sweep: bool = False) -> DictConfig:
        """Return the config with its `hydra` node. A sweep leaves its swept keys as they were."""
        mode = RunMode.MULTIRUN if sweep else RunMode.RUN
        with self.explaining(overrides):
            cfg = self.hydra.compose_config(self.name, overrides, mode)
        if "out" not in cfg:
            raise TorchremError(
                f"The config {self.name!r} must build on the command's own. Start it with\n"
                f"  defaults: [{self.command}, _self_]"
            )
        return cfg

    def asks_for_sweep(self, overrides: list[str], folder: str | None) -> bool:
        """Tell whether `hydra.mode=MULTIRUN`, in the overrides or `folder`, stands in for -m."""
        if folder is None and not any("hydra.mode=" in override for override in overrides):
            return False
        return bool(self.hydra.get_mode(self.name, overrides) == RunMode.MULTIRUN)

    def show(self, overrides: list[str], part: str = "job", resolve: bool = False) -> str:
        """Return the config as YAML. `part` is "job", "hydra" or "all"."""
        cfg = self.compose(overrides)
        HydraConfig.instance().set_config(cfg)
        with self.explaining(overrides):
            return OmegaConf.to_yaml(self.hydra.get_sanitized_cfg(cfg, part), resolve=resolve)

    def manual(self, overrides: list[str]) -> str:
        """Return the help text that lists the config groups, their choices, and the config."""
        used = self.compose(overrides).hydra.runtime.choices
        options = self.hydra.config_loader.get_group_options
        groups = [f"  {group}: {', '.join(options(group))}" for group in GROUPS if group in used]
        keys = [f"  {line}" for line in self.show(overrides).splitlines()]
        return "\n".join([*["config groups:", *groups, ""] * bool(groups), "config:", *keys])

    @contextmanager
    def explaining(self, overrides: list[str]) -> Iterator[None]:
        """Turn Hydra's errors into ours."""
        try:
            yield
        except MissingConfigException as error:
            raise TorchremError(_missing(error)) from None
        except (HydraException, OmegaConfBaseException, YAMLError, UnicodeDecodeError) as error:
            key = re.match(r"Could not override '([^']+)'", str(error))
            message = self._unknown_key(key[1], overrides) if key else _first_lines(error)
            raise TorchremError(message) from None

    def _unknown_key(self, key: str, overrides: list[str]) -> str:
        choices = [o for o in overrides if o.split("=")[0] in (*GROUPS, "hydra/launcher")]
        try:
            first = [choice.split(",")[0] for choice in choices]
            cfg = self.hydra.compose_config(self.name, first, RunMode.RUN)
        except HydraException:
            return f"`torchrem {self.command}` has no setting {key!r}."
        group, _, rest = key.partition(".")
        known = list(_keys(OmegaConf.to_container(cfg)))
        known = [name for name in known if name.startswith("hydra") == (group == "hydra")]
        hint = suggest(key, known)
        if elsewhere := [name for name in known if name.endswith(f".{key.split('.')[-1]}")]:
            hint = f"Did you mean {elsewhere[0]!r}?"
        chosen = cfg.hydra.runtime.choices
        if group in GROUPS and group in chosen and rest:
            for option in self.hydra.config_loader.get_group_options(group):
                path = shipped_configs() / group / f"{option}.yaml"
                if path.is_file() and rest in OmegaConf.load(path):
                    hint = f"It belongs to {group}={option}."
        if rest and chosen.get(group):
            return f"With {group}={chosen[group]} there is no setting {key!r}. {hint}"
        return f"`torchrem {self.command}` has no setting {key!r}. {hint}"


@contextmanager
def composer(command: str, folder: str | None, name: str | None) -> Iterator[Composer]:
    """Set up Hydra on our configs and on the user's `folder`, for the length of the block."""
    if folder is not None and not os.path.isdir(os.path.expanduser(folder)):
        raise TorchremError(f"--config-dir: there is no folder {folder}.")
    version.setbase("1.3")
    search = create_config_search_path(f"file://{shipped_configs()}")
    if folder is not None:
        own = f"file://{Path(folder).expanduser().resolve()}"
        search.prepend("command-line", own, SearchPathQuery(provider="schema"))
    GlobalHydra.instance().clear()
    try:
        yield Composer(Hydra.create_main_hydra2(command, search), command, name or command)
    finally:
        GlobalHydra.instance().clear()
        HydraConfig.instance().cfg = None


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items():
        if key != "_target_":
            yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")


def _missing(error: MissingConfigException) -> str:
    group, _, option = str(error.missing_cfg_file).rpartition("/")
    if group == "hydra/launcher" and option in _EXTRAS:
        return f"This launcher is not installed: pip install 'torchrem[{_EXTRAS[option]}]'."
    if group and error.options:
        return f"There is no config {group}={option}. {suggest(option, error.options)}"
    return f"There is no config {error.missing_cfg_file!r}. Give its folder with --config-dir."


def _first_lines(error: BaseException) -> str:
    """Return the start of an error's message and its cause's, without Hydra's internals."""
    text = "\n".join(str(part) for part in (error, error.__cause__) if part)
    noise = ("object_type", "reference_type", "See https", "full_key")
    lines = [line.strip() for line in text.splitlines()]
    return "\n  ".join([line for line in lines if line and not line.startswith(noise)][:6])

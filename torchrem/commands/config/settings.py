"""Fill in a composed config's interpolations, and read its values as plain Python."""

import os
import re
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchrem.errors import TorchremError

# Labels and headers of the user's tables. `${...}` in them is the user's text.
_LITERAL = re.compile(
    r"((study\.)?sequence|data\.(broadcast|columns|ignore|levels|symmetric))(\..*)?"
)
# How a run is carried out, which leaves its result as it is.
_INCIDENTAL = ("out", "overwrite", "resume", "checkpoint_seconds")


def settle(cfg: DictConfig) -> DictConfig:
    """Return a copy without the `hydra` node, in which nothing is left to interpolate."""

    def settled(node: Any, key: Any, raw: Any, path: str) -> Any:
        if isinstance(raw, dict):
            return {k: settled(node[key], k, v, f"{path}.{k}") for k, v in raw.items()}
        if isinstance(raw, list):
            return [settled(node[key], k, v, f"{path}.{k}") for k, v in enumerate(raw)]
        if not isinstance(raw, str):
            return raw
        if _LITERAL.fullmatch(path) or (path.startswith("data.") and os.path.exists(raw)):
            return raw if r"\${" in raw else escaped(raw)
        try:
            return escaped(plain(node[key]))
        except OmegaConfBaseException as error:
            if raw == "???":
                raise TorchremError(f"{path} needs a value: {path}=...") from None
            raise TorchremError(
                f"{path}={raw} cannot be filled in: {str(error).splitlines()[0]}. "
                r"Write \${ for the characters themselves."
            ) from None

    raw: Any = OmegaConf.to_container(cfg)
    result = OmegaConf.create({k: settled(cfg, k, v, k) for k, v in raw.items() if k != "hydra"})
    OmegaConf.set_struct(result, True)
    return result


def plain(value: Any) -> Any:
    """Convert OmegaConf's containers to dicts and lists, and leave other values as they are."""
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def escaped(value: Any) -> Any:
    """Escape each `${` in a value, so that OmegaConf reads it back unchanged."""
    if isinstance(value, dict):
        return {key: escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [escaped(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def flattened(cfg: Any, prefix: str = "") -> dict[str, Any]:
    """Return the settings that decide a run's result, by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in plain(cfg).items():
        if isinstance(value, dict):
            flat |= flattened(value, f"{prefix}{key}.")
        elif prefix or key not in _INCIDENTAL:
            flat[f"{prefix}{key}"] = value
    return flat


def flag(cfg: DictConfig, key: str) -> bool:
    """Read a true-or-false setting. `overwrite=no` is text, and must not count as true."""
    value = cfg.get(key, False)
    if not isinstance(value, bool):
        raise TorchremError(f"{key} is true or false, not {value!r}.")
    return value


def as_list(value: Any) -> list[Any]:
    """Return a list from a setting that may be absent, one item, or a list."""
    value = plain(value)
    return [] if value is None else value if isinstance(value, list) else [value]


def typed_overrides() -> list[str]:
    """Return the running job's overrides, as they stood on the command line."""
    if not HydraConfig.initialized():
        return []
    overrides: Any = OmegaConf.to_container(HydraConfig.get().overrides)
    return list(overrides["task"])

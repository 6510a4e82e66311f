"""Read a section of a config as the arguments of a function."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from omegaconf import DictConfig

from torchrem.commands.config.settings import plain
from torchrem.errors import TorchremError, suggest


def section(cfg: DictConfig, name: str) -> dict[str, Any]:
    """Return the settings of the config group `name` as a dict."""
    found = plain(cfg.get(name))
    if not isinstance(found, dict):
        raise TorchremError(f"Choose a config for {name}, as in {name}=...; --help lists them.")
    return found


def check_arguments(name: str, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Refuse keys that the function lacks, and missing ones."""
    signature = inspect.signature(function)
    try:
        signature.bind(**options)
    except TypeError as error:
        for key in options:
            if key not in signature.parameters:
                hint = suggest(key, signature.parameters)
                raise TorchremError(f"There is no setting {name}.{key}. {hint}") from None
        raise TorchremError(f"The settings of {name} are incomplete: {error}.") from None

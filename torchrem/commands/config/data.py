"""Build the data of a config. Reading tables loads no torch, so `torchrem check` is quick."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from torchrem.commands.config.arguments import check_arguments, section
from torchrem.commands.config.imports import locate
from torchrem.data.events import EventData
from torchrem.data.read import read_events
from torchrem.errors import TorchremError

if TYPE_CHECKING:
    from torchrem.simulation.scenarios import Scenario


def data_source(cfg: DictConfig) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Return the function that `cfg.data` names, by default `read_events`, and its arguments."""
    options = section(cfg, "data")
    source = locate(options.pop("_target_", "torchrem.read_events"))
    if source is read_events and options.get("events") in (None, ""):
        raise TorchremError("Name the table of events: data.events=events.csv.")
    simulated = getattr(source, "__module__", "") == "torchrem.simulation.scenarios"
    if simulated and isinstance(options.get("events"), str):
        raise TorchremError(f"To read {options['events']}, add data=files.")
    check_arguments("data", source, options)
    return source, options


def build_data(cfg: DictConfig, **changes: Any) -> tuple[EventData, Scenario | None]:
    """Return the data, and the truth if simulated. `changes` replace keys of `cfg.data`."""
    source, options = data_source(cfg)
    made = source(**options | changes)
    if isinstance(made, EventData):
        return made, None

    from torchrem.simulation.scenarios import Scenario

    if not isinstance(made, Scenario):
        raise TorchremError(f"data._target_ must return event data, not {type(made).__name__}.")
    return made.data, made

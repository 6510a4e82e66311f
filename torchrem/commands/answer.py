"""Run `torchrem answer`, which makes one of a saved fit's tables."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext

from omegaconf import DictConfig
from pandas import DataFrame

import torchrem
from torchrem.commands.config.imports import locate
from torchrem.commands.config.settings import plain
from torchrem.commands.runs.folder import RunFolder
from torchrem.commands.runs.locations import fit_file
from torchrem.commands.terminal import say
from torchrem.errors import TorchremError, choose
from torchrem.fit import Fit
from torchrem.reporting.figures.answers import OWN_COLUMNS, figure_of
from torchrem.reporting.text import table

TABLES = (
    *("marginal_effects", "evidence", "outcome", "membership", "what_if"),
    *("predictive_checks", "contrast", "ranking", "order_test"),
)
MOST_SHOWN = 60  # rows, when the table is in a file too


def run(cfg: DictConfig) -> None:
    """Print the table, and write it with its figure if there is an `out`."""
    if cfg.fit is None:
        raise TorchremError("Name the run to ask: fit=runs/talk.")
    name = choose("table", cfg.table, TABLES)
    arguments = {
        x: list(inspect.signature(getattr(Fit, x)).parameters.values())[1:] for x in TABLES
    }
    keys = {argument.name for own in arguments.values() for argument in own}
    given = {key: value for key, value in plain(cfg).items() if key in keys and value is not None}
    for key in given.keys() - {argument.name for argument in arguments[name]}:
        others = [x for x, own in arguments.items() if key in (argument.name for argument in own)]
        raise TorchremError(f"table={name} takes no {key}. That is for table={others[0]}.")
    for argument in arguments[name]:
        if argument.default is argument.empty and argument.name not in given:
            raise TorchremError(
                f"table={name} needs {argument.name}; see `torchrem answer --help`."
            )
    if isinstance(given.get("statistics"), dict):
        given["statistics"] = {label: locate(path) for label, path in given["statistics"].items()}
    deliver(cfg, name, lambda: getattr(torchrem.load(fit_file("fit", cfg.fit)), name)(**given))


def deliver(cfg: DictConfig, name: str, make: Callable[[], DataFrame]) -> None:
    """Claim any `out` first, then make the table, print it, and write it there with its figure."""
    files = [f"{name}.csv", *[f"{name}.png"] * (name in OWN_COLUMNS)]
    with nullcontext() if cfg.out is None else RunFolder(cfg, files) as folder:
        found = make()
        say(table(found.head(MOST_SHOWN) if folder else found, 3))
        if folder is None:
            return
        folder.write_csv(files[0], found)
        for file in files[1:]:
            with folder.optional("The figure", file), folder.file(file) as path:
                figure_of(found).savefig(path, format="png", dpi=150)
        say(f"\nThe whole table is {folder.path / files[0]}")

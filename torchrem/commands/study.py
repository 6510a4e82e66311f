"""Run `torchrem study`, which repeats one of the paper's analyses on any data."""

import inspect
from collections.abc import Callable
from typing import Any

from omegaconf import DictConfig

from torchrem.commands.advice import as_overrides
from torchrem.commands.config.building import build_model, fit_options
from torchrem.commands.config.data import build_data
from torchrem.commands.config.model_lists import named_models
from torchrem.commands.config.settings import plain
from torchrem.commands.runs.folder import RunFolder
from torchrem.commands.terminal import processes, say, warn
from torchrem.errors import TorchremError, choose, suggest
from torchrem.reporting.figures import canvas
from torchrem.reporting.tensorboard import Board
from torchrem.studies import Findings, adequacy, grid, recall, shrinkage

STUDIES: dict[str, Callable[..., Findings]] = {
    "grid": grid,
    "recall": recall,
    "shrinkage": shrinkage,
    "adequacy": adequacy,
}


def run(cfg: DictConfig) -> None:
    """Run the study that `cfg.study` names, and write its folder."""
    if processes() > 1:
        raise TorchremError("torchrun shares out one fit. For studies, use -m hydra/launcher=...")
    name, options = _study(cfg)
    with RunFolder(cfg, ["findings.txt", f"{name}.csv"]) as folder:
        data, truth = build_data(cfg)
        for note in map(as_overrides, data.notes):
            say(note)
        if name == "grid":
            if cfg.model.get("formula") or cfg.model.get("statistics"):
                warn("The grid fits the terms of study.models, and not those of `model`.")
            options["models"] = named_models(
                cfg, "models", options.get("models"), options.pop("columns", None), data
            )
        elif options.get("against") is not None:
            options["against"] = named_models(cfg, "against", options["against"], None, data)
        options = fit_options(cfg) | options | {"progress": True}
        _report(STUDIES[name](truth or data, build_model(cfg, data, truth), **options), folder)


def _study(cfg: DictConfig) -> tuple[str, dict[str, Any]]:
    """Return the chosen study's name, and the checked keyword arguments of its function."""
    options = plain(cfg.get("study"))
    if not isinstance(options, dict):
        raise TorchremError(f"Choose a study, as in study=recall. There are {', '.join(STUDIES)}.")
    name = choose("study", options.pop("name", None), STUDIES)
    known = [*inspect.signature(STUDIES[name]).parameters][2:-1] + ["columns"] * (name == "grid")
    for key in options:
        if key not in known:
            raise TorchremError(f"study={name} has no setting study.{key}. {suggest(key, known)}")
    return name, options


def _report(findings: Findings, folder: RunFolder) -> None:
    """Print the findings and then write them, so that a full disk cannot lose the result."""
    text = "\n".join([findings.headline, "", *findings.notes]).rstrip()
    say(text)
    for warning in findings.warnings:
        warn(warning)
    for name, table in findings.tables.items():
        folder.write_csv(f"{name}.csv", table)
    with folder.file("findings.txt") as path:
        lines = [text, *(f"Warning: {as_overrides(warning)}" for warning in findings.warnings)]
        path.write_text("\n".join(lines) + "\n", "utf-8", "backslashreplace")
    for name, figure in findings.figures.items():
        file = f"figures/{name}.png"
        with (
            folder.optional(f"The figure {name}", file),
            folder.file(file) as path,
            canvas.drawing(),
        ):
            figure.savefig(path, dpi=130)
    with Board(folder.tensorboard) as board:
        for tag, step, value in findings.scalars:
            board.scalars({tag: value}, step)
        board.figures(findings.figures)
    say(f"\nThe tables and figures are in {folder.path}")

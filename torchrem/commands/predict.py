"""Run `torchrem predict`, which lists the likeliest next events of fitted or new sequences."""

from contextlib import nullcontext
from typing import Any

from omegaconf import DictConfig

import torchrem
from torchrem.commands.config.data import build_data, data_source
from torchrem.commands.config.settings import as_list
from torchrem.commands.runs.folder import RunFolder
from torchrem.commands.runs.locations import fit_file
from torchrem.commands.terminal import say
from torchrem.data.problems import count
from torchrem.data.read import read_events
from torchrem.errors import TorchremError
from torchrem.fit import Fit, results_of
from torchrem.reporting.text import table

PREDICTIONS = "predictions.csv"
MOST_SHOWN = 10  # sequences, when the table is in a file too


def run(cfg: DictConfig) -> None:
    """Print the table, and write it if there is an `out`."""
    if cfg.fit is None:
        raise TorchremError("Name the run to predict from: fit=runs/talk.")
    with nullcontext() if cfg.out is None else RunFolder(cfg, [PREDICTIONS]) as folder:
        fit = torchrem.load(fit_file("fit", cfg.fit))
        data = build_data(cfg, **_as_fitted(cfg, fit))[0] if cfg.get("data") else fit.data
        if cfg.sequence is not None:
            data = data.select(as_list(cfg.sequence))
        predictions = fit.predict(data, cfg.top, sender=cfg.sender, horizon=cfg.horizon)
        for sequence in data.sequences[: MOST_SHOWN if folder else None]:
            rows = predictions[predictions.sequence == sequence.label].drop(columns="sequence")
            if cfg.sender is not None and rows.empty:
                continue
            say(f"Sequence {sequence.label}, after {count(len(sequence), 'event')}")
            say(f"({_whose_effects(fit, sequence.label)})")
            if "given" in predictions:
                say("The likeliest receivers for each sender:")
            say(f"{table(rows.drop(columns='given', errors='ignore'), 3)}\n")
        if "given" in predictions:
            say("Each probability is that of the receiver, given the sender.")
        if "within" in predictions:
            say(f"The chance within {cfg.horizon} holds if no other event comes first.")
        if folder:
            folder.write_csv(PREDICTIONS, predictions)
            say(f"The table of {count(len(data), 'sequence')} is {folder.path / PREDICTIONS}")


def _whose_effects(fit: Fit, label: str) -> str:
    if fit.pooling == "complete":
        return "with the effects that all sequences share"
    if label in fit.data.labels:
        return "a fitted sequence, with its own effects"
    return "a new sequence, with the population's effects"


def _as_fitted(cfg: DictConfig, fit: Fit) -> dict[str, Any]:
    """Return the fitted data's value for each reader option that the user left at its default."""
    source, options = data_source(cfg)
    if source is not read_events:
        return {}
    theirs, defaults = results_of(fit).reading.options(), read_events.__kwdefaults__ or {}
    return {k: v for k, v in theirs.items() if options.get(k, defaults[k]) == defaults[k]}

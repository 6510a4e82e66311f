"""Run `torchrem compare`, which puts the criteria of several runs side by side."""

import json
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import DictConfig

import torchrem
from torchrem.commands.config.settings import as_list
from torchrem.commands.runs.folder import RunFolder
from torchrem.commands.runs.locations import CONFIG, FIT, SWEEP, as_path, fit_file, saved_overrides
from torchrem.commands.runs.results import METRICS
from torchrem.commands.terminal import say, warn
from torchrem.comparison import compare
from torchrem.errors import TorchremError
from torchrem.reporting.text import table

COMPARISON = "comparison.csv"
_SHOWN: tuple[str, ...] = (
    "run",
    "method",
    "terms",
    "dic",
    "aic",
    "elpd_waic",
    "elpd_loo",
    "elpd_loo_diff",
)
_SHOWN += ("se_loo_diff", "elpd_sequences_diff", "se_sequences_diff")


def run(cfg: DictConfig) -> None:
    """Print the main columns, and write them all if there is an `out`."""
    files: dict[str, Path] = {}
    for name in as_list(cfg.runs):
        for label, file in _fits_in(as_path("runs", name)).items():
            if not any(file.samefile(other) for other in files.values()):
                files[str(file.parent) if label in files else label] = file
    if not files:
        raise TorchremError("Name the runs, or a sweep's folder: torchrem compare runs/a runs/b")
    with nullcontext() if cfg.out is None else RunFolder(cfg, [COMPARISON]) as folder:
        criteria = compare({name: torchrem.load(file) for name, file in files.items()})
        held_out = _held_out(files)
        criteria = criteria.join(held_out).rename_axis("run").reset_index()
        prefix = "recall_at_" if held_out.empty else "held_out_recall_at_"
        recall = {f"recall@{c.removeprefix(prefix)}": c for c in criteria if c.startswith(prefix)}
        shown = criteria[[c for c in _SHOWN if c in criteria]]
        shown = shown.assign(**{k: criteria[c].map("{:.1%}".format) for k, c in recall.items()})
        say(table(shown, 1))
        where = "in sample" if held_out.empty else "held out"
        say(f"\nLower DIC and AIC are better, and higher elpd. Recall is {where}.")
        if folder:
            folder.write_csv(COMPARISON, criteria)
            say(f"All columns are in {folder.path / COMPARISON}")


def _fits_in(path: Path) -> dict[str, Path]:
    """Find the saved fit of a run, or those of all the runs in a folder, by their labels.

    The label of a sweep's run includes the settings that the sweep varied.
    """
    runs = [p for p in path.iterdir() if p.is_dir()] if path.is_dir() else []
    runs = [p for p in runs if (p / FIT).is_file() or (p / CONFIG).is_file()]
    if (path / FIT).is_file() or not runs:
        return {str(path): fit_file("runs", str(path))}
    runs.sort(key=lambda p: (len(p.name), p.name))
    for unfinished in (p for p in runs if not (p / FIT).is_file()):
        warn(f"{unfinished} holds no {FIT}, and is left out.")
    overrides = {p: saved_overrides(p) if (path / SWEEP).is_file() else [] for p in runs}
    fits = {}
    for folder, own in overrides.items():
        varied = [o.lstrip("+") for o in own if any(o not in other for other in overrides.values())]
        if (folder / FIT).is_file():
            fits[" ".join([str(folder), *varied])] = folder / FIT
    return fits


def _held_out(files: dict[str, Path]) -> pd.DataFrame:
    """Return the runs' recorded scores, or an empty table unless all held out as many events."""
    rows: dict[str, dict[str, Any]] = {}
    sizes = set()
    for name, file in files.items():
        try:
            metrics = json.loads(file.with_name(METRICS).read_text("utf-8"))
            if file.name != FIT or not metrics["held_out"]:
                return pd.DataFrame()
            rows[name] = {f"held_out_recall_at_{z}": v for z, v in metrics["recall"].items()}
            rows[name]["held_out_log_score"] = metrics["log_score"]
            sizes.add(metrics["scored_events"])
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return pd.DataFrame()
    table = pd.DataFrame.from_dict(rows, orient="index").dropna(axis=1)
    return table if len(sizes) == 1 else pd.DataFrame()

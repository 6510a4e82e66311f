"""Run `torchrem simulate`, which writes tables simulated from a scenario or from a fit."""

import pandas as pd
from omegaconf import DictConfig

import torchrem
from torchrem.commands.config.data import build_data
from torchrem.commands.config.settings import typed_overrides
from torchrem.commands.runs.folder import RunFolder
from torchrem.commands.runs.locations import fit_file
from torchrem.commands.terminal import say
from torchrem.data.files.folder import OPTIONS_FILE
from torchrem.data.options import TABLES
from torchrem.data.problems import count
from torchrem.data.write import folder_files
from torchrem.errors import TorchremError
from torchrem.simulation.scenarios import Scenario

# In a folder of its own, so that the reader does not take it for one of the tables.
TRUTH = "truth/effects.csv"
PRODUCTS = (*(f"{name}.csv" for name in (*TABLES, "risk_set")), "mark-*.npy", OPTIONS_FILE, TRUTH)


def run(cfg: DictConfig) -> None:
    """Write a folder that `data=files data.events=<folder>` reads back."""
    with RunFolder(cfg, PRODUCTS) as folder:
        if cfg.fit is not None:
            if any(o.lstrip("+").startswith(("data=", "data.")) for o in typed_overrides()):
                raise TorchremError("fit= simulates among the fitted actors. Leave out data.")
            fit = torchrem.load(fit_file("fit", cfg.fit))
            data, truth, formula = fit.simulate(cfg.events, cfg.seed), None, fit.formula
        elif cfg.events is not None:
            raise TorchremError(f"events= goes with fit=. Did you mean data.events={cfg.events}?")
        else:
            data, truth = build_data(cfg)
            if truth is None:
                raise TorchremError(
                    "These data are observed. Choose data=classrooms or data=core_periphery, or "
                    "fit them first and then simulate with fit=<the run's folder>."
                )
            formula = truth.formula
        for name, content in folder_files(data):
            with folder.file(name) as path:
                path.write_bytes(content)
        if truth is not None:
            folder.write_csv(TRUTH, _true_effects(truth))
        say(f"Wrote {count(len(data), 'sequence')}, {data.n_events:,} events, to {folder.path}")
        say("To fit the model that made them:")
        say(f"""  torchrem fit data=files data.events={folder.path} 'model.formula="{formula}"'""")


def _true_effects(truth: Scenario) -> pd.DataFrame:
    """Return the true effects as a table with the same key columns as a fit's summary."""
    rows = [("mu", term, None, value) for term, value in truth.mu.items()]
    rows += [("sigma", term, None, value) for term, value in truth.sigma.items()]
    rows += [("beta", term, label, value) for (label, term), value in truth.beta.stack().items()]
    return pd.DataFrame(rows, columns=["parameter", "term", "sequence", "value"])

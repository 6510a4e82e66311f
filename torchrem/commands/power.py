"""Run `torchrem power`, which finds how often simulated studies of each size show an effect."""

import re

from omegaconf import DictConfig
from pandas import DataFrame

import torchrem
from torchrem.commands.answer import deliver
from torchrem.commands.config.building import build_model
from torchrem.commands.config.data import build_data
from torchrem.commands.config.settings import plain, typed_overrides
from torchrem.commands.runs.locations import fit_file
from torchrem.errors import TorchremError
from torchrem.planning import power

KEYS = ("sigma", "sequences", "actors", "events", "turns", "replicates", "seed")


def run(cfg: DictConfig) -> None:
    """Print the table, and write it with its figure if there is an `out`."""
    deliver(cfg, "power", lambda: _power(cfg))


def _power(cfg: DictConfig) -> DataFrame:
    mu, options = plain(cfg.mu) or None, {key: plain(cfg[key]) for key in KEYS}
    like = build_data(cfg)[0] if cfg.get("data") else None
    if cfg.fit is not None:
        if any(re.match(r"\+*(model|prior)[.=]", item) for item in typed_overrides()):
            raise TorchremError("fit= takes that run's model and prior. Leave them out here.")
        return power(torchrem.load(fit_file("fit", cfg.fit)), mu, like=like, **options)
    if not isinstance(mu, dict) or options["sigma"] is None:
        raise TorchremError(
            "Give the true effects and their sd between sequences, as in 'mu.pshift(AB-BA)=0.2' "
            "sigma=0.2, or name a pilot's run with fit=runs/pilot."
        )
    named = {} if cfg.model.formula or cfg.model.statistics else {"formula": " + ".join(mu)}
    return power(build_model(cfg, like, None, **named), mu, like=like, **options)

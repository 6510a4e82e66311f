"""Build the model of a config, and the arguments of its fit."""

import inspect
import json
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

from omegaconf import DictConfig

from torchrem.commands.config.arguments import check_arguments, section
from torchrem.commands.config.imports import locate
from torchrem.commands.config.settings import as_list, plain
from torchrem.data.events import EventData
from torchrem.errors import TorchremError
from torchrem.likelihoods import as_likelihood
from torchrem.model import Model
from torchrem.priors.prior import Prior
from torchrem.simulation.scenarios import Scenario
from torchrem.statistics.base import Statistic

# Arguments of `Model.fit` that the command supplies.
_NOT_THE_METHODS = {
    "data",
    "checkpoint",
    "checkpoint_seconds",
    "resume",
    "distributed",
    "progress",
    "callbacks",
}


def build_model(
    cfg: DictConfig, data: EventData | None, truth: Scenario | None = None, **changes: Any
) -> Model:
    """Build the model of `cfg.model` and `cfg.prior`. `changes` replace keys of `cfg.model`."""
    options = section(cfg, "model") | changes
    statistics = [_statistic(item) for item in as_list(options.pop("statistics", None))]
    formula = [_statistic(item) for item in as_list(options.pop("formula", None))]
    if not formula and not statistics and data is not None:
        likelihood = "actor" if options.get("rate") else options.get("likelihood")
        formula = [default_formula(data, truth, likelihood)]
    for part in ("rate", "ending"):
        if options.get(part) is not None:
            options[part] = [_statistic(item) for item in as_list(options[part])]
    options = {"formula": formula + statistics, "prior": plain(cfg.get("prior")), **options}
    options["prior"] = build_prior(options["prior"])
    check_arguments("model", Model, options)
    return Model(**options)


def fit_options(cfg: DictConfig) -> dict[str, Any]:
    """Return the keywords of `Model.fit`: `cfg.inference`, and the seed, device and dtype."""
    options = {key: value for key, value in section(cfg, "inference").items() if value is not None}
    for key in options.keys() & _NOT_THE_METHODS:
        raise TorchremError(f"There is no setting inference.{key}. See `torchrem fit --help`.")
    return {key: cfg[key] for key in ("seed", "device", "dtype") if key in cfg} | options


def default_formula(data: EventData, truth: Scenario | None, likelihood: str | None) -> str:
    """Return simulated data's true formula, or else turn-taking terms that need no covariates."""
    factors = as_likelihood(likelihood or ("choice" if data.sets else "ordinal")).factors
    risk_set = next(factor.risk_set for factor in factors if factor.formula == "formula")
    if "receiver" not in risk_set.roles:
        return "log1p(outdegree(sender)) + log1p(indegree(sender))"
    if data.turns:
        return "turn_taking()"
    if not data.directed:
        return "pshift(AB-AB) + log1p(inertia())"
    chooses = bool(risk_set.given)
    if truth is not None and not chooses:
        return truth.formula
    # Given the sender, the other shifts are constant, or add up to a constant with these.
    shifts = "pshift(AB-BA) + pshift(AB-XA) + pshift(AB-XB)" if chooses else "pshifts()"
    broadcast = "broadcast() + " if any(sequence.broadcast for sequence in data) else ""
    return f"{broadcast}recency(send) + recency(receive) + {shifts}"


def _statistic(item: Any) -> Any:
    """Return formula text as it is, or build the statistic that a `_target_` describes."""
    if isinstance(item, int) and not isinstance(item, bool):
        return str(item)  # YAML's reading of the formulas 0 and 1
    made = _instantiated(item)
    if not isinstance(made, str | Statistic):
        raise TorchremError(
            f"A model's term is formula text, or the _target_ of a Statistic, not {item!r}."
        )
    return made


def build_prior(config: Any) -> Any:
    """Return a prior's options as they are, or build what their `_target_` names.

    The target is a prior function, whose further arguments are the other keys, or makes a prior.
    """
    if not isinstance(config, Mapping) or "_target_" not in config:
        return config
    function, usual = locate(config["_target_"]), json.loads(json.dumps(asdict(Prior())))
    parameters = inspect.signature(function).parameters
    # Keys that the default config has brought along are not meant for the function.
    meant = {
        k: v for k, v in config.items() if k not in usual or v != usual[k] or k in [*parameters][2:]
    }
    lazy, first = meant.pop("_partial_", False), list(parameters.values())[:2]
    unfilled = [
        p
        for p in first
        if p.default is p.empty and p.name not in meant and p.kind <= p.POSITIONAL_OR_KEYWORD
    ]
    if not lazy and (len(unfilled) < 2 or "_args_" in meant):
        return _instantiated(meant)
    options = {key: _instantiated(value) for key, value in meant.items() if key != "_target_"}
    check_arguments("prior", partial(function, None, None), options)
    return partial(function, **options)


def _instantiated(value: Any) -> Any:
    if isinstance(value, list):
        return [_instantiated(item) for item in value]
    if not isinstance(value, Mapping) or "_target_" not in value:
        return value
    options = {key: _instantiated(item) for key, item in value.items() if key != "_target_"}
    function, positional = locate(value["_target_"]), options.pop("_args_", [])
    try:
        return function(*positional, **options)
    except TypeError as error:
        raise TorchremError(f"{value['_target_']} cannot be made: {error}.") from None

"""Keep a fit in one file. Every format that was ever written stays readable (docs/saving.md)."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

import torchrem
from torchrem.data import packing
from torchrem.data.events import EventData
from torchrem.errors import FitFileError, warn
from torchrem.inference.run import Estimate, LookedUp, WeightSummary
from torchrem.priors.scales import Scales
from torchrem.priors.sites import Site
from torchrem.specification import BoundModel
from torchrem.storage import container, models, spot_check
from torchrem.storage.container import PathLike
from torchrem.storage.terms import obstacles
from torchrem.storage.values import decode, encode

FORMAT = 3
CHANGED = (
    "The statistics no longer give the values that they gave when the fit was saved. The estimates "
    "stand, but scores, predictions and simulations do not. Register your classes as they were, "
    "and keep what their setup() learns in buffers or in get_extra_state()."
)


def write_fit(
    path: PathLike,
    bound: BoundModel,
    data: EventData,
    estimate: Estimate,
    settings: Mapping[str, Any],
) -> None:
    """Write atomically: after an OSError, such as a full disk, an earlier file is as it was."""
    outline, arrays = packing.pack(data)
    tensors = {f"data.{name}": torch.from_numpy(array) for name, array in arrays.items()}
    origin = None
    if bound.origin is not None:
        origin, arrays = packing.pack(bound.origin)
        tensors |= {f"origin.{name}": torch.from_numpy(array) for name, array in arrays.items()}
    groups = {"parameters": estimate.parameters, "stats": estimate.stats, "sd": estimate.sd}
    groups["covariance"] = estimate.covariance
    groups["looked_up"] = estimate.looked_up and estimate.looked_up._asdict()
    if (weights := estimate.weights) is not None:
        groups["weights"] = {n: x for n, x in weights._asdict().items() if isinstance(x, Tensor)}
    for group, values in groups.items():
        tensors |= {f"{group}.{name}": value for name, value in (values or {}).items()}
    scales = estimate.scales
    document = {
        "written_by": f"torchrem {torchrem.__version__}",
        "model": models.describe(bound, tensors),
        "data": outline,
        "origin": origin,
        "estimate": {
            **{group: None if values is None else list(values) for group, values in groups.items()},
            **({} if weights is None else {"weight_labels": weights.labels}),
            "info": encode(estimate.info, tensors, repr),
            "warnings": list(estimate.warnings),
            "sites": [asdict(site) for site in estimate.sites],
            "scales": {
                "log_rate": None if math.isnan(scales.log_rate) else scales.log_rate,
                "spread": list(scales.spread),
                "ending_log_rate": scales.ending_log_rate,
            },
        },
        "witness": _witness(bound, data, estimate),
        "settings": encode(settings, tensors, repr),
    }
    container.write(path, "fit", FORMAT, document, tensors)
    warn(*obstacles(document["model"]), depth=2)


def read_fit(
    path: PathLike, prior: Callable[..., Any] | None = None
) -> tuple[BoundModel, EventData, Estimate, dict[str, Any]]:
    """Read what `write_fit` was given, on the host, or raise FitFileError."""
    document, tensors = container.read(path, "fit", FORMAT)
    try:
        data = _data("data", document, tensors)
        origin = _data("origin", document, tensors) if document.get("origin") else None
        bound = models.rebuild(document["model"], tensors, data, origin, prior)
        estimate = _estimate(document["estimate"], tensors)
        shape = tuple(estimate.parameters["beta"].shape)
        if shape[2:] != (len(data), len(bound.layout.terms)):
            raise ValueError(f"beta has the shape {shape}")
        size = sum(len(lookup.keys) for lookup in bound.layout.lookups.values())
        if size != (len(estimate.looked_up.mean) if estimate.looked_up else 0):
            raise ValueError(f"its data give {size} random effects")
        settings = decode(document["settings"], tensors)
        if document["witness"] and not _agrees(document["witness"], bound, data, estimate):
            warn(CHANGED, depth=2)
            estimate = replace(estimate, warnings=(*estimate.warnings, CHANGED))
        return bound, data, estimate, settings
    except FitFileError as error:
        raise FitFileError(f"{os.fspath(path)}: {error}") from error
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise FitFileError(
            f"The model in {os.fspath(path)} cannot be rebuilt ({type(error).__name__}: {error}). "
            "If it has statistics or a likelihood of your own, register them as they were."
        ) from error


def _data(name: str, document: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> EventData:
    own = (key for key in tensors if key.startswith(f"{name}."))
    arrays = {key.partition(".")[2]: tensors[key].numpy() for key in own}
    return packing.unpack(document[name], arrays)


def _witness(bound: BoundModel, data: EventData, estimate: Estimate) -> dict[str, Any] | None:
    place = spot_check.choose_sequence(bound, data)
    if place is None:
        return None
    try:
        beta = estimate.parameters["beta"]
        value = spot_check.log_likelihood(bound, data, beta, place, spot_check.EVENTS)
    except Exception:  # a user's code runs here, and nothing in it may cost the fit
        return None
    record = {"sequence": place, "events": spot_check.EVENTS, "log_likelihood": value}
    return record if math.isfinite(value) else None


def _agrees(
    record: Mapping[str, Any], bound: BoundModel, data: EventData, estimate: Estimate
) -> bool:
    beta = estimate.parameters["beta"]
    value = spot_check.log_likelihood(bound, data, beta, record["sequence"], record["events"])
    return math.isclose(value, record["log_likelihood"], rel_tol=1e-6, abs_tol=1e-6)


def _estimate(record: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Estimate:
    def group(name: str) -> dict[str, Tensor]:
        return {key: tensors[f"{name}.{key}"] for key in record[name]}

    # Format 1 scaled no prior, and did not record the rate on which it centred the intercept.
    scales = record.get("scales", {"log_rate": None, "spread": [1.0]})
    log_rate = math.nan if scales["log_rate"] is None else scales["log_rate"]
    weights = None
    if "weight_labels" in record:
        own = group("weights")
        weights = WeightSummary(record["weight_labels"], own.get("figures"), own.get("moves"))
    return Estimate(
        parameters=group("parameters"),
        stats=group("stats"),
        sd=None if record["sd"] is None else group("sd"),
        info=decode(record["info"], tensors),
        warnings=tuple(record["warnings"]),
        scales=Scales(log_rate, tuple(scales["spread"]), scales.get("ending_log_rate", 0.0)),
        covariance=None if record.get("covariance") is None else group("covariance"),
        sites=tuple(Site(**site) for site in record.get("sites", ())),
        looked_up=LookedUp(**group("looked_up")) if record.get("looked_up") else None,
        weights=weights,
    )

"""Convert a fit for ArviZ, in its 0.x and its 1.x line. No other module knows ArviZ."""

import os
import warnings
from collections.abc import Sequence
from importlib import import_module
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any
from unittest.mock import patch

import numpy as np
from torch import Tensor

from torchrem.inference.run import Estimate
from torchrem.priors.layout import Layout
from torchrem.priors.sites import KIND, MEAN, RANDOM_SD, SD, SHARE, SHARED, SHARED_SD, WEIGHT


def arviz() -> ModuleType:
    """Import ArviZ, which is done late because it is slow."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # it announces its next version
        try:
            return import_module("arviz")
        except OSError:  # it notes that in the user's cache, which may be read-only
            with TemporaryDirectory() as cache, patch.dict(os.environ, XDG_CACHE_HOME=cache):
                return import_module("arviz")


def to_inference_data(
    estimate: Estimate, layout: Layout, sequences: Sequence[str], log_likelihood: Tensor | None
) -> Any:
    """Label the draws. A parameter that only some terms have gets a dimension of its own."""
    coords = {"sequence": list(sequences), "term": layout.terms}
    dims = {"beta": ["sequence", "term"]}
    regressed = [layout.names[p] for p in layout.regressed]
    axes = {
        "mu": {"term": layout.labels(layout.with_mu)},
        "sigma": {"term": layout.scale_labels},
        "nu": {"term": layout.scale_labels},
        "omega": {"term": layout.block_labels},
        "tau": {"term": layout.tau_labels},
        "slope": {"covariate": layout.covariates, "term": regressed},
        "group": {"group_label": layout.groups, "term": regressed},
        KIND: {"kind": layout.groups, "term": regressed},
        SHARE: {"kind": layout.groups},
    }
    if layout.function is not None:
        axes = {SHARED_SD: axes["omega"], SHARED: {"term": layout.labels(layout.common)}}
    axes[RANDOM_SD] = {"term": list(layout.lookups)}
    axes[WEIGHT] = {"weight": estimate.weights.labels if estimate.weights else []}
    for site in estimate.parameters.keys() & axes.keys():
        named = {
            f"{site}_term" if axis == "term" and labels != layout.terms else axis: labels
            for axis, labels in axes[site].items()
        }
        dims[site] = list(named)
        coords |= named
    for own in estimate.sites:
        dims[own.name] = []
        for axis, kind in enumerate(own.axes):
            labels = {"term": own.terms or layout.terms, "sequence": list(sequences)}.get(kind)
            usual = labels is not None and labels == coords[kind] and kind not in dims[own.name]
            dims[own.name].append(kind if usual else f"{own.name}_dim_{axis}")
            coords |= {dims[own.name][-1]: labels} if labels else {}
    stats = {
        "total_log_likelihood" if n == "log_likelihood" else n: v.numpy().copy()
        for n, v in estimate.stats.items()
    }
    posterior = {
        name: value.numpy().copy()
        for name, value in estimate.parameters.items()
        if name not in (MEAN, SD)
    }
    groups: dict[str, Any] = {"posterior": posterior, "sample_stats": stats}
    if log_likelihood is not None:
        groups["log_likelihood"] = {"events": log_likelihood.contiguous().numpy()}
        dims["events"] = ["observation"]
    if set(layout.random) - set(layout.common):  # whose effect each seat holds
        labels_in = [[label or "" for label in layout.labels_in(one)] for one in sequences]
        groups["constant_data"] = {"beta_label": np.array(labels_in)}
        dims["beta_label"] = dims["beta"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains")
        warnings.filterwarnings("ignore", "Found chain dimension to be longer")
        if (az := arviz()).__version__.startswith("0."):
            return az.from_dict(**groups, coords=coords, dims=dims)
        return az.from_dict(groups, coords=coords, dims=dims)

"""The model that users write down."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.errors import ModelError, TorchremWarning, choose, positive_number, whole_number
from torchrem.fit import Fit
from torchrem.fitting import estimate
from torchrem.inference.run import Progress, Run
from torchrem.likelihood.function import LogLikelihood
from torchrem.likelihood.plan import DesignOptions
from torchrem.priors.prior import Prior, as_prior
from torchrem.specification import LIKELIHOODS, POOLINGS, FormulaLike, Specification, Terms
from torchrem.statistics.base import is_learned
from torchrem.tensors import resolve_device


class Model:
    """A relational event model.

    Args:
        formula: text such as "recency(send) + pshifts()", or a list of text and `Statistic`s.
        likelihood: "temporal" (the default if events have times), "ordinal", "choice", "rate", or
            "actor" for `rate` and `choice` as one model.
        pooling: "partial" (the default for several sequences), "none" or "complete".
        prior: "default", "paper", "student_t", "half_normal", a `Prior`, or a dict of its options.
        rate: the formula of the senders' rates, under "actor". `formula` is then the choice's.
        controls: sample this many non-events for each event, in place of the whole risk set.
        max_memory_gb: refuse to build a design that is expected to be larger.
    """

    def __init__(
        self,
        formula: FormulaLike,
        likelihood: str | None = None,
        pooling: str | None = None,
        prior: Prior | str | Mapping[str, Any] | None = "default",
        *,
        rate: FormulaLike | None = None,
        controls: int | None = None,
        max_memory_gb: float = 8.0,
    ) -> None:
        if rate is not None and likelihood not in (None, "actor"):
            raise ModelError("rate= belongs to the actor-oriented model, likelihood='actor'.")
        self._specification = Specification(
            formula=Terms.of(formula),
            rate=None if rate is None else Terms.of(rate),
            likelihood=None
            if likelihood is None
            else choose("likelihood", likelihood, LIKELIHOODS),
            pooling=None if pooling is None else choose("pooling", pooling, POOLINGS),
            prior=as_prior(prior),
            controls=None if controls is None else whole_number("controls", controls),
            max_memory_gb=positive_number("max_memory_gb", max_memory_gb),
        )
        self._latest: tuple[EventData, LogLikelihood] | None = None

    def __repr__(self) -> str:
        s = self._specification
        return f"Model({str(s.formula)!r}, likelihood={s.likelihood!r}, pooling={s.pooling!r})"

    def terms(self, data: EventData) -> list[str]:
        """The labels of β's columns for these data, the intercept first."""
        return self._specification.bind(data).layout.terms

    def log_likelihood(self, data: EventData, beta: Tensor) -> Tensor:
        """beta (..., sequences, terms) -> (..., sequences), on beta's device, in float64.

        It is differentiable in `beta`, and in the weights of the learned statistics that this
        model was given. The design of the latest data is kept for the next call.
        """
        s = self._specification
        if self._latest is None or self._latest[0] is not data:
            statistics = (*s.formula.statistics, *(s.rate.statistics if s.rate else ()))
            bound = s.bind(data, copy=not any(map(is_learned, statistics)))
            options = DesignOptions(s.controls, 0, s.max_memory_gb)
            self._latest = data, LogLikelihood(bound.networks, data, options)
        return self._latest[1](beta)

    def fit(
        self,
        data: EventData,
        method: str = "mcmc",
        *,
        chains: int = 4,
        warmup: int = 200,
        draws: int = 1000,
        seed: int = 0,
        device: str | torch.device = "auto",
        dtype: str = "float64",
        _callbacks: Sequence[Callable[[Progress], None]] = (),
        **options: Any,
    ) -> Fit:
        """Fit the model. Anything doubtful is in `Fit.warnings`, and raised as a warning too.

        Args:
            method: "mcmc" (exact, and the fastest), "nuts", "hmc", "slice", "tempering", "svi",
                "map" or "mle".
            chains, warmup, draws: the last two for each chain. `map` and `mle` use none of them.
            device: "auto" takes CUDA where there is any.
            dtype: "float64", or "float32" for the rates in a sampler's loop.
            options: the method's own; see docs/methods.md.
        """
        began = time.perf_counter()
        run = Run(
            whole_number("chains", chains),
            whole_number("warmup", warmup, 0),
            whole_number("draws", draws),
            whole_number("seed", seed, 0),
            _callbacks,
        )
        name = choose("dtype", str(dtype).removeprefix("torch."), ["float64", "float32"])
        place = resolve_device(device)
        bound = self._specification.bind(data)
        result = estimate(bound, data, method, run, options, place, getattr(torch, name))
        settings = {
            "method": method,
            "chains": run.chains,
            "warmup": run.warmup,
            "draws": run.draws,
        }
        settings |= {"seed": run.seed, "device": str(place), "dtype": name, **options}
        result.info["seconds"] = time.perf_counter() - began
        fit = Fit(bound, data, result, settings)
        for message in fit.warnings:
            warnings.warn(message, TorchremWarning, stacklevel=2)
        return fit

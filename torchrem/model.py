"""Define the model that users write down."""

from __future__ import annotations

import hashlib
import json
import os
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, Literal, overload

import numpy as np
import torch
from pandas import DataFrame
from torch import Tensor

from torchrem.answers.chosen import Study
from torchrem.data.events import EventData
from torchrem.design.module import LogLikelihood
from torchrem.design.plan import DesignOptions
from torchrem.errors import (
    ModelError,
    TorchremWarning,
    choose,
    flag,
    listing,
    positive_number,
    warn,
    whole_number,
)
from torchrem.evaluation.hindsight import fitting_warnings
from torchrem.evaluation.long_table import long_table
from torchrem.fit import Fit, results_of
from torchrem.fitting import estimation
from torchrem.fitting.device import chosen_device, design_size
from torchrem.fitting.results import Results
from torchrem.fitting.room import LESS_MEMORY, require_room
from torchrem.fitting.weights import with_own_effects
from torchrem.inference.methods.registry import MARKOV_CHAINS, METHODS
from torchrem.inference.run import Progress, Run
from torchrem.inference.runtime.distributed import join, local_device
from torchrem.inference.runtime.progress import ProgressBar
from torchrem.inference.runtime.shard import Shard
from torchrem.likelihoods import as_likelihood
from torchrem.memory import explaining_exhaustion
from torchrem.priors.prior import Prior, as_prior
from torchrem.priors.sites import PriorFunction
from torchrem.priors.tracing.checks import inspect_function
from torchrem.progress import PATIENCE, is_shown, say, showing
from torchrem.signals import checkpointing_on_sigterm
from torchrem.specification import (
    ACTOR_COLUMNS,
    POOLINGS,
    BoundModel,
    FormulaLike,
    Specification,
    Terms,
    seeded,
)
from torchrem.statistics.base import has_weights
from torchrem.statistics.learned.memory import trained_memories
from torchrem.storage.archive import read_fit
from torchrem.storage.checkpoint import CheckpointFolder, identify
from torchrem.tensors import on_host, resolve_device
from torchrem.training.freeze import frozen
from torchrem.training.guide import guide_for
from torchrem.training.module import TrainableModel
from torchrem.training.train import started
from torchrem.training.untrained import untrained_warnings


class Model:
    """Describe a relational event model, to be fitted to data.

    Args:
        formula: text such as "recency(send) + pshifts()", or a list of text and `Statistic`s,
            or an `IntensityNetwork`.
        likelihood: "temporal" (the default if events have times), "ordinal", "choice" (the
            default for turns and for sets of receivers), "rate", "sender", "actor" for `rate`
            and `choice` as one model, or "next_event" for that model in a large network.
        pooling: "partial" (the default for several sequences), "none" or "complete".
        prior: "default", "inverse_gamma", "paper", "student_t", "half_normal", "correlated", a
            `Prior`, a dict of its options, or a Pyro function; see docs/priors.md.
        rate: the formula of the senders' rates, under those two. `formula` is then the choice's.
        ending: the formula of the rate at which events end, if they have durations. `formula` is
            then that of their starts. By default it is "1", a constant rate.
        controls: sample this many non-events for each event, in place of the whole risk set.
        max_memory_gb: refuse to build a design that is expected to be larger.
        actor_columns: "labels" gives every actor with a random effect a column of β. By default,
            many different actors share columns. With "none" they take no columns, as in any model
            with `heterogeneity()`; see docs/actors.md.

    Examples:
        >>> Model("log1p(inertia()) + pshifts()", likelihood="ordinal").fit(data, "map").pooling
        'partial'

    References:
        DuBois, Butts, McFarland and Smyth, Hierarchical models for relational event sequences,
        Journal of Mathematical Psychology 57, 2013. The rates and likelihoods are those of Butts
        2008, Sociological Methodology 38.
    """

    def __init__(
        self,
        formula: FormulaLike,
        likelihood: str | None = None,
        pooling: str | None = None,
        prior: Prior | str | Mapping[str, Any] | Callable[..., Any] | None = "default",
        *,
        rate: FormulaLike | None = None,
        ending: FormulaLike | None = None,
        controls: int | None = None,
        max_memory_gb: float = 8.0,
        actor_columns: str = "auto",
    ) -> None:
        if rate is not None and likelihood and "rate" not in as_likelihood(likelihood).formulas:
            raise ModelError("rate= belongs to the actor-oriented model, likelihood='actor'.")
        if ending is not None and (rate is not None or str(likelihood or "temporal") != "temporal"):
            raise ModelError("ending= belongs to events with durations, likelihood='temporal'.")
        self._specification = Specification(
            formula=Terms.of(formula),
            rate=None if rate is None else Terms.of(rate),
            ending=None if ending is None else Terms.of(ending),
            likelihood=None if likelihood is None else as_likelihood(likelihood),
            pooling=None if pooling is None else choose("pooling", pooling, POOLINGS),
            prior=as_prior(None if callable(prior) else prior),
            function=PriorFunction.of(prior) if callable(prior) else None,
            controls=None if controls is None else whole_number("controls", controls),
            max_memory_gb=positive_number("max_memory_gb", max_memory_gb),
            actor_columns=choose("actor_columns", actor_columns, ACTOR_COLUMNS),
        )
        self._latest: tuple[EventData, LogLikelihood] | None = None

    def __repr__(self) -> str:
        s = self._specification
        likelihood = s.likelihood and s.likelihood.name
        return f"Model({str(s.formula)!r}, likelihood={likelihood!r}, pooling={s.pooling!r})"

    def terms(self, data: EventData) -> list[str]:
        """Return the labels of β's columns for these data, the intercept first.

        Args:
            data: as `read_events` returns them.

        Examples:
            >>> model.terms(data)
            ['intercept', 'pshift(AB-BA)', 'sender(core)']
        """
        with seeded(0):
            return self._specification.bind(data).layout.terms

    def bind(self, data: EventData) -> LogLikelihood:
        """Return the log-likelihood of these data as a `torch.nn.Module`, for your own loop.

        It takes β (..., sequences, terms) to (..., sequences). A learned statistic that you made
        yourself is in it as it is, and trains with it. Those that a formula names are copies.

        Args:
            data: the sequences whose events are scored.

        Examples:
            >>> model.bind(data)(torch.zeros(8, 4, 3)).shape
            torch.Size([8, 4])
        """
        s = self._specification
        with seeded(0):
            bound = s.bind(data, "but own")
            other_form = bound.other_form(data)
        if bound.layout.lookups:
            raise ModelError(
                f"{listing(bound.layout.lookups, 2)} are random effects without columns, and this "
                "log-likelihood is a function of β alone. Use fit, or leave them out."
            )
        if memories := [one.label for x in bound.networks for one in trained_memories(x)]:
            raise ModelError(
                f"{listing(memories)} is trained through the events in their order, which this "
                "log-likelihood cannot do. Use model.module(data), or freeze it first."
            )
        warn(*untrained_warnings(bound.networks, data), *fitting_warnings(bound.networks, data))
        options = DesignOptions(s.controls, 0, s.max_memory_gb)
        return LogLikelihood(bound.networks, data, options, other_form)

    def module(self, data: EventData, *, seed: int = 0, weight_sd: float = 1.0) -> TrainableModel:
        """Return the model as a `torch.nn.Module` that scores minibatches, for your own loop.

        Its parameters are the learned statistics' weights and the effects. A learned statistic
        that you made yourself is in it as it is. See docs/loops.md.

        Args:
            data: the events to train on. The statistics are set up on them.
            seed: of the first weights, and of any controls.
            weight_sd: the sd of each weight's normal prior, around its starting value.

        Examples:
            >>> module = model.module(data)
            >>> sum(len(module(batch).log_prob) for batch in module.dataset(data, events=100))
            400
        """
        s, run = self._specification, Run(seed=whole_number("seed", seed, 0))
        with seeded(run.seed):
            bound = s.bind(data, "but own")
        if not data.n_scored:
            raise ModelError("There are no events to fit.")
        inspect_function(bound.layout, data, run.dtype, run.device).require_gradient()
        warn(*untrained_warnings(bound.networks, data), *fitting_warnings(bound.networks, data))
        own = [one for terms in (s.formula, s.rate, s.ending) if terms for one in terms.given]
        first, options = started(bound, data, data, run, own)
        sd, guide = positive_number("weight_sd", weight_sd), guide_for(first, variational=False)
        return TrainableModel(
            bound, data, guide, options, sd, partial(_fit_of_module, seed=run.seed)
        )

    def statistics(self, data: EventData, max_memory_gb: float = 2.0) -> DataFrame:
        """Return a row for each pair at risk before each event, with a column for each term.

        The other columns are `sequence`, `event` (counted from 1), `sender`, `receiver`, `observed`
        (1 or 0) and `exposure`, the time at risk or else 1. See docs/publishing.md.

        Args:
            data: the sequences to describe.
            max_memory_gb: refuse a larger table. So does the model's own limit, if it is lower.

        Examples:
            >>> Model("inertia()").statistics(three).query("observed == 1")["receiver"].tolist()
            ['b', 'c', 'c']
        """
        s, limit = self._specification, positive_number("max_memory_gb", max_memory_gb)
        with seeded(0):
            networks = [network.eval() for network in s.bind(data).networks]
            return long_table(networks, data, min(limit, s.max_memory_gb))

    def simulate(
        self,
        mu: Mapping[str, float] | None = None,
        sigma: Mapping[str, float] | float = 0.0,
        *,
        sequences: int | None = None,
        actors: int | None = None,
        events: int | None = None,
        like: EventData | None = None,
        turns: bool = False,
        seed: int = 0,
    ) -> EventData:
        """Draw each sequence's effects from Normal(mu, sigma²), and then its events.

        Under `choice` the senders are those of `like`, or else are drawn evenly.

        Args:
            mu: the mean effects, by term. The others are 0, but an intercept takes `like`'s pace.
            sigma: their sd between sequences and that of any random effects, for all or by term.
            sequences: how many. By default those of `like`, or else one.
            actors: in each sequence.
            events: in each sequence. By default as many as in `like`.
            like: data whose actors and covariates the sequences take in turn, in place of `actors`.
            turns: whether the `actors` take turns, as in a transcript.
            seed: of the effects and the events.

        Examples:
            >>> Model("inertia()").simulate({"inertia()": 0.1}, sequences=3, actors=4, events=10)
            EventData(3 sequences, 30 events)
        """
        mu, turns = {} if mu is None else mu, flag("turns", turns)
        study = Study(self._specification, mu, sigma, like, actors, turns)
        usual = 1 if like is None else len(like)
        size = whole_number("sequences", usual if sequences is None else sequences)
        events = None if events is None else whole_number("events", events)
        random = np.random.default_rng(whole_number("seed", seed, 0))
        with on_host():
            return study.simulate(study.template(size, events, random), events, random)

    def log_likelihood(self, data: EventData, beta: Tensor) -> Tensor:
        """Return `bind(data)(beta)` on beta's device. The data stay bound for the next call.

        Args:
            data: the sequences whose events are scored.
            beta: (..., sequences, terms). The result is (..., sequences).

        Examples:
            >>> Model("1").log_likelihood(three, torch.zeros(1, 1)).item()  # 6 pairs, for 5 units
            -30.0
        """
        if self._latest is None or self._latest[0] is not data:
            self._latest = data, self.bind(data)
        return self._latest[1].to(getattr(beta, "device", "cpu"), torch.float64)(beta)

    @overload
    def fit(
        self, data: EventData, method: str = ..., *, distributed: Literal[False] = ..., **rest: Any
    ) -> Fit: ...

    @overload
    def fit(
        self, data: EventData, method: str = ..., *, distributed: bool, **rest: Any
    ) -> Fit | None: ...

    def fit(
        self,
        data: EventData,
        method: str = "mcmc",
        *,
        chains: int = 4,
        warmup: int = 200,
        draws: int = 1000,
        target_ess: int | None = None,
        seed: int = 0,
        device: str | torch.device = "auto",
        dtype: str = "float64",
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_seconds: float = 60,
        resume: bool = False,
        distributed: bool = False,
        callbacks: Iterable[Callable[[Progress], object]] | None = (),
        **options: Any,
    ) -> Fit | None:
        """Fit the model. Anything doubtful is in `Fit.warnings`, and raised as a warning too.

        Ctrl-C after warm-up returns the draws so far, with `diagnostics["interrupted"]` set. With
        a `checkpoint`, SIGTERM writes it and then ends the program.

        Args:
            data: as `read_events` returns them.
            method: "mcmc" (exact, and the fastest), "nuts", "hmc", "slice", "tempering", "svi",
                "map" or "mle".
            chains: how many independent chains to run. `map` and `mle` have none.
            warmup: each chain's iterations that tune the sampler, and are not kept.
            draws: each chain's iterations that are kept.
            target_ess: stop a Markov chain method before `draws`, once every parameter has this
                bulk ESS and an R-hat of at most 1.02. 1000 is enough for 95% intervals.
            seed: of all random numbers.
            device: "auto" takes CUDA where there is any, if the design is large enough to gain.
            dtype: "float64", or "float32" for the rates in a sampler's loop.
            progress: whether to show progress. By default it shows in a terminal or a notebook,
                after two seconds.
            checkpoint: a folder for the run's state. Remove it once the fit is saved.
            checkpoint_seconds: how often that is written.
            resume: go on from the checkpoint, if there is one, to the result of an unbroken run.
            distributed: share the sequences among torchrun's processes, which must all make this
                call. Rank 0 returns the fit, and the others None. For "mcmc" and "svi".
            callbacks: each is called after every iteration with its `phase`, `done` and `total`,
                and `look()` for the present values; see docs/loops.md.
            **options: the method's own; see docs/methods.md.

        Examples:
            >>> model.fit(data, chains=2, draws=100).draws["beta"].shape
            torch.Size([2, 100, 4, 3])

        References:
            `nuts`: Hoffman and Gelman 2014, Journal of Machine Learning Research 15. `slice`: Neal
            2003, Annals of Statistics 31. `mcmc` splits the Hamiltonian as in Shahbaba, Lan,
            Johnson and Neal 2014, Statistics and Computing 24.
        """
        began = time.perf_counter()
        with join(flag("distributed", distributed)) as shard, ExitStack() as stack:
            stack.enter_context(checkpointing_on_sigterm(checkpoint is not None))
            stack.enter_context(explaining_exhaustion(LESS_MEMORY))
            with shard.together():
                wanted = None if progress is None else flag("progress", progress)
                stack.enter_context(showing(False if shard.rank else wanted))
                bar = stack.enter_context(ProgressBar(0.0 if wanted else PATIENCE))
                name = choose("dtype", str(dtype).removeprefix("torch."), ["float64", "float32"])
                run = Run(
                    whole_number("chains", chains),
                    whole_number("warmup", warmup, 0),
                    whole_number("draws", draws),
                    whole_number("seed", seed, 0),
                    [*[bar] * is_shown(), *_callables(callbacks)],
                    target_ess=_target_ess(target_ess, method),
                    device=resolve_device(local_device(device) if shard.size > 1 else device),
                    dtype=getattr(torch, name),
                )
                options = {key: _plain(value) for key, value in options.items()}
                seconds = _checkpoint_seconds(checkpoint, checkpoint_seconds, resume)
                with seeded(run.seed):
                    bound = self._specification.bind(data)
                estimation.check(bound, data, method, options, shard)
                reason = None
                if device == "auto" and run.device.type == "cuda" and shard.size == 1:
                    size = design_size(bound.networks, data, estimation.design_options(bound, 0))
                    device, reason = chosen_device(size)
                    run = replace(run, device=resolve_device(device))
                    say(reason)
                require_room(bound.layout, len(data), method, run, shard)
                prior = inspect_function(bound.layout, data, run.dtype, run.device)
                if method != "mle":
                    prior.require_gradient(corrected=method in MARKOV_CHAINS)
                settings: dict[str, Any] = {"method": str(method), "chains": run.chains}
                settings |= {"warmup": run.warmup, "draws": run.draws, "seed": run.seed}
                settings |= {"device": str(run.device), "dtype": name, **options}
                settings |= {"target_ess": run.target_ess} if run.target_ess else {}
                compared = checkpoint is not None or shard.size > 1
                identity = identify(bound, data, settings, shard.size, prior) if compared else {}
                if checkpoint is not None:
                    folder = CheckpointFolder.open(checkpoint, identity, seconds, resume, shard)
                    run = replace(run, checkpoint=folder)
            _require_same(shard, [identity, checkpoint is None])
            result = estimation.estimate(bound, data, method, run, options, shard)
        if shard.rank:
            return None
        if shard.size > 1:
            result.info["processes"] = shard.size
        result = replace(result, sites=result.sites + prior.sites * (method != "mle"))
        result.info.update({"device": str(run.device), "device_reason": reason} if reason else {})
        result.info["seconds"] = time.perf_counter() - began
        fit = Fit(Results(bound, data, result, settings), model_of)
        warn(*fit.warnings)
        return fit


def _fit_of_module(
    bound: BoundModel,
    data: EventData,
    sites: dict[str, Tensor],
    method: str | None,
    **settings: Any,
) -> Fit:
    """Fit the effects given a module's weights. Without a `method`, the module's own then stay."""
    model = model_of(frozen(bound) if has_weights(*bound.networks) else bound.specification)
    if method is not None or bound.layout.lookups:  # A module leaves those where they started.
        return model.fit(data, method or "map", **settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TorchremWarning)
        mode = results_of(model.fit(data, "map", **settings))
    options = estimation.design_options(mode.bound, mode.settings["seed"], prior=False)
    found = with_own_effects(mode.estimate, sites, mode.bound, data, options)
    fit = Fit(Results(mode.bound, data, found, mode.settings), model_of)
    warn(*fit.warnings, depth=2)
    return fit


def load(path: str | os.PathLike[str], prior: Callable[..., Any] | None = None) -> Fit:
    """Load the fit that `Fit.save` wrote. No code in the file is run.

    Args:
        path: the file.
        prior: the function that it was fitted with, if any. It is needed only to fit again after
            `freeze`, to `update`, and to predict new sequences from their covariates.

    Examples:
        >>> fit.save("core.fit")
        >>> load("core.fit").summary().equals(fit.summary())
        True
    """
    return Fit(Results(*read_fit(path, prior)), model_of)


def model_of(specification: Specification) -> Model:
    """Return the model that says just this."""
    model = Model.__new__(Model)
    model._specification, model._latest = specification, None
    return model


def specification_of(model: Model) -> Specification:
    """Return what a model says, for the rest of torchrem."""
    return model._specification


def _target_ess(value: object, method: str) -> int | None:
    if value is None:
        return None
    if choose("method", method, METHODS) not in MARKOV_CHAINS:
        raise ModelError(f"target_ess is for Markov chains, such as mcmc. {method} makes none.")
    return whole_number("target_ess", value)


def _callables(callbacks: Any) -> list[Callable[[Progress], object]]:
    found = list(callbacks or ()) if isinstance(callbacks, Iterable | None) else [callbacks]
    if not all(map(callable, found)):
        raise ModelError(f"callbacks must be a list of functions, not {callbacks!r}.")
    return found


def _plain(value: Any) -> Any:
    """Return an option with Python's numbers and containers in place of numpy's or a config's."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [_plain(item) for item in value]
    return value


def _checkpoint_seconds(folder: object, seconds: object, resume: object) -> float:
    if folder is not None and (not isinstance(folder, str | os.PathLike) or folder == ""):
        raise ModelError(f"checkpoint must be the path of a folder, not {folder!r}.")
    if flag("resume", resume) and folder is None:
        raise ModelError("resume=True needs checkpoint=, the folder that the run was given.")
    return 0.0 if seconds == 0 else positive_number("checkpoint_seconds", seconds)


def _require_same(shard: Shard, value: object) -> None:
    digest = hashlib.sha256(json.dumps(value, sort_keys=True).encode()).digest()
    number = int.from_bytes(digest[:6])  # exact in a float64
    if sum(shard.largest(number, -number)):
        raise ModelError(
            "The processes were given different data, models or settings. Give each the same, "
            "with all the sequences: torchrem shares them out."
        )

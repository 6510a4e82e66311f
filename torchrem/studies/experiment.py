"""What every study works with: the data, the model, and a way to make many fits."""

import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
from tqdm import tqdm

from torchrem.data.events import EventData
from torchrem.errors import ModelError, TorchremWarning, whole_number
from torchrem.fit import Fit
from torchrem.model import Model, model_of, specification_of
from torchrem.priors.prior import Prior
from torchrem.simulation.scenarios import Scenario
from torchrem.specification import Terms


@dataclass(frozen=True)
class Alternative:
    """A model's terms. If `adaptable`, a grid may leave out those that the data cannot supply."""

    name: str
    formula: Terms
    adaptable: bool = False


@dataclass
class Experiment:
    """Fits variants of one model, and keeps their warnings to be told once.

    Attributes:
        settings: the keywords of `Model.fit`.
        truth: what made the data, if they are simulated.
    """

    data: EventData
    model: Model
    settings: Mapping[str, Any] = field(default_factory=dict)
    truth: Scenario | None = None
    progress: bool = False
    _warned: dict[str, list[str]] = field(default_factory=dict, init=False)
    _bar: Any = field(default=None, init=False)

    @property
    def seed(self) -> int:
        """The seed of the fits, which also serves the study's own draws."""
        return whole_number("seed", self.settings.get("seed", 0), 0)

    def expect(self, fits: int) -> None:
        """Start the progress bar."""
        self._bar = tqdm(total=fits, unit="fit", leave=False, disable=not self.progress or None)

    def close(self) -> None:
        """Take the progress bar away."""
        if self._bar is not None:
            self._bar.close()

    def fit(self, name: str, model: Model, data: EventData) -> Fit:
        """One fit. `name` tells it from the study's others."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TorchremWarning)
            try:
                fit = model.fit(data, **self.settings)
            except ModelError as error:
                raise ModelError(f"While fitting {name}: {error}") from error
        if fit.diagnostics.get("interrupted"):
            raise KeyboardInterrupt  # Ctrl-C is meant for the study, not for one fit
        self._warned[name] = fit.warnings
        if self._bar is not None:
            self._bar.update()
        return fit

    def pooled_and_separate(self) -> tuple[Model, Model]:
        """The model under partial pooling, and with each sequence on its own."""
        specification = specification_of(self.model)
        if self.settings.get("method") == "mle":
            raise ModelError(
                "This study sets hierarchical fits against separate ones, and mle cannot fit a "
                "hierarchy. Use inference=mcmc, or inference=map for a quick look."
            )
        if specification.pooling not in (None, "partial") and len(self.data) > 1:
            raise ModelError(
                "This study sets partial pooling against none by itself, so it cannot take "
                f"pooling={specification.pooling}. Leave the model's pooling unset."
            )
        alone = replace(specification.prior, pooled=(), covariates=(), groups=None)
        separate = variant(self.model, pooling="none", prior=alone)
        return variant(self.model, pooling="partial"), separate

    def with_formula(self, formula: Terms) -> Model:
        """The model with other terms, under as much of its prior as concerns them."""
        prior = specification_of(self.model).prior
        model = variant(self.model, formula=formula, prior=Prior())
        layout = specification_of(model).bind(self.data).layout

        def has(label: str) -> bool:
            try:
                return bool(layout.columns(label))
            except ModelError:
                return False

        terms = {label: own for label, own in prior.terms.items() if has(label)}
        pooled = tuple(filter(has, prior.pooled))
        return variant(model, prior=replace(prior, terms=terms, pooled=pooled))

    def warning_table(self) -> pd.DataFrame:
        """Every warning of every fit."""
        rows = [(name, text) for name, texts in self._warned.items() for text in texts]
        return pd.DataFrame(rows, columns=["fit", "warning"])

    def condensed_warnings(self) -> list[str]:
        """A line for each kind of warning: how many fits gave it, and the first in full."""
        kinds: dict[str, dict[str, str]] = {}
        for name, texts in self._warned.items():
            for text in texts:
                kinds.setdefault(_kind(text), {}).setdefault(name, text)
        return [
            f"In {len(found)} of {len(self._warned)} fits, first in {name}: {text}"
            for found in kinds.values()
            for name, text in list(found.items())[:1]
        ]


def _kind(warning: str) -> str:
    """The first and last words, which the counts and the names between them leave alone."""
    words = re.sub(r"[\d.]*\d", "#", warning).split()
    return " ".join(words[:3] + words[-2:])


def variant(model: Model, **changes: Any) -> Model:
    """The model with some fields of its specification replaced."""
    return model_of(replace(specification_of(model), **changes))


def counts(name: str, values: int | Iterable[int]) -> list[int]:
    """One positive whole number or several, as a sorted list."""
    several = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    listed = list(values) if several else [values]  # type: ignore[arg-type]
    if not listed:
        raise ModelError(f"{name} needs at least one number.")
    return sorted({whole_number(name, value) for value in listed})

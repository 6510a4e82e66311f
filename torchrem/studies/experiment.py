"""Provide what every study works with: the data, the model, and a way to make many fits."""

import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from tqdm import tqdm

from torchrem.data.events import EventData
from torchrem.errors import ModelError, TorchremWarning, whole_number
from torchrem.fit import Fit
from torchrem.model import Model, model_of, specification_of
from torchrem.priors.prior import Prior
from torchrem.simulation.scenarios import Scenario
from torchrem.specification import FormulaLike, Terms, require_data


@dataclass(frozen=True)
class Alternative:
    """Hold a model's terms. If `adaptable`, a grid may drop those that the data cannot supply."""

    name: str
    formula: Terms
    adaptable: bool = False


Formulas = Iterable[str | Alternative] | Mapping[str, FormulaLike]


def as_alternatives(formulas: Formulas) -> list[Alternative]:
    """Convert formulas, given by name or in a list, to alternatives."""
    if isinstance(formulas, Mapping):
        return [Alternative(str(name), Terms.of(own)) for name, own in formulas.items()]
    given = [formulas] if isinstance(formulas, str) else formulas
    return [x if isinstance(x, Alternative) else Alternative(str(x), Terms.of(x)) for x in given]


@dataclass
class Findings:
    """Hold what a study found. The keys of `tables` and `figures` can serve as file names.

    Attributes:
        headline: the main table, as text for the terminal.
        scalars: TensorBoard's (tag, step, value).
        notes: what the study assumed, or how to read it.
        warnings: what it had to leave out.

    Examples:
        >>> findings = studies.grid(data, model, ["1", "pshifts()"], draws=50)
        >>> list(findings.tables)
        ['grid', 'left_out', 'warnings']
    """

    headline: str
    tables: dict[str, pd.DataFrame]
    figures: dict[str, Figure]
    scalars: list[tuple[str, int, float]]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Experiment:
    """Fit variants of one model, and keep their warnings so that each is told once.

    Attributes:
        truth: what made the data, if they are simulated.
        seed: that of the fits, which also serves the study's own draws.
    """

    def __init__(self, data: EventData | Scenario, model: Model, settings: dict[str, Any]) -> None:
        self.truth = data if isinstance(data, Scenario) else None
        self.data = data.data if isinstance(data, Scenario) else data
        require_data(self.data)
        if not isinstance(model, Model):
            raise ModelError(f"A study takes a torchrem.Model, not {type(model).__name__}.")
        self.model, self.specification, self.settings = model, specification_of(model), settings
        self.seed = whole_number("seed", settings.get("seed", 0), 0)
        self._progress, self._bar = settings.pop("progress", False), tqdm(disable=True)
        self._warned: dict[str, list[str]] = {}

    def expect(self, fits: int) -> None:
        """Start the progress bar."""
        self._bar = tqdm(total=fits, unit="fit", leave=False, disable=not self._progress or None)

    def fit(self, name: str, model: Model, data: EventData) -> Fit:
        """Make one fit and record its warnings. `name` tells it from the study's others."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TorchremWarning)
            try:
                fit = model.fit(data, progress=False, **self.settings)
                if fit.diagnostics.get("interrupted"):
                    raise KeyboardInterrupt  # Ctrl-C is meant for the study, not for one fit
            except BaseException as error:
                self._bar.close()
                if isinstance(error, ModelError):
                    raise ModelError(f"While fitting {name}: {error}") from error
                raise
        self._warned[name] = fit.warnings
        self._bar.update()
        return fit

    def pooled_and_separate(self) -> tuple[Model, Model]:
        """Return the model under partial pooling, and with each sequence on its own."""
        specification = self.specification
        if self.settings.get("method") == "mle":
            raise ModelError(
                "This study sets hierarchical fits against separate ones, and mle cannot fit a "
                "hierarchy. Use method='mcmc', or method='map' for a quick look."
            )
        if specification.pooling not in (None, "partial") and len(self.data) > 1:
            raise ModelError(
                "This study sets partial pooling against none by itself, so it cannot take "
                f"pooling={specification.pooling}. Leave the model's pooling unset."
            )
        return variant(self.model, pooling="partial"), model_of(specification.separately())

    def with_formula(self, formula: Terms) -> Model:
        """Return the model with other terms, under as much of its prior as concerns them."""
        prior = self.specification.prior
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

    def conclude(self, findings: Findings) -> Findings:
        """Add a table of the fits' warnings to the findings, and a line for each kind."""
        self._bar.close()
        rows = [(name, text) for name, texts in self._warned.items() for text in texts]
        findings.tables["warnings"] = pd.DataFrame(rows, columns=["fit", "warning"])
        kinds: dict[str, dict[str, str]] = {}
        for name, text in rows:
            kinds.setdefault(_kind(text), {}).setdefault(name, text)
        findings.warnings += [
            f"In {len(found)} of {len(self._warned)} fits, first in {name}: {text}"
            for found in kinds.values()
            for name, text in list(found.items())[:1]
        ]
        return findings


def _kind(warning: str) -> str:
    """Identify a warning by its first and last words, which hold no names, with numbers masked."""
    words = re.sub(r"[\d.]*\d", "#", warning).split()
    return " ".join(words[:3] + words[-2:])


def variant(model: Model, **changes: Any) -> Model:
    """Return the model with some fields of its specification replaced."""
    return model_of(replace(specification_of(model), **changes))


def counts(name: str, values: int | Iterable[int]) -> list[int]:
    """Check one positive whole number or several, and return them as a sorted list."""
    several = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    listed = list(values) if several else [values]  # type: ignore[arg-type]
    if not listed:
        raise ModelError(f"{name} needs at least one number.")
    return sorted({whole_number(name, value) for value in listed})

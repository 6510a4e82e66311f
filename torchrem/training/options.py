"""Find the options of training among those that `Model.fit` was given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any

from torchrem.errors import ModelError, choose, is_number, positive_number, whole_number
from torchrem.inference.methods.registry import find_method


@dataclass(frozen=True)
class TrainingOptions:
    """Say how the weights are trained.

    Attributes:
        epochs, patience: the most epochs, and how many may pass without a better held-out deviance.
        validation: the share of each sequence's events, at its end, that is held out.
        batch_size: events in a minibatch, on average.
        weight_learning_rate: Adam's step.
        weight_sd: the sd of each weight's normal prior, around its starting value.
        weight_guide: under `svi`, each weight is a "point" or has a "normal" guide.
    """

    epochs: int = 100
    patience: int = 8
    validation: float = 0.2
    batch_size: int = 200
    weight_learning_rate: float = 0.01
    weight_sd: float = 1.0
    weight_guide: str = "point"

    def __post_init__(self) -> None:
        for name in ("epochs", "patience", "batch_size"):
            whole_number(name, getattr(self, name))
        for name in ("weight_learning_rate", "weight_sd"):
            positive_number(name, getattr(self, name))
        choose("weight_guide", self.weight_guide, ("point", "normal"))
        share = self.validation
        if not is_number(share) or not 0 <= share < 1:
            raise ModelError(f"validation must be a share, at least 0 and below 1, not {share!r}.")

    @classmethod
    def split(
        cls, method: str, options: Mapping[str, Any]
    ) -> tuple[TrainingOptions, dict[str, Any]]:
        """Separate training's options from the method's, and check all before any time is spent."""
        names = [item.name for item in fields(cls)]
        rest = {name: value for name, value in options.items() if name not in names}
        for name in rest:
            if near := get_close_matches(name, names, n=1, cutoff=0.85):
                raise ModelError(f"Training has no option {name!r}. Did you mean {near[0]!r}?")
        find_method(method, rest)
        if options.get("weight_guide") == "normal" and method != "svi":
            raise ModelError(f"weight_guide='normal' is for method='svi', and not for {method}.")
        return cls(**{name: options[name] for name in names if name in options}), rest

"""Offer the log-likelihood as a module, for users' own models and loops."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from torchrem.core.derivatives import differentiable
from torchrem.data.events import EventData
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions, Plan
from torchrem.design.rows import gather, log_likelihood_of
from torchrem.errors import ModelError
from torchrem.statistics.base import has_weights
from torchrem.statistics.network import IntensityNetwork


class LogLikelihood(nn.Module):
    """Compute the log-likelihood of bound data. The parameters are the learned terms' weights.

    It starts on the CPU, in float64, and moves as any module does.

    Attributes:
        network: the intensity network of the model's formula.
        rate: that of the senders, in the actor-oriented model, and otherwise None.
        ending: that of the endings, if the events have durations, and otherwise None.
        terms: the labels of β's columns.
    """

    def __init__(
        self,
        networks: Sequence[IntensityNetwork],
        data: EventData,
        options: DesignOptions,
        other_form: tuple[int, Tensor] | None = None,
    ) -> None:
        """Compress the data. `other_form` is another width of β, and our columns' places in it."""
        super().__init__()
        self._other_form = other_form
        by_formula = {network.factor.formula: network for network in networks}
        self.rate, self.network = by_formula.get("rate"), by_formula["formula"]
        self.ending = by_formula.get("ending")
        self.terms = [term for network in networks for term in network.terms]
        self._rows = self._exact_rows = [gather(Plan(one, data, options)) for one in networks]
        # Weights can change at any time, so only a model without any has its columns worked out.
        fixed = not has_weights(self)
        self._design = self._exact_design = Design.of(networks, self._rows) if fixed else None
        self._like = torch.zeros(0, dtype=torch.float64, device="cpu")

    def forward(self, beta: Tensor) -> Tensor:
        """Return each sequence's log-likelihood: (..., sequences, terms) -> (..., sequences)."""
        if not isinstance(beta, Tensor):
            beta = torch.from_numpy(np.array(beta, dtype=np.float64))
        shape = (self._rows[0].sequences, len(self.terms))
        if self._other_form and beta.shape[-2:] == (shape[0], self._other_form[0]) != shape:
            beta = beta.gather(-1, self._other_form[1].to(beta.device).expand(*beta.shape[:-1], -1))
        if beta.shape[-2:] != shape:
            raise ModelError(
                f"beta must have the shape (..., {shape[0]}, {shape[1]}), for the sequences and "
                f"the terms {', '.join(self.terms)}; it has {tuple(beta.shape)}."
            )
        beta = beta.to(self._like.device, torch.float64)
        if self._design is None:
            value = self._on_rows(beta.reshape(-1, *shape)).reshape(beta.shape[:-1])
        else:
            value = differentiable(self._value_and_gradient, self._curved, beta)
        return value.to(self._like.dtype)

    def _on_rows(self, beta: Tensor) -> Tensor:
        """Use plain autograd, which also serves for rates beyond the range of `exp`."""
        networks = [one for one in (self.rate, self.network, self.ending) if one is not None]
        return log_likelihood_of(networks, self._rows, beta)

    def _value_and_gradient(self, beta: Tensor) -> tuple[Tensor, Tensor]:
        assert self._design is not None
        value, gradient = self._design.value_and_gradient(beta)
        if not bool(value.isfinite().all()):
            gradient, value = torch.func.grad(self._total, has_aux=True)(beta)
        return value, gradient

    def _curved(self, beta: Tensor, direction: Tensor) -> Tensor:
        assert self._design is not None
        product = self._design.curved(beta, direction)
        if bool(product.isfinite().all()):
            return product
        gradient = torch.func.grad(self._total, has_aux=True)
        return torch.func.vjp(gradient, beta, has_aux=True)[1](direction)[0]

    def _total(self, beta: Tensor) -> tuple[Tensor, Tensor]:
        value = self._on_rows(beta)
        return value.sum(), value

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move the data along with `to`. Moves start from float64, so none loses digits."""
        like = fn(self._like)
        if (like.device, like.dtype) != (self._like.device, self._like.dtype):
            self._rows = [rows.to(like.device, like.dtype) for rows in self._exact_rows]
            self._design = self._exact_design and self._exact_design.to(like.device, like.dtype)
        self._like = like
        return super()._apply(fn, recurse)

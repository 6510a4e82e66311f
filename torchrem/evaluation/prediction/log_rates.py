"""Log rates of any pairs at any times, and of all a sender's receivers, a part at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchrem.data.events import EventData
from torchrem.data.queries import Queries
from torchrem.design.blocks.block import by_kind
from torchrem.design.blocks.choices import choice_counts, choices_of
from torchrem.errors import ModelError
from torchrem.statistics.history import History
from torchrem.statistics.network import IntensityNetwork, of_next_event
from torchrem.tensors import batches, factorize, on_host

NUMBERS_AT_ONCE = 1 << 21  # features and draws, times rows


def rows_at_once(network: IntensityNetwork, draws: int = 1) -> int:
    width = sum(sum(family.widths) for family in network.families)
    return max(1, NUMBERS_AT_ONCE // (width + len(network.terms) + draws))


def log_rates(
    network: IntensityNetwork,
    history: History,
    beta: Tensor,
    step: Tensor,
    sender: Tensor,
    receiver: Tensor,
    kind: Tensor | None,
) -> Tensor:
    """Under beta (draws, sequences, terms) -> (rows, draws)."""
    eta = beta.new_empty(len(step), len(beta))
    for start in range(0, len(step), size := rows_at_once(network, len(beta))):
        at = slice(start, start + size)
        query = step[at], sender[at], receiver[at], None if kind is None else kind[at]
        columns, offset = by_kind(network.columns_and_offset, history, *query)
        if beta.shape[1] == 1:
            eta[at] = columns @ beta[:, 0].T + offset[:, None]
        else:
            own = beta[:, history.steps.sequence[step[at]]]
            eta[at] = torch.einsum("rp,drp->rd", columns, own) + offset[:, None]
    return eta


def of_receivers(
    network: IntensityNetwork, history: History, beta: Tensor, step: Tensor, sender: Tensor
) -> Iterator[tuple[slice, Tensor, Tensor, Tensor | None, Tensor]]:
    """For some of the senders at a time: their places; (which, receiver, kind); the log rates."""
    for start, stop in batches(choice_counts(history)[sender], rows_at_once(network, len(beta))):
        own = slice(start, stop)
        which, receiver, kind = choices_of(history, step[own], sender[own])
        query = step[own][which], sender[own][which], receiver, kind
        yield own, which, receiver, kind, log_rates(network, history, beta, *query)


def log_totals(eta: Tensor, which: Tensor, groups: int) -> Tensor:
    """log Σ exp within each group: (rows, draws) -> (groups, draws)."""
    top = eta.new_full((groups, eta.shape[1]), -1e300)
    top.scatter_reduce_(0, which[:, None].expand_as(eta), eta, "amax")
    return top + torch.zeros_like(top).index_add_(0, which, (eta - top[which]).exp()).log()


class PairScorer:
    """Keeps the histories of one data set, with their indices, from one query to the next."""

    def __init__(self, networks: Sequence[IntensityNetwork], data: EventData) -> None:
        self.networks, self.data = of_next_event(networks), data
        self.until = np.full(len(data), -np.inf)
        self.histories: list[History] = []

    def _reach(self, queries: Queries) -> None:
        """Have the change points up to the latest time asked about, as a period's never end."""
        latest = np.array([one.end for one in self.data], dtype=np.float64)
        np.maximum.at(latest, queries.sequence, queries.time)
        if (latest > self.until).any():
            self.until = 2 * latest - [one.start for one in self.data]
            self.histories = [
                one.viewing(
                    History.of(
                        self.data,
                        one.windows,
                        one.change_times(self.data, self.until.tolist()),
                        True,
                    )
                )
                for one in self.networks
            ]

    def __call__(self, queries: Queries, beta: Tensor) -> np.ndarray:
        """(rows,) under beta (sequences, terms). The actor-oriented model's has both its parts."""
        with on_host(), torch.no_grad():
            self._reach(queries)
            moments, inverse = np.unique(queries.sequence + 1j * queries.time, return_inverse=True)
            when = (
                torch.from_numpy(moments.real.astype(np.int64)),
                torch.from_numpy(moments.imag.copy()),
            )
            step, first = torch.from_numpy(inverse), self.histories[0].roster.first_actor
            sender, receiver = (first[when[0][step]] + torch.from_numpy(x) for x in queries[3:5])
            kind = torch.from_numpy(queries.kind) if self.data.kinds > 1 else None
            total, start = beta.new_zeros(len(step)), 0
            for network, whole in zip(self.networks, self.histories, strict=True):
                own = beta[None, :, start : (start := start + len(network.terms))]
                history = whole.at(*when)
                ends = (sender, sender, None) if history.senders_only else (sender, receiver, kind)
                total += log_rates(network, history, own, step, *ends)[:, 0]
            if len(self.networks) > 1:  # the sender's rate is shared out among their receivers
                number, example = factorize(step * history.roster.n_actors + sender)
                parts = of_receivers(network, history, own, step[example], sender[example])
                sums = [
                    log_totals(eta, which, at.stop - at.start) for at, which, _, _, eta in parts
                ]
                total -= torch.cat([beta.new_zeros(0, 1), *sums])[number, 0]
            if bool(total.isnan().any()):
                raise ModelError(
                    f"A term has no value for row {int(total.isnan().nonzero()[0]) + 1}."
                )
            return total.numpy()

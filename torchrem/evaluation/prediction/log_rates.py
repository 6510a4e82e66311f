"""Compute the log rates of the next event, for any pairs at any times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrem.core.batch import Candidates
from torchrem.data.events import EventData
from torchrem.data.queries import Queries
from torchrem.errors import ModelError
from torchrem.history.history import History
from torchrem.statistics.network import IntensityNetwork, of_next_event, split_effects
from torchrem.tensors import batches, factorize, log_sum_by, on_host

NUMBERS_AT_ONCE = 1 << 21  # features and draws, times rows


@dataclass(frozen=True)
class NextEvent:
    """Join the factors of the next event: one, or one for the sender and one for the receiver.

    With two, a pair's rate is the sender's rate times the receiver's probability. Each network has
    its own history, and so its own steps.
    """

    networks: Sequence[IntensityNetwork]
    histories: Sequence[History]

    def forecasting(self) -> "NextEvent":
        """Return the same for an event that has yet to happen, and so has no marks of its own."""
        for history in self.histories:
            history.forecasting = True
        return self

    def rows_at_once(self, draws: int = 1) -> int:
        """Return how many candidates can be evaluated together in little memory."""
        families = [family for network in self.networks for family in network.families]
        width = sum(sum(family.widths) + len(family.columns) for family in families)
        return max(1, NUMBERS_AT_ONCE // (width + draws))

    def parts(self, sender: Tensor, draws: int = 1) -> list[slice]:
        """Cut a list of senders into parts that are small enough for `of_senders`."""
        history = self.histories[-1]
        sizes = history.roster.receiver_counts()[sender] * history.data.kinds
        return [slice(*bounds) for bounds in batches(sizes, self.rows_at_once(draws))]

    def of_senders(
        self, beta: Sequence[Tensor], steps: Sequence[Tensor], sender: Tensor, owner: Tensor
    ) -> tuple[Tensor, Candidates, Tensor, Tensor]:
        """List each sender's candidates at risk, with their log rates under `owner`'s effects.

        Returns each candidate's place among the senders, the candidates, their log rates (rows,
        draws), and how much the first factor has added to the last one's, (senders, draws).
        """
        network, history = self.networks[-1], self.histories[-1]
        which, candidates = network.factor.risk_set.members(history, steps[-1], sender)
        log_rate = network.log_rates(history, candidates, beta[-1], owner[which])
        shift = log_rate.new_zeros(len(sender), len(beta[0]))
        if len(self.networks) > 1:
            senders = Candidates(steps[0], sender, sender)
            shift = self.networks[0].log_rates(self.histories[0], senders, beta[0], owner)
            shift = shift - log_sum_by(log_rate, which, len(sender))
        return which, candidates, log_rate + shift[which], shift


class PairScorer:
    """Keep the histories of one data set, with their indices, from one query to the next."""

    def __init__(self, networks: Sequence[IntensityNetwork], data: EventData) -> None:
        self._every, self.networks, self.data = networks, of_next_event(networks), data
        self.until = np.full(len(data), -np.inf)
        self.histories: list[History] = []

    def at(self, sequence: np.ndarray, time: np.ndarray) -> NextEvent:
        """Return the rates with a step for each of these times, in order within a sequence."""
        self._reach(sequence, time)
        when = torch.tensor(sequence), torch.tensor(time)
        return NextEvent(self.networks, [one.at(*when) for one in self.histories]).forecasting()

    def _reach(self, sequence: np.ndarray, time: np.ndarray) -> None:
        """Extend the change points to the latest time asked about, since a period's never end."""
        latest = np.array([one.end for one in self.data], dtype=np.float64)
        np.maximum.at(latest, sequence, time)
        if (latest > self.until).any():
            self.until = 2 * latest - [one.start for one in self.data]
            self.histories = []
            for one in self.networks:
                changes = one.change_times(self.data, self.until.tolist())
                history = History.of(self.data, one.windows, changes, beyond=True)
                self.histories.append(one.viewing(history))

    def __call__(self, queries: Queries, beta: Tensor, given_sender: bool = False) -> np.ndarray:
        """Return each query's log rate under beta (sequences, terms), from all the factors.

        With `given_sender` it is the log of the pair's share in its sender's total rate.
        """
        with on_host(), torch.no_grad():
            moments, inverse = np.unique(queries.sequence + 1j * queries.time, return_inverse=True)
            owner = torch.tensor(moments.real).long()
            rates = self.at(owner.numpy(), moments.imag)
            step, first = torch.from_numpy(inverse), self.histories[0].roster.first_actor
            sender, receiver = (first[owner[step]] + torch.from_numpy(x) for x in queries[3:5])
            kind = torch.from_numpy(queries.kind) if self.data.kinds > 1 else None
            network, effects = self.networks[-1], split_effects(self._every, beta[None])
            effects = effects[: len(self.networks)]
            asked = Candidates(step, sender, receiver, kind)
            if "receiver" not in network.factor.risk_set.roles:
                asked = Candidates(step, sender, sender)
            parts = torch.arange(len(step)).split(rates.rows_at_once())
            history = rates.histories[-1]
            total = torch.cat([network.log_rates(history, asked.at(x), effects[-1]) for x in parts])
            if given_sender or len(self.networks) > 1:
                number, example = factorize(step * first[-1] + sender)
                step, sender, shifts = step[example], sender[example], []
                for x in rates.parts(sender):
                    steps = [step[x]] * len(self.networks)
                    which, _, each, shift = rates.of_senders(
                        effects, steps, sender[x], owner[step[x]]
                    )
                    shifts.append(
                        shift - log_sum_by(each, which, len(shift)) if given_sender else shift
                    )
                total += torch.cat([beta.new_zeros(0, 1), *shifts])[number]
            if len(missing := total.isnan().nonzero()):
                raise ModelError(f"A term has no value for row {int(missing[0, 0]) + 1}.")
            return total[:, 0].numpy()


def require_receivers(networks: Sequence[IntensityNetwork], data: EventData, option: str) -> None:
    """Refuse an option that asks about one sender's receivers, where there are none."""
    if not data.directed or "receiver" not in networks[-1].factor.risk_set.roles:
        raise ModelError(f"{option}= needs directed events, and a likelihood that has receivers.")

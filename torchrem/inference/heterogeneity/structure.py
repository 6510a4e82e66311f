"""Work out which effects each cell has, and sort the kinds of effect into two stages.

The first stage has the effects that all sequences share, and the second each sequence's own. Each
is whitened by itself, on its own cells: those of the first are the pairs of labels.

A stage's curvature is sparse only with some *auxiliary* variables, which the model does not have.
One takes up the level of each risk set, where that cancels from the likelihood. In the first stage,
others stand for the mean of each actor's own effects over the sequences.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torchrem.design.cells import Cells
from torchrem.inference.heterogeneity.matrices import Matrix
from torchrem.statistics.fixed.lookups import BITS, Lookup


class Kind(NamedTuple):
    """Describe one kind of effect, or of auxiliary variable.

    Attributes:
        number: the place of its σ, or -1 for levels of risk sets, which have no prior.
        members: (the stage's cells, effects) how often each effect counts in each cell.
        copies: (effects,) of how many effects an auxiliary variable is the mean. Otherwise None.
    """

    number: int
    members: Matrix
    copies: np.ndarray | None = None


class StageLayout(NamedTuple):
    """Hold a stage's kinds.

    Attributes:
        cells: (all cells, the stage's cells) which each belongs to, or None if they are the same.
        of_pairs: in the order in which they are integrated out, the ordered pairs first.
    """

    cells: Matrix | None
    of_pairs: list[Kind]
    of_actors: list[Kind]
    auxiliary: list[Kind]


class Structure:
    """Lay out the effects of some networks' cells, end to end in the order of their lookups.

    Attributes:
        lookups: those that are fitted. With `own_only`, the shared ones are left out.
        members: (cells, effects) for each of them.
        risk_sets: (cells, risk sets) which cells compete, where the level of their rates cancels.
        stages: those that have any effects, the own first.
    """

    def __init__(self, cells: Sequence[Cells | None], own_only: bool = False) -> None:
        self._listed = [one for one in cells if one]
        self._first = np.cumsum([0] + [len(one.events) for one in self._listed])
        self._codes = np.concatenate([one.codes.numpy() for one in self._listed])
        self.lookups: list[Lookup] = []
        self.members: list[Matrix] = []
        self._network: list[int] = []
        for network, one in enumerate(self._listed):
            for lookup in (x for x in one.lookups if not (own_only and x.shared)):
                self.lookups.append(lookup)
                self._network.append(network)
                places = lookup.places(one.codes).numpy()
                self.members.append(self._indicators(network, places, len(lookup.keys)))
        self.sizes = [len(lookup.keys) for lookup in self.lookups]
        kinds = sorted({lookup.shared for lookup in self.lookups})
        levels = (x.members for k in range(len(self._listed)) for x in self._auxiliary(k, False))
        self.risk_sets = sparse.hstack([Matrix((len(self._codes), 0)), *levels], "csr")
        self.stages = [self._stage(shared) for shared in kinds]

    def _indicators(self, network: int, places: np.ndarray, size: int | None = None) -> Matrix:
        """Count the `places` (a network's cells, any) in a matrix (all cells, size). -1 is none."""
        row, which = np.nonzero(places >= 0)
        entries = np.ones(len(row)), (self._first[network] + row, places[row, which])
        width = places.max(initial=-1) + 1 if size is None else size
        return Matrix(entries, shape=(len(self._codes), width))

    def _stage(self, shared: bool) -> StageLayout:
        numbers = [k for k, one in enumerate(self.lookups) if one.shared == shared]
        kinds = [Kind(k, self.members[k]) for k in numbers]
        networks = sorted({self._network[k] for k in numbers})
        auxiliary = [kind for network in networks for kind in self._auxiliary(network, shared)]
        cells = None
        if shared:
            network = np.repeat(np.arange(len(self._listed)), np.diff(self._first))
            key = network << 2 * BITS | self._codes[:, 1] << BITS | self._codes[:, 2]
            _, example, place = np.unique(key, return_index=True, return_inverse=True)
            cells = Matrix((np.ones(len(key)), (np.arange(len(key)), place)))
            kinds, auxiliary = (
                [kind._replace(members=kind.members[example]) for kind in some]
                for some in (kinds, auxiliary)
            )
        kinds.sort(key=lambda kind: self.lookups[kind.number].kind == "symmetric")
        of_pairs = [kind for kind in kinds if self.lookups[kind.number].of_pairs]
        of_actors = [kind for kind in kinds if not self.lookups[kind.number].of_pairs]
        return StageLayout(cells, of_pairs, of_actors, auxiliary)

    def _auxiliary(self, network: int, shared: bool) -> list[Kind]:
        factor, (sequence, sender, receiver) = self._listed[network].factor, self._own(network).T
        found = []
        if not factor.timed and len(sequence):
            if factor.risk_set.given:
                risk_set = sender if shared else sequence << BITS | sender
            else:
                risk_set = _linked(sequence, sender) if shared else sequence
            places = np.unique(risk_set, return_inverse=True)[1][:, None]
            members = self._indicators(network, places)
            found.append(Kind(-1, members, np.ones(members.shape[1])))
        for number, lookup in enumerate(self.lookups):
            if not shared or self._network[number] != network or lookup.shared or lookup.of_pairs:
                continue
            labels, copies = torch.unique(lookup.keys % (1 << BITS), return_counts=True)
            codes = np.stack([sender if role == "sender" else receiver for role in lookup.roles], 1)
            places = np.where(np.isin(codes, labels), np.searchsorted(labels.numpy(), codes), -1)
            found.append(
                Kind(number, self._indicators(network, places, len(labels)), copies.numpy())
            )
        return found

    def _own(self, network: int) -> np.ndarray:
        return self._codes[self._first[network] : self._first[network + 1]]


def _linked(sequence: np.ndarray, actor: np.ndarray) -> np.ndarray:
    """Give cells the same number if their sequences are linked by actors that they share."""
    size = sequence.max() + actor.max() + 2
    graph = Matrix((np.ones(len(actor)), (sequence, sequence.max() + 1 + actor)), (size, size))
    return connected_components(graph, directed=False)[1][sequence]

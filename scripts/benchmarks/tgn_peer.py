"""PyTorch Geometric's TGN (Rossi et al. 2020) under DyGLib's protocol. It needs torch_geometric.

The sizes and the step are those of that library's documented example. Neither set has features of
its events here, so every message is 0. TGN takes in a batch's events after it has scored them.
"""

import time
from copy import deepcopy

import dyglib
import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch_geometric.nn import TGNMemory, TransformerConv
from torch_geometric.nn.models.tgn import IdentityMessage, LastAggregator, LastNeighborLoader

SIZE, NEIGHBOURS, STEP = 100, 10, 1e-4
MOST_EPOCHS, PATIENCE = 50, 5


class Tgn(nn.Module):
    def __init__(self, actors: int) -> None:
        super().__init__()
        message = IdentityMessage(1, SIZE, SIZE)
        self.memory = TGNMemory(actors, 1, SIZE, SIZE, message, LastAggregator())
        self.attention = TransformerConv(SIZE, SIZE // 2, heads=2, dropout=0.1, edge_dim=SIZE)
        self.sender, self.receiver = nn.Linear(SIZE, SIZE), nn.Linear(SIZE, SIZE)
        self.output = nn.Linear(SIZE, 1)
        self.neighbours = LastNeighborLoader(actors, NEIGHBOURS)
        self.times = torch.zeros(0, dtype=torch.int64)

    def forget(self) -> None:
        self.memory.reset_state()
        self.neighbours.reset_state()
        self.times = self.times[:0]

    def take_in(self, when: Tensor, sender: Tensor, receiver: Tensor) -> None:
        self.memory.update_state(sender, receiver, when, torch.zeros(len(when), 1))
        self.neighbours.insert(sender, receiver)
        self.times = torch.cat([self.times, when])

    def embed(self, actors: Tensor) -> Tensor:
        near, edges, event = self.neighbours(actors.unique())
        state, updated = self.memory(near)
        age = self.memory.time_enc((updated[edges[0]] - self.times[event]).float())
        return self.attention(state, edges, age)[torch.searchsorted(near, actors)]

    def forward(self, sender: Tensor, receiver: Tensor) -> Tensor:
        return self.output((self.sender(sender) + self.receiver(receiver)).relu())[..., 0]


def batches(part: pd.DataFrame) -> tuple[Tensor, ...]:
    """Each is (time, sender and receiver; events)."""
    columns = part[["time", "sender", "receiver"]].to_numpy(dtype=np.int64)
    return torch.tensor(columns).T.split(dyglib.BATCH, 1)


def train_epoch(model: Tgn, optimiser: torch.optim.Optimizer, training: pd.DataFrame) -> None:
    model.train()
    model.forget()
    receivers = torch.tensor(training["receiver"].unique())
    for when, sender, receiver in batches(training):
        other = receivers[torch.randint(len(receivers), sender.shape)]
        own, true, false = model.embed(torch.stack([sender, receiver, other]))
        loss = nn.functional.softplus(torch.stack([-model(own, true), model(own, false)]))
        model.take_in(when, sender, receiver)
        optimiser.zero_grad()
        loss.mean(1).sum().backward()
        optimiser.step()
        model.memory.detach()


@torch.no_grad()
def evaluate(
    model: Tgn, part: pd.DataFrame, negatives: dict[str, pd.DataFrame], rivals: Tensor | None = None
) -> dict[str, float]:
    """Average precisions, and the reciprocal rank among any `rivals`. The model takes `part` in."""
    model.eval()
    scores, ranks = [], []
    for every in zip(*map(batches, [part, *negatives.values()]), strict=True):
        _, sender, receiver = torch.stack(every, 1)
        own, other = model.embed(torch.stack([sender, receiver]))
        scores.append(model(own, other))
        if rivals is not None:
            rates = model(own[0, :, None], model.embed(rivals))
            true = rates[rivals == receiver[0, :, None]][:, None]
            rates[rivals == sender[0, :, None]] = -torch.inf
            ranks.append((rates > true).sum(1) + ((rates == true).sum(1) + 1) / 2)
        model.take_in(*every[0])
    positive, *others = torch.cat(scores, 1).numpy()
    found = {k: dyglib.batch_precision(positive, x) for k, x in zip(negatives, others, strict=True)}
    return found | ({"reciprocal_rank": float((1 / torch.cat(ranks)).mean())} if ranks else {})


def protocol(name: str, seed: int) -> dict[str, float]:
    """Train until the precision against random negatives stops rising on the validation part."""
    events, training, validation, test = dyglib.split(dyglib.read(name))
    checks = {"random": dyglib.random_negatives(events, validation, seed)}
    torch.manual_seed(seed)
    began, ends = time.process_time(), events[["sender", "receiver"]]
    model = Tgn(int(ends.max().max()) + 1)
    optimiser = torch.optim.Adam(model.parameters(), STEP)
    curve, best = [], model
    while len(curve) < MOST_EPOCHS and (not curve or len(curve) - np.argmax(curve) <= PATIENCE):
        train_epoch(model, optimiser, training)
        curve.append(evaluate(model, validation, checks)["random"])
        if curve[-1] == max(curve):
            model.memory.detach()
            best = deepcopy(model)
    seconds = time.process_time() - began
    two_mode = not set(ends["sender"]) & set(ends["receiver"])
    rivals = torch.tensor(np.unique(ends["receiver"] if two_mode else ends))
    found = evaluate(best, test, dyglib.negatives(events, test, seed), rivals)
    return found | {"cpu_seconds": seconds, "epochs": len(curve)}

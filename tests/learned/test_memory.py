"""States against a plain loop over the events, with gradients, and a truth that needs them."""

from itertools import groupby
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchrem
from tests.marks.marked import read, table
from torchrem.errors import ModelError
from torchrem.simulation import past
from torchrem.testing import check_statistic


class Talk(torchrem.Memory):
    def __init__(self, size=3):
        super().__init__(size=size)
        self.cell, self.out = nn.GRUCell(3 + size + 3, size), nn.Bilinear(size, size, 1)

    def update(self, own, other, event):
        facts = torch.stack([event.sent, event.elapsed, event.marks["size"]], 1)
        return self.cell(torch.cat([event.marks["vector"], other, facts], -1), own)

    def forward(self, sender, receiver):
        return 5 * self.out(sender, receiver)


def plain_log_probs(talk, frame, beta):
    """Each event's log probability under `choice`. beta has a number for each sequence."""
    found = []
    for effect, (_, events) in zip(beta, frame.groupby("sequence"), strict=True):
        state = {f"a{k}": torch.zeros(1, talk.size).double() for k in range(4)}
        latest = {}
        for time, tied in groupby(events.itertuples(), lambda event: event.time):
            new = {}
            for event in tied:
                others = [j for j in state if j != event.sender]
                rates = torch.cat([effect * talk(state[event.sender], state[j])[0] for j in others])
                found.append(rates.log_softmax(0)[others.index(event.receiver)])
                marks = {
                    "vector": torch.tensor(event.vector)[None],
                    "size": rates.new_tensor([event.size]),
                }
                for sent, own, other in (
                    (1, event.sender, event.receiver),
                    (0, event.receiver, event.sender),
                ):
                    sent, elapsed = rates.new_tensor([[sent], [time - latest.get(own, time)]])
                    seen = SimpleNamespace(sent=sent, elapsed=elapsed, marks=marks)
                    new.setdefault(own, []).append(talk.update(state[own], state[other], seen))
            state |= {actor: torch.stack(rows).mean(0) for actor, rows in new.items()}
            latest |= dict.fromkeys(new, time)
    return torch.stack(found)


@pytest.mark.parametrize(("events", "stretches"), [(1000, None), (7, None), (11, 1), (2, 2)])
def test_minibatches_carry_the_states_on(events, stretches):
    frame, talk = table(sequences=3), Talk()
    module = torchrem.Model([talk], "choice").module(data := read(frame))
    wanted, stream = (
        plain_log_probs(talk, frame, module.beta()[:, 0]),
        module.dataset(data, events, stretches),
    )
    for _ in range(2):
        found = torch.full_like(wanted, torch.nan)
        for batch in stream:
            module(batch)  # A closure, as L-BFGS has, may score a minibatch again.
            found[batch.events] = module(batch).log_prob
        torch.testing.assert_close(found, wanted)
    ours, plain = (
        torch.autograd.grad(x.sum(), talk.cell.weight_ih, retain_graph=True)[0]
        for x in (found, wanted)
    )
    assert torch.allclose(ours, plain) == (events == 1000)  # Shorter stretches cut the gradient.
    np.testing.assert_allclose(-module.to_fit().residuals()["deviance"] / 2, wanted.detach())


def test_minibatches_out_of_order_are_refused():
    module = torchrem.Model([Talk()], "choice").module(data := read())
    first, _, third, *_ = module.dataset(data, 10)
    module(first)
    with pytest.raises(ModelError, match="in their order"):
        module(third)


@pytest.mark.parametrize("directed", [True, False])
def test_the_order_of_rows_and_of_actors_does_not_matter(directed):
    frame = table()
    model = torchrem.Model([Talk(), "memory(size=4, marks=[kind, vector])"])
    fit = model.fit(read(frame, directed=directed), "map", epochs=1, validation=0)
    actors = pd.DataFrame({"actor": ["a3", "a1", "a0", "a2"]})
    other = read(
        frame[::-1], directed=directed, actors=actors, levels={"kind": ["tell", "joke", "ask"]}
    )
    assert fit.log_score(other) == pytest.approx(fit.log_score(), abs=1e-12)


@pytest.mark.parametrize("likelihood", ["temporal", "choice", "sender"])
def test_a_memory_predicts_simulates_saves_and_freezes(likelihood, tmp_path, registry, monkeypatch):
    torchrem.register("talk")(Talk)
    formula = "mlp(talk() + inertia(), hidden=4) + memory(size=4, marks=[size])"
    formula = "memory(size=4, actor=sender)" if likelihood == "sender" else formula
    frame = table(ties=False)
    fit = torchrem.Model(formula, likelihood).fit(
        data := read(frame), "svi", epochs=2, validation=0, steps=5, draws=10
    )
    assert not any("gradient" in warning for warning in fit.warnings)
    fit.save(tmp_path / "memory.fit")
    loaded = torchrem.load(tmp_path / "memory.fit")
    assert (loaded.log_score(), loaded.warnings) == (fit.log_score(), fit.warnings)
    np.testing.assert_allclose(
        fit.log_rate(frame[20:21]), fit.log_rate(frame[20:21], data.head(20))
    )
    assert fit.predict(top=100).groupby("sequence")["probability"].sum().round(6).isin([1, 4]).all()
    quick = fit.simulate(25)
    monkeypatch.setattr(past, "MOST_KEYS", 0)
    for one, other in zip(quick, fit.simulate(25), strict=True):
        np.testing.assert_allclose(
            [one.time, one.sender, one.receiver], [other.time, other.sender, other.receiver]
        )
    assert fit.freeze().fit(data, draws=20, warmup=20).draws["beta"].std(1).min() > 0


def test_mistakes_are_explained():
    class Narrow(Talk):
        def update(self, own, other, event):
            return own[:, :1]

    class Idle(Talk):
        def update(self, own, other, event):
            return super().update(own, other, event).detach()

    check_statistic(Talk(), read())
    check_statistic("memory(size=4, marks=[kind, vector])", read())
    with pytest.raises(ModelError, match=r"update\(\) must return"):
        check_statistic(Narrow(), read())
    with pytest.raises(ModelError, match=r"cell.weight_ih.*no gradient"):
        check_statistic(Idle(), read())
    with pytest.raises(ModelError, match="no mark 'size'"):
        check_statistic(Talk())
    with pytest.raises(ModelError, match=r"have a memory.*freeze"):
        torchrem.Model("memory(size=1)").fit(read())
    with pytest.raises(ModelError, match=r"model\.module"):
        torchrem.Model("memory()").bind(read())


def rumours(seed, sequences, events=150, actors=6):
    """A speaker passes on their side of an argument, and then prefers those who are on it.

    One event in five is to all, and puts its sender on the side that its mark gives. What side
    somebody is on depends on a chain of events of any length, so no count of them can tell.
    """
    random, rows, best = np.random.default_rng(seed), [], []
    for k in range(sequences):
        side = np.zeros(actors)
        for _ in range(events):
            i = random.integers(actors)
            if random.random() < 0.3:
                side[i] = random.choice([-1, 1])
                rows.append((f"{seed}-{k}", f"a{i}", "all", "claim", side[i]))
                continue
            chance = np.exp(1.2 * side[i] * side) * (np.arange(actors) != i)
            j = random.choice(actors, p=chance / chance.sum())
            best.append(np.log(chance[j] / chance.sum()))
            side[j] = side[i] or side[j]
            rows.append((f"{seed}-{k}", f"a{i}", f"a{j}", "talk", 0))
    frame = pd.DataFrame(rows, columns=["sequence", "sender", "receiver", "type", "side"])
    cast = pd.DataFrame(
        {"actor": [*(f"a{k}" for k in range(actors)), "all"], "receives": [1] * actors + [0]}
    )
    options = {"actors": cast, "broadcast": "all", "scored": "talk", "marks": ["side"]}
    return torchrem.read_events(frame, **options), np.mean(best)


@pytest.mark.slow
def test_a_memory_learns_what_no_count_can(seed=0):
    (train, _), (test, best) = rumours(seed, 80), rumours(seed + 100, 30)
    counts = "pshifts() + recency(send) + recency(receive) + fadings() + otp(half_life=10)"
    counts = f"mlp({counts} + previous(side, of=sender) + previous(side, of=receiver))"
    scores = [
        torchrem.Model(formula, "choice", "complete")
        .fit(train, "map", seed=seed, epochs=30)
        .log_score(test)
        for formula in (counts, "memory(size=8, marks=[side])")
    ]
    assert scores[0] + 0.7 * (best - scores[0]) < scores[1] < best + 0.01
    assert scores[0] < best - 0.15

"""`check_statistic` passes our terms, and names each kind of mistake."""

import pytest
import torch

import torchrem
from torchrem.testing import check_statistic


@pytest.mark.parametrize(
    "term",
    [
        "rank_curve(send) + rank_curve(receive, ranks=3)",
        "decay(inertia()) + decay(reciprocity(scale=share))",
        "embedding(race, female) + latent()",
        "mlp(recency(send) + sender(race) + inertia() + latent(), hidden=4, layers=2, columns=2)",
        "recurrent(length=6, hidden=3) + recurrent(sender, hidden=2)",
        "ago(dyad) + ago(reverse, lag=2) + ago(receiver_sent)",
        "inertia(window=1) + pshift(AB-XY) + context()",
    ],
)
def test_our_own_terms_pass(term, rooms):
    check_statistic(term, rooms.select(rooms.labels[0]))


def made(features, forward=None, weights=(), **attributes):
    class Mine(torchrem.Statistic):
        def __init__(self):
            super().__init__()
            for name in weights:
                setattr(self, name, torch.nn.Parameter(torch.ones(())))

    Mine.features = features
    if forward:
        Mine.forward = forward
    for name, value in attributes.items():
        setattr(Mine, name, value)
    return Mine()


def count(self, history, step, sender, receiver):
    return history.count(step, sender, receiver)


def next_sender(self, history, step, sender, receiver):
    senders = torch.cat([history.events.sender, sender.new_zeros(1)])
    return senders[history.steps.seen[step]] == sender


def all_sent(self, history, step, sender, receiver):
    return torch.bincount(history.events.sender, minlength=history.roster.n_actors)[sender]


MISTAKES = {
    "must return a tensor": made(lambda self, h, t, i, j: h.count(t, i, j)[None, None]),
    r"forward\(\) must return": made(count, lambda self, x: x.sum()),
    "NaN or infinite, as for": made(lambda self, h, t, i, j: h.age(t, h.last(t, i, j))),
    r"forward\(\) depends on the other rows": made(count, lambda self, x: x - x.mean()),
    r"features\(\) depends on the other rows": made(lambda self, h, t, i, j: torch.rand(len(t))),
    "uses the future: changing": made(next_sender),
    "uses the future": made(all_sent),
    "the future": made(lambda self, h, t, i, j: h.steps.next_time[t] - h.now(t)),
    "changes='BA' misses": made(count, changes="BA"),
    "changes='' misses": made(count, changes=""),
    "roles=.* leaves out": made(count, roles=("sender",)),
    "'b' get no gradient": made(count, lambda self, x: x * self.a, weights="ab"),
    "'a' get no gradient": made(count, lambda self, x: x * self.a.detach(), weights="a"),
    "gradient of 'a' is NaN": made(count, lambda self, x: (x * self.a).sqrt(), weights="a"),
    "uses weights": made(lambda self, h, t, i, j: h.count(t, i, j) * self.a, weights="a"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message, groups):
    with pytest.raises(torchrem.TorchremError, match=message):
        check_statistic(MISTAKES[message], groups)


def test_the_statistic_and_the_random_stream_are_left_alone(groups):
    statistic = made(count, lambda self, x: x * self.a, weights="a", changes="AB")
    stream = torch.get_rng_state()
    check_statistic(statistic, groups)
    assert statistic.a.item() == 1
    assert torch.equal(stream, torch.get_rng_state())

"""The learned terms' definitions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchrem
from torchrem.design.blocks.candidates import CandidateTable
from torchrem.errors import ModelError
from torchrem.likelihoods import ORDINAL
from torchrem.specification import Terms, seeded
from torchrem.tensors import ranges


def network(formula, data):
    """With every weight away from its start, where some are zero."""
    with seeded(0), torch.no_grad():
        built = Terms.of(formula).network(ORDINAL, data, copy="all")
        for weight in built.parameters():
            weight.add_(0.3 * torch.randn_like(weight))
    return built


def everywhere(built, data):
    """The columns of all pairs at all steps, and how many events each row has seen."""
    history = built.history(data)
    pairs, sequence = CandidateTable(history), history.steps.sequence
    step, pair = ranges(pairs.first[sequence], pairs.first[sequence + 1])
    with torch.no_grad():
        columns = built(history, step, pairs.sender[pair], pairs.receiver[pair])
    return columns, (history.steps.seen - history.first_event[sequence])[step]


def events(text, **options):
    rows = [(float(row[2:]), row[0], row[1]) for row in text.split()]
    return torchrem.read_events(
        pd.DataFrame(rows, columns=["time", "sender", "receiver"]), **options
    )


def at_end(built, data, pairs):
    history, actors = built.history(data), data.sequences[0].actors
    sender, receiver = (torch.tensor([actors.index(p[side]) for p in pairs]) for side in (0, 1))
    return built(
        history, torch.full_like(sender, len(history.steps) - 1), sender, receiver
    ).detach()


@pytest.mark.parametrize(
    "term",
    [
        "recurrent(length=9)",
        "recurrent(receiver)",
        "mlp(ago(sender_sent) + ago(reverse) + inertia() + recurrent())",
        "rank_curve(send)",
        "decay(degree(dyad))",
    ],
)
def test_changing_a_later_event_changes_no_earlier_rate(term, groups):
    built = network(term, groups)
    before, seen = everywhere(built, groups)
    for changed in (1, 30):
        sequences = []
        for one in groups:
            here, later = np.arange(len(one)) == changed, np.arange(len(one)) >= changed
            sender, receiver = (one.sender + 3 * here) % 10, (one.receiver + 3 * here) % 10
            moved = {"time": one.time + later, "end": one.end + 1}
            sequences.append(replace(one, sender=sender, receiver=receiver, **moved))
        after, _ = everywhere(built, replace(groups, sequences=tuple(sequences)))
        torch.testing.assert_close(
            after[seen <= changed], before[seen <= changed], rtol=0, atol=1e-12
        )
        assert (after - before)[seen == changed + 1].abs().max() > 1e-3


def test_ago_counts_time_stamps_in_doubling_bins():
    data = events("ab1 cd2 ab3 ba4 ca5 da5 cb6 cb7")
    built = network("ago(dyad) + ago(dyad, lag=2) + ago(reverse) + ago(sender_received)", data)
    assert (8 * at_end(built, data, ["ab", "cb", "da", "bd"])).tolist() == [
        [5, 5, 6, 6],
        [8, 7, 0, 0],
        [6, 0, 0, 5],
        [0, 0, 0, 8],
    ]
    assert at_end(built, data, ["cb"]).tolist() == [[1, 7 / 8, 0, 0]]


def test_a_rank_curve_looks_up_its_weights():
    data = events("ab1 ac2 ad3 ae4 fa5")
    built = network("rank_curve(send, ranks=3)", data)
    first, second, rest = built.statistics[0].layers["curve"]().tolist()
    found = at_end(built, data, ["ae", "ad", "ac", "ab", "af"])
    assert found[:, 0].tolist() == [first, second, rest, rest, 0]


@pytest.mark.parametrize("position", [-30, -1.0, 0.0, 0.4, 30])
@pytest.mark.parametrize("term", ["inertia(", "outdegree(sender,"])
def test_decay_equals_the_term_at_its_half_life(term, position, groups):
    data = groups.select(groups.labels[0])
    built = network(f"decay({term.rstrip(',')}), shortest=0.0005, longest=5)", data)
    built.statistics[0].layers["position"].weight.data.fill_(position)
    exact = network(f"{term}half_life={built.statistics[0].half_life!r})", data)
    counts, _ = everywhere(network(f"{term.rstrip(',')})", data), data)
    error = everywhere(built, data)[0] - everywhere(exact, data)[0]
    assert (error.abs() <= 1e-3 * counts).all()


def test_the_recurrent_encoder_reads_an_actors_events_in_order():
    data = events("ab1 ca2 ac3 a*4 bc5", broadcast="*")
    built = network("recurrent(sender, length=5, hidden=3)", data)
    layers = built.statistics[0].layers
    # Received, sent to one, sent to all, same partner, age, and whether it was the last event.
    read = [
        [0, 1, 0, 0, 5 / 8, 0],
        [1, 0, 0, 0, 6 / 8, 0],
        [0, 1, 0, 1, 6 / 8, 0],
        [0, 0, 1, 0, 7 / 8, 0],
    ]
    state = empty = torch.zeros(1, 3, dtype=torch.float64)
    for event in read:
        state = layers["cell"](torch.tensor([event], dtype=torch.float64), state)
    full, none = (layers["output"](layers["sides"][0](h).relu()) for h in (state, empty))
    assert abs((full - none).item()) > 1e-4
    torch.testing.assert_close(at_end(built, data, ["ab"]), (full - none).detach())


@pytest.mark.parametrize("term", ["latent()", "embedding(age)", "recurrent()"])
def test_undirected_terms_are_symmetric(term):
    actors = pd.DataFrame({"actor": list("abc"), "age": [20, 30, 50]})
    data = events("ab1 bc2 ab3", actors=actors, directed=False)
    forth, back = at_end(network(term, data), data, ["ac", "ca"])
    assert forth.abs() > 1e-6
    torch.testing.assert_close(forth, back)


def test_new_data_are_matched_by_label():
    def data(names, teams):
        actors = pd.DataFrame({"actor": list(names), "team": list(teams)})
        return events("bc1 cb2", actors=actors)

    old, new = data("bcd", "xyz"), data("acb", "wyx")
    built = Terms.of("latent() + embedding(team)").network(ORDINAL, old, copy="all")
    assert torch.equal(at_end(built, new, ["bc", "cb"]), at_end(built, old, ["bc", "cb"]))
    stranger = at_end(built, new, ["ab"])[0]
    assert stranger[0] == 0 and stranger[1].isfinite()


def test_log_likelihood_keeps_and_differentiates_the_weights(groups):
    (statistic,) = Terms.of("mlp(inertia(), hidden=3)").statistics
    model, beta = torchrem.Model([statistic], "ordinal"), torch.ones(3, 1)
    model.log_likelihood(groups, beta).sum().backward()
    weight = statistic.layers["output"].weight
    assert weight.grad.abs().sum() > 0
    model.log_likelihood(groups.head(20), beta)
    assert statistic.layers["output"].weight is weight


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("mlp(3)", "takes terms"),
        ("mlp(inertia(), hidden=100000)", "beyond the limit"),
        ("mlp(inertia(), layers=0)", "whole number"),
        ("decay(recency(send))", "can have a half-life"),
        ("decay(inertia() + reciprocity())", "one term"),
        ("decay(inertia(half_life=2))", "leave it out"),
        ("decay(inertia(), shortest=3, longest=2)", "above shortest"),
        ("embedding()", "Name the columns"),
        ("embedding(cor)", "Did you mean 'core'"),
        ("latent(shared=1)", "true or false"),
        ("rank_curve(sent)", "Did you mean 'send'"),
        ("recurrent(pair)", "Unknown actor"),
        ("ago(dyad, lag=0)", "whole number"),
    ],
)
def test_bad_arguments_are_explained(term, message, groups):
    with pytest.raises(ModelError, match=message):
        torchrem.Model(term).terms(groups)

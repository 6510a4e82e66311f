"""What must not matter: the future, the order within a tie, names, and the unit of time."""

import random
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrem
from tests.plain import ALL, Term
from tests.strategies import TERMS, examples, read, suits, tables, with_options, worlds

seeds = st.integers(0, 2**32)


def every_term(world, seed, keep=lambda term: True):
    rng = random.Random(seed)
    terms = [with_options(rng, term, world) for term in TERMS]
    return [term for term in terms if suits(term, world) and keep(term)]


def model_of(terms):
    return torchrem.Model(" + ".join(map(repr, terms)), "temporal")


def effects(model, data, seed):
    shape = len(data), len(model.terms(data))
    return torch.from_numpy(0.05 * np.random.default_rng(seed).standard_normal(shape))


@examples(8)
@given(worlds(off=["untimed"]), seeds)
def test_no_statistic_depends_on_a_later_event(world, seed):
    terms = every_term(world, seed, lambda term: "clock" not in term.options)
    data = read(world)
    (network,) = model_of(terms)._specification.bind(data).networks
    one = max(data, key=len)
    cut = int(np.searchsorted(one.time, one.time[len(one) * 2 // 3]))
    later = np.arange(len(one)) >= cut
    other = replace(
        one,
        time=one.time + 0.1 * later,
        sender=np.where(later, one.sender[0], one.sender),
        receiver=np.where(later, one.receiver[0], one.receiver),
        type=np.where(later, 1 - one.type, one.type),
        weight=np.where(later, -1e9, one.weight),
        end=one.end + 1,
    )

    def columns(sequence):
        history = network.history(replace(data, sequences=(sequence,)))
        early = (history.steps.seen <= cut) & (history.steps.begin < one.time[cut])
        sender, receiver = history.roster.pairs()
        step, pair = torch.cartesian_prod(early.nonzero()[:, 0], torch.arange(len(sender))).T
        return network(history, step, sender[pair], receiver[pair])

    torch.testing.assert_close(columns(other), columns(one), rtol=1e-12, atol=1e-12)


@examples(6)
@given(worlds(off=["untimed", "ordered"]), seeds)
def test_the_order_within_a_tie_and_the_actors_names_change_nothing(world, seed):
    model = model_of(every_term(world, seed, lambda term: "actor" not in term.args))
    data, given_ = read(world), tables(world)
    names = dict(zip("abcdef", random.Random(seed).sample("uvwxyz", 6), strict=True)) | {ALL: ALL}
    for key, table in given_.items():
        for column in {"sender", "receiver", "actor"}.intersection(getattr(table, "columns", [])):
            given_[key][column] = table[column].map(names)
    given_["actors"] = given_["actors"].sort_values(["sequence", "actor"], kind="stable")
    shuffled = given_["events"].sample(frac=1, random_state=seed % 2**32)
    given_["events"] = shuffled.sort_values(["sequence", "time"], kind="stable")
    beta = effects(model, data, seed)
    found = model.log_likelihood(torchrem.read_events(**given_), beta)
    torch.testing.assert_close(found, model.log_likelihood(data, beta), rtol=1e-10, atol=1e-10)


@examples(6)
@given(worlds(off=["untimed"]), seeds, st.sampled_from([1 / 60, 0.1, 86400.0]))
def test_the_unit_of_time_changes_only_the_intercept(world, seed, unit):
    # elapsed() adds 1 to a time, and clock=event rounds as remstats does.
    terms = every_term(world, seed, lambda t: t.name != "elapsed" and "clock" not in t.options)
    data, given_ = read(world), tables(world)
    for table in given_.values():
        for column in {"time", "enter", "exit", "end"}.intersection(getattr(table, "columns", [])):
            table[column] = table[column].astype(float) * unit
    scaled = [
        Term(t.name, *t.args, **{k: v * unit if k in TIMES else v for k, v in t.options.items()})
        for t in terms
    ]
    beta = effects(model_of(terms), data, seed)
    expected = model_of(terms).log_likelihood(data, beta).numpy()
    beta[:, 0] -= np.log(unit)
    found = model_of(scaled).log_likelihood(torchrem.read_events(**given_), beta).numpy()
    events = np.array([len(one) - one.history for one in data])
    assert found + events * np.log(unit) == pytest.approx(expected, rel=1e-9, abs=1e-9)


TIMES = ("window", "half_life")

"""Make synthetic data with known effects: the paper's core and periphery, and classrooms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from torchrem.data.events import Covariate, EventData, EventSequence
from torchrem.errors import ModelError, is_number, whole_number
from torchrem.simulation.simulator import simulate
from torchrem.statistics.fixed.settings import Intercept
from torchrem.statistics.formula import parse
from torchrem.statistics.network import IntensityNetwork
from torchrem.tensors import on_host

CORE_PERIPHERY = {
    "intercept": 0.0,
    "sender(core):receiver(core)": 1.5,
    "sender(core):receiver(periphery)": 1.0,
    "pshift(AB-BA)": 1.5,
    "pshift(AB-BY)": 1.0,
    "pshift(AB-AY)": 0.5,
}

# The paper's model A1. It prints no estimates, so these are ours, with the signs that it reports.
CLASSROOM = {
    "intercept": -5.0,
    "sender(teacher)": 1.0,
    "sender(female)": 0.0,
    "sender(white)": 0.1,
    "receiver(teacher)": 1.2,
    "receiver(female)": 0.0,
    "receiver(white)": 0.0,
    "same(race)": 0.3,
    "same(female)": 0.3,
    "broadcast():sender(student)": -0.5,
    "broadcast():sender(teacher)": 3.0,
    "dyad(friends)": 0.8,
    "dyad(seating)": 1.0,
    "dyad(activities)": 0.2,
    "pshift(A0-A0):sender(teacher)": 0.8,
    "recency(send)": 0.6,
    "recency(receive)": 1.0,
    "pshift(AB-BA)": 2.5,
    "pshift(AB-BY)": 0.5,
    "pshift(AB-XA)": 0.2,
    "pshift(AB-XB)": 0.0,
    "pshift(AB-XY)": -0.7,
    "pshift(AB-AY)": 0.3,
}


@dataclass(frozen=True)
class Scenario:
    """Hold simulated data and the truth behind them.

    Attributes:
        formula: the `temporal` model that made the data.
        mu: the population's means, by term.
        sigma: its sds.
        beta: each sequence's effects, a row for each sequence and a column for each term.

    Examples:
        >>> scenarios.core_periphery(sequences=2, events=10).beta.shape
        (2, 6)
    """

    data: EventData
    formula: str
    mu: pd.Series
    sigma: pd.Series
    beta: pd.DataFrame


def core_periphery(
    sequences: int = 20, events: int = 1000, sigma: float = 1.0, seed: int = 0
) -> Scenario:
    """Simulate the paper's synthetic design: five core actors and five on the periphery.

    Args:
        sequences: how many.
        events: in each.
        sigma: the effects' sd between sequences, or a list of sds that the terms take in turn.
        seed: of the effects and the events.

    Examples:
        >>> scenarios.core_periphery(sequences=2, events=10).data
        EventData(2 sequences, 20 events)
    """
    core = np.arange(10) < 5
    attributes = {"core": Covariate.constant(core), "periphery": Covariate.constant(~core)}
    actors = [f"{'c' if inside else 'p'}{index % 5 + 1}" for index, inside in enumerate(core)]
    groups = (
        replace(EventSequence.empty(label, actors), attributes=attributes)
        for label in _labels("group", whole_number("sequences", sequences))
    )
    counts = [whole_number("events", events)] * sequences
    random = np.random.default_rng(whole_number("seed", seed, 0))
    return _run(EventData(tuple(groups)), CORE_PERIPHERY, sigma, counts, random)


def classrooms(
    rooms: int = 40,
    events: int | Sequence[int] = (150, 400),
    sigma: float | Sequence[float] = 0.4,
    seed: int = 0,
) -> Scenario:
    """Simulate rooms of 15 to 30 people, one a teacher, under the 23 terms of the paper's model A1.

    `events` is each room's number of events, or the least and the most. Time is in minutes.
    `sigma` is the effects' sd between rooms, or a list of sds that the terms take in turn.
    The contexts change but have no effect.

    Args:
        rooms: how many.
        seed: of the people, the effects and the events.

    Examples:
        >>> scenarios.classrooms(rooms=2, events=30).data
        EventData(2 sequences, 60 events)
    """
    bounds = list(events) if isinstance(events, Sequence) else [events, events]
    if len(bounds) != 2 or whole_number("events", bounds[0]) > whole_number("events", bounds[1]):
        raise ModelError(f"events must be a number, or the least and the most, not {events!r}.")
    random = np.random.default_rng(whole_number("seed", seed, 0))
    template = EventData(
        tuple(_room(label, random) for label in _labels("room", whole_number("rooms", rooms))),
        contexts=("groupwork", "lecture", "silent"),
        attribute_levels={"race": ("asian", "black", "hispanic", "white")},
        time_unit="minutes",
    )
    counts = random.integers(bounds[0], bounds[1], rooms, endpoint=True).tolist()
    return _run(template, CLASSROOM, sigma, counts, random)


def _labels(stem: str, count: int) -> list[str]:
    return [f"{stem}{index + 1:0{len(str(count))}}" for index in range(count)]


def _room(label: str, random: np.random.Generator) -> EventSequence:
    n = int(random.integers(15, 31))
    teacher = np.arange(n) == 0
    race = random.choice(4, n, p=random.dirichlet([1, 2, 2, 5]))
    attributes = {
        "teacher": teacher,
        "student": ~teacher,
        "female": random.random(n) < 0.5,
        "race": race,
        "white": race == 3,
    }
    students = ~teacher[:, None] & ~teacher & ~np.eye(n, dtype=bool)
    friends = np.triu(random.random((n, n)) < 0.1, 1)
    row, column = np.divmod(random.permutation(n), 5)
    clubs = (random.random((n, 6)) < 0.15).astype(int)
    dyads = {
        "friends": friends | friends.T,
        "seating": abs(row[:, None] - row) + abs(column[:, None] - column) == 1,
        "activities": np.log1p(clubs @ clubs.T),  # log(1 + shared activities)
    }
    changes = np.append(-np.inf, random.uniform(3, 15, 5).cumsum())
    context = np.append(1, 1 + random.integers(1, 3, 5).cumsum()) % 3
    actors = ["teacher", *(f"student{index:02}" for index in range(1, n)), "all"]
    return replace(
        EventSequence.empty(label, actors, broadcast=True),
        attributes={name: Covariate.constant(np.pad(x, (0, 1))) for name, x in attributes.items()},
        dyads={name: Covariate.constant(np.pad(x * students, (0, 1))) for name, x in dyads.items()},
        context=Covariate(np.zeros(6, dtype=np.int64), changes, context.astype(np.float64)),
    )


def _run(
    template: EventData,
    effects: Mapping[str, float],
    sigma: float | Sequence[float],
    counts: list[int],
    random: np.random.Generator,
) -> Scenario:
    sds = list(sigma) if isinstance(sigma, Sequence) else [sigma]
    if not sds or not all(is_number(sd) and sd >= 0 for sd in sds):
        raise ModelError(f"sigma must be a number of at least 0, or a list of them, not {sigma!r}.")
    spread = np.resize(np.array(sds, dtype=np.float64), len(effects))
    formula = " + ".join(list(effects)[1:])
    mu = pd.Series(effects)
    beta = mu.to_numpy() + spread * random.standard_normal((len(template), len(mu)))
    with on_host():
        network = IntensityNetwork([Intercept(), *parse(formula).statistics], "temporal", template)
    seed = int(random.integers(2**31))
    data = simulate([network], template, torch.from_numpy(beta), counts, seed)
    truth = pd.DataFrame(beta, index=list(template.labels), columns=mu.index)
    return Scenario(data, formula, mu, pd.Series(spread, index=mu.index), truth)

"""Each effect in plain words."""

import math
import re
from itertools import product

import numpy as np

from torchrem.data.events import EventData
from torchrem.statistics.base import Statistic
from torchrem.statistics.composite import Product
from torchrem.statistics.covariates import Coding, PairCovariate
from torchrem.statistics.shifts import Shift

SUBJECTS = {
    "temporal": "A pair's rate is",
    "ordinal": "A pair's odds of being next are",
    "choice": "A receiver's odds of being chosen are",
    "rate": "A sender's rate is",
}
# What holds where an indicator is 1.
SHIFTS = {
    "AB-BA": "the last receiver answers the last sender",
    "AB-BY": "the last receiver turns to someone other than the last sender",
    "AB-XA": "a third actor addresses the last sender",
    "AB-XB": "a third actor addresses the last receiver",
    "AB-XY": "neither actor took part in the last event",
    "AB-AY": "the last sender goes on to another receiver",
    "AB-AB": "the last event is repeated",
    "AB-B0": "the last receiver addresses everyone",
    "AB-X0": "a third actor addresses everyone after an event between two",
    "AB-A0": "the last sender turns from one receiver to everyone",
    "A0-X0": "another actor follows a broadcast with a broadcast",
    "A0-XA": "someone answers the actor who has just addressed everyone",
    "A0-XY": "two other actors interact straight after a broadcast",
    "A0-AY": "the last sender turns from everyone to one receiver",
    "A0-A0": "the last sender addresses everyone again",
}
UNDIRECTED_SHIFTS = {**SHIFTS, "AB-AY": "just one of the two actors took part in the last event"}
OWNERS = {"sender": "sender", "receiver": "receiver", "dyad": "pair"}
# What one unit of a term is, where it has no options. Counts hold for events without weights.
UNITS = {
    "recency(send)": "for the actor whom the sender addressed last, against one never addressed",
    "recency(receive)": "for the actor who last addressed the sender, against one who never has",
}
COUNTS = {
    "inertia()": "for each earlier event from the sender to the receiver",
    "reciprocity()": "for each earlier event from the receiver to the sender",
    "indegree(sender)": "for each event that the sender has received",
    "indegree(receiver)": "for each event that the receiver has received",
    "outdegree(sender)": "for each event that the sender has sent",
    "outdegree(receiver)": "for each event that the receiver has sent",
}


def multiplier(effect: float, digits: int = 3) -> str:
    """exp(effect), with enough digits to show how far it is from 1. A dash for NaN."""
    if math.isnan(effect):
        return "–"
    if abs(effect) > 700:
        return "∞" if effect > 0 else "0"
    if 1e-12 < abs(effect) < 0.1:
        digits = max(digits, 1 - math.floor(math.log10(abs(effect))) + (effect > 0))
    value = float(f"{math.exp(effect):.{digits}g}")
    return f"{value:,.0f}" if 1000 <= value < 1e7 else f"{value:.{digits}g}"


def sentence(
    term: str, statistic: Statistic, likelihood: str, data: EventData, effect: float
) -> str:
    """What an effect of this size says. `likelihood` is that of the term's own network."""
    if math.isnan(effect):
        return "These data give this effect no finite estimate."
    size, term = multiplier(effect), term.removeprefix("rate.") if likelihood == "rate" else term
    if term == "intercept":
        who = "a sender" if likelihood == "rate" else "a pair"
        kind = " of each type" if data.typed and likelihood != "rate" else ""
        unit = f" ({data.time_unit})" if data.time_unit else ""
        return f"With every other term at 0, {who} has {size} events{kind} per unit of time{unit}."
    return f"{SUBJECTS[likelihood]} multiplied by {size} {_condition(term, statistic, data)}."


def _condition(term: str, statistic: Statistic, data: EventData) -> str:
    if isinstance(statistic, Product) and term in statistic.column_labels:
        names = list(product(*statistic.names))[statistic.column_labels.index(term)]
        parts = [_holds(*part, data) for part in zip(names, statistic.parts, strict=True)]
        clauses = " and ".join(part for part in parts if part)
        amounts = " × ".join(name for name, part in zip(names, parts, strict=True) if not part)
        words = [f"for each unit of {amounts}"] * bool(amounts) + [f"when {clauses}"] * bool(
            clauses
        )
        return f"{' '.join(words)}, on top of any effect of each alone"
    if clause := _holds(term, statistic, data):
        coding = getattr(statistic, "coding", None)
        if isinstance(coding, Coding) and not coding.single and not term.startswith("same("):
            others = [level for level in coding.known if level not in coding.columns]
            clause += f" rather than {others[0]}" if len(others) == 1 else ""
        return f"when {clause}"
    if _built_in(statistic) and data.directed:
        if term in UNITS:
            return UNITS[term]
        if term in COUNTS and all((sequence.weight == 1).all() for sequence in data):
            return COUNTS[term]
    if isinstance(statistic, PairCovariate) and _name(statistic) in OWNERS and not statistic.text:
        return f"for each unit of the {OWNERS[_name(statistic)]}'s {statistic.column}"
    return f"for each unit of {term}"


def _holds(term: str, statistic: Statistic, data: EventData) -> str | None:
    """What is so where this column is 1, if it is an indicator that we know."""
    name, coding = _name(statistic), getattr(statistic, "coding", None)
    if isinstance(statistic, Shift) and name == "pshift":
        clause = (SHIFTS if data.directed else UNDIRECTED_SHIFTS)[statistic.shift]
        back = f' (counting the event {statistic.lag} back as "the last")' * (statistic.lag > 1)
        return clause + back
    if name == "broadcast" and term == "broadcast()":
        return "the event is addressed to everyone"
    level = None
    if isinstance(coding, Coding):
        labels = [f"{statistic.label}[{level}]" for level in coding.columns]
        level = coding.columns[labels.index(term) if term in labels else 0]
    if name in ("context", "type") and level is not None:
        return f"the {name} is {level}"
    if not isinstance(statistic, PairCovariate):
        return None
    column = statistic.column
    if name == "same" and re.fullmatch(r"same\([^,]*\)", term):
        return f"the two actors have the same value of {column}"
    if name not in OWNERS:
        return None
    if level is not None:
        return (
            f"the {name} is {level}"
            if column == "actor"
            else f"the {OWNERS[name]}'s {column} is {level}"
        )
    tables = (s.dyads if name == "dyad" else s.attributes for s in data)
    if all(np.isin(table[column].value, (0, 1)).all() for table in tables):
        return f"the {OWNERS[name]} has {column} = 1"
    return None


def _built_in(statistic: Statistic) -> bool:
    return type(statistic).__module__.startswith("torchrem.")


def _name(statistic: Statistic) -> str:
    return type(statistic).__dict__.get("_name", "") if _built_in(statistic) else ""

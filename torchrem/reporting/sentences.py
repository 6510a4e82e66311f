"""Put each effect into plain words."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchrem.data.events import EventData
from torchrem.statistics.base import Statistic
from torchrem.statistics.composite import Product
from torchrem.statistics.fixed.actors import Member
from torchrem.statistics.fixed.covariates import Coding, PairCovariate, level_coding
from torchrem.statistics.fixed.shifts import Shift
from torchrem.statistics.fixed.transforms import AnyOf, Log1p
from torchrem.statistics.network import IntensityNetwork

Factors = dict[str, Statistic]  # a column's factors, by their own columns' labels
MOST_LEVELS = 4  # that a sentence lists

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
TURN_SHIFTS = {
    **SHIFTS,
    "AB-BA": "the floor goes back to the speaker before",
    "AB-BY": "the floor goes on to someone other than the speaker before",
}
OWNERS = {"sender": "sender", "receiver": "receiver", "dyad": "pair", "mix": "pair"}
# What one unit of a term is, where it has no options. Counts hold for events without weights.
UNITS = {
    "recency(send)": "for the actor whom the sender addressed last, against one never addressed",
    "recency(receive)": "for the actor who last addressed the sender, against one who never has",
    "ago(receiver_sent)": "for the actor who sent last, against one who never has",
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
    """Format exp(effect) with enough digits to show how far it is from 1, or NaN as a dash."""
    if math.isnan(effect):
        return "–"
    if abs(effect) > 700:
        return "∞" if effect > 0 else "0"
    if 1e-12 < abs(effect) < 0.1:
        digits = max(digits, 1 - math.floor(math.log10(abs(effect))) + (effect > 0))
    value = float(f"{math.exp(effect):.{digits}g}")
    return f"{value:,.0f}" if 1000 <= value < 1e7 else f"{value:.{digits}g}"


def sentence(column: int, network: IntensityNetwork, data: EventData, effect: float) -> str:
    """Say in a sentence what an effect of this size means, for one column of the network."""
    rate = "receiver" not in network.factor.risk_set.roles
    if math.isnan(effect):
        return "These data give this effect no finite estimate."
    size, factors = multiplier(effect), dict(network.factors(column))
    if column in network.intercepts:
        unit = f" ({data.time_unit})" if data.time_unit else ""
        # A text column's own terms are all 0 at the level that it leaves out.
        coded = [one for one in network.statistics if level_coding(one)]
        clauses = [_holds(*factor, data) for factor in factors.items()]
        for one in coded:
            names = {f"{one.label}[{level}]" for level in one.levels or ()}
            clauses += [_fails(one, names, data)] * (one is not network.source[column])
        where = " and ".join(filter(None, clauses))
        named = any(_name(one) == "type" for one in (*coded, *factors.values()))
        kind = " of each type" * (data.typed and not rate and not named)
        says = f"{'a sender' if rate else 'a pair'} has {size} events{kind} per unit of time{unit}"
        if network.factor.of_endings:
            lasts = f"{multiplier(-effect)} {data.time_unit or 'units of time'}"
            says = f"an event ends at the rate {size}, and so lasts {lasts} on average"
        return f"With every other term at 0{f' and when {where}' * bool(where)}, {says}."
    words = f"{network.factor.subject} multiplied by {size} {_condition(factors, data)}"
    statistic = network.source[column]
    if isinstance(statistic, Log1p):
        doubled = f"{statistic.unit:g} + {statistic.parts[0].label}"
        words += f", or by {multiplier(effect * math.log(2))} each time that {doubled} doubles"
    return f"{words}."


def probability_sentence(
    column: int, network: IntensityNetwork, data: EventData, row: Any, is_indicator: bool
) -> str:
    """Put a `row` of the marginal effects into words."""
    term, noun = network.terms[column], "turn" if data.turns else "event"
    digits = max(0, min(4, -math.floor(math.log10(100 * (row.upper - row.lower) or 1e-9))) + 1)
    high, low = (f"{100 * x:.{digits}f}%" for x in (row.with_effect, row.without))
    step, lower, upper = (f"{100 * x:+z.{digits}f}" for x in (row.difference, row.lower, row.upper))
    change = f"({step} points; 95% interval {lower} to {upper})"
    if not is_indicator:
        return (
            f"The {noun}s that happened had a chance of {high} on average, and would have had "
            f"{low} with {term} one sd lower {change}."
        )
    clauses = [_holds(*factor, data) or f"{factor[0]} is 1" for factor in network.factors(column)]
    return (
        f"Where it is possible, {' and '.join(clauses)} in {high} of {noun}s, against {low} "
        f"without this effect {change}."
    )


def qualification(
    column: int, network: IntensityNetwork, data: EventData, effects: Mapping[str, float]
) -> str:
    """Say where an effect holds if its term is part of a product, and what it is elsewhere.

    `effects` are by label: the column's own, and any that can be added to it.
    """
    if math.isnan(effects[network.terms[column]]) or column in network.intercepts:
        return ""
    own, elsewhere = dict(network.factors(column)), []
    at: dict[str, tuple[Statistic, set[str]]] = {}
    for other, statistic in enumerate(network.source):
        if not isinstance(statistic, Product) or statistic.random:
            continue
        factors = dict(network.factors(other))
        if not own.keys() < factors.keys():
            continue
        extra = [(name, part) for name, part in factors.items() if name not in own]
        for name, part in extra:
            at.setdefault(part.label, (part, set()))[1].add(name)
        total = effects[network.terms[column]] + effects.get(network.terms[other], math.nan)
        if len(extra) == 1 and (clause := _holds(*extra[0], data)) and not math.isnan(total):
            elsewhere.append(f"{multiplier(total)} when {clause}")
    if not at:
        return ""
    where = " and ".join(_fails(*one, data) for one in at.values())
    words = f" That multiplier holds only when {where}."
    if 0 < len(elsewhere) <= MOST_LEVELS:
        words += f" It is {', and '.join(elsewhere)}"
        words += ", the rest being as before." if len(at) > 1 else "."
    return words


def _fails(statistic: Statistic, names: set[str], data: EventData) -> str:
    """Return a clause for the case in which the columns `names` of a statistic are all 0."""
    coding, holds = getattr(statistic, "coding", None), _holds(min(names), statistic, data)
    if isinstance(coding, Coding) and holds:
        used = [x for x in coding.columns if coding.single or f"{statistic.label}[{x}]" in names]
        rest = [level for level in coding.known if level not in used]
        subject = _subject(statistic)
        if 0 < len(rest) <= MOST_LEVELS:
            return f"{subject} is {' or '.join(rest)}"
        return f"{subject} is not {' or '.join(used)}"
    if _name(statistic) == "broadcast":
        return "the event is addressed to one actor"
    if holds and holds.endswith(" = 1"):
        return holds[:-1] + "0"
    if isinstance(statistic, PairCovariate) and _name(statistic) in OWNERS:
        return f"the {OWNERS[_name(statistic)]}'s {statistic.column} is 0"
    return f"{statistic.label} is 0"


def _condition(factors: Factors, data: EventData) -> str:
    if len(factors) > 1:
        parts = {name: _holds(name, part, data) for name, part in factors.items()}
        clauses = " and ".join(filter(None, parts.values()))
        amounts = " × ".join(name for name, clause in parts.items() if not clause)
        words = [amounts and f"for each unit of {amounts}", clauses and f"when {clauses}"]
        return f"{' '.join(filter(None, words))}, on top of any effect of each alone"
    ((term, statistic),) = factors.items()
    if clause := _holds(term, statistic, data):
        if coding := level_coding(statistic):
            others = [level for level in coding.known if level not in coding.columns]
            clause += f" rather than {others[0]}" if len(others) == 1 else ""
        return f"when {clause}"
    if isinstance(statistic, Member) and _built_in(statistic):
        if statistic.coding is None:
            return f"for each unit of either actor's {statistic.column}"
        level = term[len(statistic.label) + 1 : -1] or statistic.coding.columns[0]
        who = "who is" if statistic.column == "actor" else f"whose {statistic.column} is"
        return f"for each of the two actors {who} {level}"
    if _built_in(statistic) and data.directed:
        if term == "ago(receiver_sent)" and data.turns:
            return "for the speaker before, against someone who has not spoken yet"
        if term in UNITS:
            return UNITS[term]
        if term in COUNTS and all((sequence.weight == 1).all() for sequence in data):
            return COUNTS[term]
    if isinstance(statistic, PairCovariate) and _name(statistic) in OWNERS and not statistic.text:
        return f"for each unit of the {OWNERS[_name(statistic)]}'s {statistic.column}"
    return f"for each unit of {term}"


def _holds(term: str, statistic: Statistic, data: EventData) -> str | None:
    """Return a clause for the case in which this column is 1, if it is a known indicator."""
    name, coding = _name(statistic), getattr(statistic, "coding", None)
    if isinstance(statistic, Shift) and name == "pshift":
        words = TURN_SHIFTS if data.turns else SHIFTS if data.directed else UNDIRECTED_SHIFTS
        clause = words[statistic.shift]
        back = f' (counting the event {statistic.lag} back as "the last")' * (statistic.lag > 1)
        return clause + back
    if name == "broadcast" and term == "broadcast()":
        return "the event is addressed to everyone"
    if isinstance(statistic, AnyOf) and statistic.levels is None:
        return f"{statistic.parts[0].label} is above 0"
    level = None
    if isinstance(coding, Coding):
        labels = [f"{statistic.label}[{level}]" for level in coding.columns]
        level = coding.columns[labels.index(term) if term in labels else 0]
    if level is not None and name in ("context", "type", *OWNERS):
        return f"{_subject(statistic)} is {level}"
    if not isinstance(statistic, PairCovariate):
        return None
    column = statistic.column
    if name == "same" and re.fullmatch(r"same\([^,]*\)", term):
        return f"the two actors have the same value of {column}"
    if name not in OWNERS:
        return None
    tables = (s.dyads if name == "dyad" else s.attributes for s in data)
    if all(np.isin(table[column].value, (0, 1)).all() for table in tables):
        return f"the {OWNERS[name]} has {column} = 1"
    return None


def _subject(statistic: Statistic) -> str:
    """Name what a text column gives the level of, such as "the sender's role"."""
    name, column = _name(statistic), getattr(statistic, "column", "actor")
    return f"the {name}" if column == "actor" else f"the {OWNERS[name]}'s {column}"


def _built_in(statistic: Statistic) -> bool:
    return type(statistic).__module__.startswith("torchrem.")


def _name(statistic: Statistic) -> str:
    return type(statistic).__dict__.get("_name", "") if _built_in(statistic) else ""

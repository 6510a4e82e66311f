"""List the built-in likelihoods. examples/daily.py adds one from outside."""

from dataclasses import replace

from torchrem.core.factor import Factor, Likelihood
from torchrem.core.observations import Categorical, Poisson, Subset
from torchrem.core.risk_sets import InProgress, Pairs, ReceiversOf, Senders
from torchrem.data.events import EventData
from torchrem.errors import choose

# Who addresses whom, and when (Butts 2008). This is the paper's likelihood.
TEMPORAL = Factor("temporal", Pairs(), Poisson(), "A pair's rate is")
ORDINAL = Factor("ordinal", Pairs(), Categorical(), "A pair's odds of being next are")
# Who acts, and then whom they choose (Stadtfeld and Block 2017).
RATE = Factor("rate", Senders(), Poisson(), "A sender's rate is")
SENDER = Factor("sender", Senders(), Categorical(), "A sender's odds of being next are")
CHOICE = Factor("choice", ReceiversOf(), Subset(), "A receiver's odds of being chosen are")
# Among turns the sender is known, so the events' order is just the choice of the next speaker.
NEXT_SPEAKER = "A speaker's odds of being next are"
# When events end. One that outlasts the window has its time at risk, and no ending.
ENDING = Factor("ending", InProgress(), Poisson(), "The rate at which an event ends is", "ending")

LIKELIHOODS: dict[str, Likelihood] = {}


def register_likelihood(likelihood: Likelihood) -> None:
    """Let models, configs and saved fits name this likelihood."""
    LIKELIHOODS[likelihood.name] = likelihood


def as_likelihood(likelihood: Likelihood | str) -> Likelihood:
    """Look a likelihood up by its name."""
    if isinstance(likelihood, Likelihood):
        return likelihood
    return LIKELIHOODS[choose("likelihood", likelihood, LIKELIHOODS)]


def _temporal(data: EventData) -> tuple[Factor, ...]:
    return (TEMPORAL, ENDING) if data.durations else (TEMPORAL,)


def _choice(data: EventData) -> tuple[Factor, ...]:
    return (replace(CHOICE, subject=NEXT_SPEAKER) if data.turns else CHOICE,)


def _ordinal(data: EventData) -> tuple[Factor, ...]:
    return (replace(*_choice(data), name="ordinal"),) if data.turns else (ORDINAL,)


def _actor_oriented(data: EventData) -> tuple[Factor, ...]:
    return replace(RATE if data.timed else SENDER, formula="rate"), *_choice(data)


def _next_event(data: EventData) -> tuple[Factor, ...]:
    return tuple(replace(factor, large=not data.turns) for factor in _actor_oriented(data))


register_likelihood(Likelihood("temporal", (TEMPORAL, ENDING), _temporal))
register_likelihood(Likelihood("ordinal", (ORDINAL,), _ordinal))
register_likelihood(Likelihood("choice", (CHOICE,), _choice))
for factor in (RATE, SENDER):
    register_likelihood(Likelihood(factor.name, (factor,)))
for name, variant in (("actor", _actor_oriented), ("next_event", _next_event)):
    register_likelihood(Likelihood(name, (replace(RATE, formula="rate"), CHOICE), variant))

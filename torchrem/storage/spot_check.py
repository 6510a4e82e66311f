"""Compute a number that shows whether rebuilt statistics still compute what the saved ones did.

Labels and weights can all match while a user's class has changed, or while it depends on something
that its state leaves out.
"""

from dataclasses import replace

from torch import Tensor, no_grad

from torchrem.data.events import EventData
from torchrem.specification import BoundModel
from torchrem.statistics.base import Statistic
from torchrem.statistics.network import looking_up, split_effects
from torchrem.tensors import on_host

EVENTS = 50
MOST_ACTORS = 200


def choose_sequence(bound: BoundModel, data: EventData) -> int | None:
    """Choose a small sequence with events to score, if the model has weights or a user's term."""
    modules = (module for network in bound.networks for module in network.modules())
    if not any(
        not type(one).__module__.startswith("torchrem.") or one.state_dict()
        for one in modules
        if isinstance(one, Statistic)
    ):
        return None
    costs = {
        k: (-min(len(data.scored(s)), EVENTS), len(s.actors))
        for k, s in enumerate(data)
        if len(s.actors) <= MOST_ACTORS
    }
    return min(costs, key=costs.__getitem__, default=None)


def log_likelihood(
    bound: BoundModel, data: EventData, beta: Tensor, place: int, events: int
) -> float:
    """Return the log-likelihood of one sequence's first events, at the first draw of beta."""
    sequence = data.sequences[place]
    part = replace(data, sequences=(sequence.head(sequence.history + events),))
    networks, size = bound.networks, sum(len(x.keys) for x in bound.layout.lookups.values())
    if size:  # A loaded fit has yet to be given its random effects, so they are left out.
        networks = tuple(looking_up(networks, beta.new_zeros(1, size)))
    effects = zip(networks, split_effects(bound.networks, beta[:1, 0, [place]]), strict=True)
    with no_grad(), on_host():
        return sum(float(one.factor.log_likelihood(one, part, own)) for one, own in effects)

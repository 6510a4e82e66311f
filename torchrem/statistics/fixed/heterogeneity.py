"""Define `heterogeneity()`, and choose which random effects are looked up in a table."""

from collections.abc import Sequence

from torchrem.core.factor import Factor
from torchrem.data.events import EventData
from torchrem.errors import ModelError, flag
from torchrem.statistics.base import Statistic, is_common
from torchrem.statistics.fixed.actors import Member, Receiver, Sender
from torchrem.statistics.fixed.covariates import Dyad
from torchrem.statistics.fixed.lookups import Lookup
from torchrem.statistics.registry import register

ACTOR_KINDS: dict[type, str] = {Sender: "sender", Receiver: "receiver", Member: "member"}


@register("heterogeneity")
class Heterogeneity(Statistic):
    """Give actors and pairs random effects, so that being busy is not credited to the history.

    The log rate of i→j gains a_i + b_j + u_ij + d_ij, where u_ij = u_ji. Each kind is normal around
    0 with a σ of its own. The term stands for those kinds that the likelihood can tell apart.

    Args:
        shared: give a label, or a pair of labels, one effect in all sequences. By default each
            sequence has its own.

    Examples:
        >>> Model([Heterogeneity(), OutDegree("sender")], "sender").fit(data, "map").formula
        'sender(actor,random=true) + outdegree(sender)'

    References:
        Juozaitienė and Wit, arXiv 2203.16386.
    """

    random = _alone = True

    def __init__(self, shared: bool = False) -> None:
        super().__init__()
        self.shared = flag("shared", shared)

    def setup(self, data: EventData) -> None:
        raise ModelError(f"{self.label} is a term by itself, in the formula of a Model.")

    def kinds(self, factor: Factor, data: EventData) -> list[str]:
        """Return the kinds of effect that this factor can tell apart in these data."""
        if "receiver" not in factor.risk_set.roles:
            return ["sender"]
        if not data.directed:
            return ["member", "symmetric"]
        senders = [] if factor.cancels(["sender"]) else ["sender"]
        # Between two modes, no pair is at risk in both directions.
        both_ways = any((one.sends & one.receives).sum() > 1 for one in data)
        return [*senders, "receiver", *["symmetric"] * both_ways, "pair"]


def needs_lookups(statistic: Statistic) -> bool:
    """Tell whether a term has no form with columns."""
    of_pairs = isinstance(statistic, Dyad) and statistic.random
    return of_pairs or isinstance(statistic, Heterogeneity | Lookup)


def with_lookups(
    statistics: Sequence[Statistic], factor: Factor, data: EventData
) -> tuple[Statistic, ...]:
    """Write `heterogeneity()` out, and turn each random term of `actor` into a lookup."""
    each = [_as_lookup(one) for one in statistics]
    labels = dict[tuple[str, bool], str]()
    for one in each:
        if isinstance(one, Lookup):
            kind = one.kind if data.directed or not one.of_pairs else "symmetric"
            if (kind, one.shared) in labels:
                raise ModelError(
                    f"{labels[kind, one.shared]} and {one.label} are the same effects. Remove one."
                )
            labels[kind, one.shared] = one.label
    found: list[Statistic] = []
    for one in each:
        if not isinstance(one, Heterogeneity):
            found.append(one)
            continue
        for kind in one.kinds(factor, data):
            if (kind, one.shared) not in labels:
                found.append(Lookup(kind, one.shared))
                labels[kind, one.shared] = found[-1].label
    return tuple(found)


def _as_lookup(statistic: Statistic) -> Statistic:
    if not statistic.random or getattr(statistic, "column", None) != "actor":
        return statistic
    if isinstance(statistic, Dyad):
        kind = "symmetric" if statistic.symmetric else "pair"
    elif (kind := ACTOR_KINDS.get(type(statistic), "")) == "":
        return statistic
    lookup = Lookup(kind, is_common(statistic))
    lookup.label = statistic.label
    return lookup

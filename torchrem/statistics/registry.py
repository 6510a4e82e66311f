"""Keep the names under which formulas and saved fits find statistics."""

import re
from collections.abc import Callable
from typing import TypeVar

from torchrem.errors import ModelError
from torchrem.statistics.base import Statistic

S = TypeVar("S", bound=type[Statistic])

STATISTICS: dict[str, type[Statistic]] = {}
# Names that stand for several terms.
SHORTHANDS: dict[str, Callable[..., list[str]]] = {}
# Terms that came after the first release. A user's class may have had the name first, and keeps it.
YIELDING = frozenset(
    {"log1p", "sqrt", "any", "offset", "member", "mix", "smooth", "varying", "four_cycle"}
    | {"fading", "fadings", "since", "sinces", "partners", "circles", "network", "heterogeneity"}
    | {"event", "previous", "similarity", "distance", "memory", "turn_taking"}
    | {"neighbours", "sender_network", "receiver_network"}
)


def register(name: str) -> Callable[[S], S]:
    """Return a class decorator that lets formulas name a `Statistic`, and saved fits find it.

    A later registration of one of your own names replaces the earlier one.

    Args:
        name: the term's name in formulas.

    Examples:
        >>> @register("answered")
        ... class Answered(Statistic):
        ...     def features(self, history, step, sender, receiver):
        ...         return history.count(step, receiver, sender) > 0
        >>> values("answered()")
        {'ba': 1.0, 'ca': 1.0, 'cb': 1.0}
    """
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name):
        raise ModelError('register needs a name of letters, digits and "_": @register("my_term").')

    def decorate(cls: S) -> S:
        if not (isinstance(cls, type) and issubclass(cls, Statistic)):
            raise ModelError(f"{name}: only a subclass of torchrem.Statistic can be registered.")
        taken = name in SHORTHANDS or (name in STATISTICS and _built_in(STATISTICS[name]))
        if taken and name not in YIELDING:
            raise ModelError(f"{name!r} is one of torchrem's own terms. Choose another name.")
        STATISTICS[name] = cls
        SHORTHANDS.pop(name, None)
        cls._name = name  # type: ignore[attr-defined]
        return cls

    return decorate


def _built_in(cls: type) -> bool:
    return cls.__module__.startswith("torchrem.")

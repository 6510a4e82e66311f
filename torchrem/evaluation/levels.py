"""Find the levels that a model has, and that nothing in its data takes."""

from collections.abc import Sequence

from torchrem.data.events import EventData
from torchrem.data.recasting import Column, columns_of, values_in
from torchrem.errors import listing
from torchrem.statistics.base import Statistic
from torchrem.statistics.fixed.covariates import level_coding
from torchrem.statistics.learned.gated import GatedMemory
from torchrem.statistics.network import IntensityNetwork

_HOLDERS = {"actors": "actor", "dyads": "pair", "contexts": "moment"}


def unused_levels(
    networks: Sequence[IntensityNetwork], data: EventData
) -> dict[Column, tuple[tuple[str, ...], list[str]]]:
    """Return all the levels and the unused ones, of each text column that has such in the model."""
    modules = [part for network in networks for part in network.modules()]
    parts = [part for part in modules if isinstance(part, Statistic)]
    coded = {coding.known for part in parts if (coding := level_coding(part))}
    remembered = [part for part in parts if isinstance(part, GatedMemory)]
    read = {("marks", name) for part in remembered for name in part.marks}
    read |= {("types", "")} if data.typed or remembered else set()
    found = {}
    for column, levels in columns_of(data).items():
        if levels is not None and (levels in coded or column in read):
            used = {*values_in(data, column).tolist(), *[0] * (column[0] == "dyads")}
            if unused := [level for k, level in enumerate(levels) if k not in used]:
                found[column] = levels, unused
    return found


def why_unused(networks: Sequence[IntensityNetwork], data: EventData) -> str:
    """Name the unused levels, which leave effects with nothing to go by. It is "" for none."""
    return "".join(
        f"No {_HOLDERS.get(table, 'event')} has the level {listing(unused)} of "
        f"{name or table[:-1]!r}, so it is unused. Leave it out of levels= or the column's "
        "categories, or read just the rows that you fit. "
        for (table, name), (_, unused) in unused_levels(networks, data).items()
    )

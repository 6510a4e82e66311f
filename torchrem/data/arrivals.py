"""Check one event that arrives in a live stream, against the data that it is to join."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchrem.data.cells.labels import clean
from torchrem.data.events import EventData
from torchrem.data.queries import read_queries
from torchrem.errors import DataError, is_number, listing, suggest


def time_of(value: object, data: EventData, latest: float) -> float:
    """Return a number or a date on the data's scale. It must not be before `latest`."""
    if not is_number(value):
        actor = data.sequences[0].actors[0]
        row = {"time": value, "sender": actor, "receiver": actor}
        row |= {"type": data.types[0]} if data.kinds > 1 else {}
        value = read_queries(pd.DataFrame([row]), data).time[0]
    if (time := float(value)) < latest:
        raise DataError(
            f"The time {time:.15g} is before {latest:.15g}, which the stream has reached. Add "
            "events in order of time, or read them all again and call follow anew."
        )
    return time


def labels_of(sender: object, receiver: object, data: EventData) -> list[str]:
    """Return the label of an event's sender, and then those of its receivers."""
    receivers = receiver if isinstance(receiver, list | tuple | set) else [receiver]
    own, *others = labels = [clean(actor) for actor in (sender, *receivers)]
    if not own or not others or not all(others):
        raise DataError("An event needs a sender and a receiver. Fill them in.")
    if len(others) > (len(set(others)) if data.sets else 1):
        wanted = "each receiver once" if data.sets else "one receiver"
        raise DataError(f"An event of these data has {wanted}, and not {listing(others)}.")
    return labels


def type_of(value: object, data: EventData) -> int:
    """Return the index of an event's type."""
    if value is None and len(data.types) <= 1:
        return 0
    if not data.types:
        raise DataError("These events have no types. Leave type= out.")
    return _level("type", value, data.types)


def marks_of(given: Mapping[str, Any] | None, data: EventData) -> dict[str, np.ndarray]:
    """Return each of the data's marks as it is stored: a number, a level's index or a vector."""
    given, found = given or {}, {}
    if set(given) != set(data.marks):
        wanted = f"just the marks {listing(data.marks)}" if data.marks else "no marks"
        raise DataError(f"These events have {wanted}, and this one has {listing(given) or 'none'}.")
    for name, mark in data.marks.items():
        if mark.levels is not None:
            found[name] = np.array(_level(f"mark {name!r}", given[name], mark.levels))
            continue
        try:
            found[name] = np.array(given[name], dtype=np.float64)
        except (TypeError, ValueError):
            found[name] = np.array(np.nan)
        if (
            found[name].shape != (mark.width,) * bool(mark.width)
            or not np.isfinite(found[name]).all()
        ):
            raise DataError(f"The mark {name!r} holds finite {mark}, and not {given[name]!r}.")
    return found


def _level(what: str, value: object, levels: tuple[str, ...]) -> int:
    if value is None or str(value) not in levels:
        raise DataError(
            f"The event's {what} must be one that the data have, and not {value!r}. "
            f"{suggest(str(value), levels)}"
        )
    return levels.index(str(value))

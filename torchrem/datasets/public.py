"""Load the public data sets that their authors publish as text files."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from torchrem.data.events import EventData
from torchrem.data.options import check_choice
from torchrem.data.problems import count
from torchrem.data.read import read_events
from torchrem.datasets.download import checksums, fetch
from torchrem.errors import DataError

_EVERYONE = "all"


def films(*, several_receivers: str = "broadcast", scenes: bool = False) -> EventData:
    """Load the dialogue of 30 films: 20,605 lines in order, without times.

    Actors have `female`, and films have `marvel`.

    Collected by Pete Jones, github.com/pj398/movienetdata. MIT licence.

    Args:
        several_receivers: a line to several characters goes to the "broadcast" actor, "all", or
            to the "set" of its real addressees.
        scenes: give each line the number of its scene, as the mark `scene`.

    Examples:
        >>> datasets.films()
        EventData(30 sequences, 20605 events)
    """
    check_choice("several_receivers", several_receivers, ("broadcast", "set"))
    in_sets = several_receivers == "set"
    ending = "-eventlist.csv"
    labels = [name.split("/")[1].removesuffix(ending) for name in checksums() if ending in name]
    events, actors = [], []
    for label in sorted(labels):
        cast = pd.read_csv(fetch("movienetdata", f"{label}-nodelist.csv"), keep_default_na=False)
        lines = pd.read_csv(fetch("movienetdata", f"{label}{ending}")).to_numpy()
        # After the line, the scene and the speaker comes a 0/1 column for each of the cast.
        names, addressed = cast["char_name"].to_numpy(dtype=object), lines[:, 3:]
        sender = names[pd.Index(cast["char_ID"]).get_indexer(lines[:, 2])]
        receiver = np.where(addressed.sum(1) > 1, _EVERYONE, names[addressed.argmax(1)])
        if in_sets:
            receiver = np.array([";".join(names[line == 1]) for line in addressed], dtype=object)
        events.append(pd.DataFrame({"sequence": label, "sender": sender, "receiver": receiver}))
        events[-1] = events[-1].assign(scene=lines[:, 1]) if scenes else events[-1]
        actors.append(
            pd.DataFrame({"sequence": label, "actor": names, "female": cast["char_female"]})
        )
    marvel = [label.startswith("mcu") for label in sorted(labels)]
    data = read_events(
        pd.concat(events),
        actors=pd.concat(actors),
        sequences=pd.DataFrame({"sequence": sorted(labels), "marvel": marvel}),
        broadcast=None if in_sets else _EVERYONE,
        several_receivers="set" if in_sets else None,
        marks=["scene"] if scenes else None,
    )
    return noted(data, "Collected by Pete Jones (movienetdata). MIT licence.")


def mcfarland(
    *,
    lesson: int | None = None,
    broadcasts: str = "keep",
    end: float | None = None,
    directed: bool = True,
) -> EventData:
    """Load two lessons of a high-school class, "1" and "2": 18 people, with times in minutes.

    Actors have `male`, `teacher`, `race` (text) and `grade`. Pairs have `seating`, which is
    symmetric, and `friends`.

    Collected by Daniel McFarland and published with Rawlings, Smith, Moody and McFarland,
    *Network Analysis*. CC BY-NC-ND 4.0: not for commercial use, and not to be passed on altered.

    Args:
        lesson: 1 or 2 for that lesson alone.
        broadcasts: "keep" makes the 17 rows of a remark to the class one event to "all". The
            class's one answer in chorus (lesson 2) stays 17 events with one time, since the
            broadcast actor never sends. "drop" leaves out both kinds of row.
        end: the window's end. By default it is each lesson's last event.
        directed: if False, events have no direction, and friendship in one order counts for both.

    Examples:
        >>> datasets.mcfarland(lesson=1).n_events
        231
    """
    if isinstance(lesson, bool) or lesson not in (None, 1, 2, "1", "2"):
        raise DataError(f"lesson must be 1 or 2, not {lesson!r}.")
    check_choice("broadcasts", broadcasts, ("keep", "drop"))

    def table(name: str) -> pd.DataFrame:
        return pd.read_csv(fetch("Integrated_Network_Science", f"class_{name}.txt"), sep=" ")

    days = [1, 2] if lesson is None else [int(lesson)]
    rows = pd.concat([table(f"interactions_date{day}").assign(sequence=day) for day in days])
    seating = pd.concat([table(f"seating_date{day}").assign(sequence=day) for day in days])
    rows = rows.rename(
        columns={"time_estimate_col": "time", "send_col": "sender", "receive_col": "receiver"}
    ).reset_index(drop=True)
    to_all, from_all = rows["to_all_col"] == 1, rows["from_all_col"] == 1
    events = rows[["sequence", "time", "sender", "receiver"]].astype({"receiver": object})
    if broadcasts == "drop":
        events = events[~to_all & ~from_all]
        notes = [f"Left out {to_all.sum()} rows to the whole class and {from_all.sum()} from it."]
    else:
        events.loc[to_all, "receiver"] = _EVERYONE
        repeats = to_all & events.duplicated()
        events = events[~repeats]
        merged = count(to_all.sum() - repeats.sum(), "broadcast")
        notes = [f"{to_all.sum()} rows to the whole class became {merged}."]
        if from_all.any():
            notes.append(f"{from_all.sum()} rows from the whole class are events with one time.")
    people = table("attributes")
    actors = {
        "actor": people["id"],
        "male": people["gnd"] == 1,
        "teacher": people["grd"] == 16,
        "race": people["rce"].astype("category"),
        "grade": people["grd"],
    }
    data = read_events(
        events,
        actors=pd.DataFrame(actors),
        dyads={"seating": seating, "friends": table("edgelist_sem2")},
        symmetric="seating",
        broadcast=_EVERYONE if broadcasts == "keep" else None,
        end=end,
        time_unit="minutes",
        directed=directed,
    )
    return noted(data, "Collected by Daniel McFarland. CC BY-NC-ND 4.0.", *notes)


def noted(data: EventData, *notes: str) -> EventData:
    """Return the data with these notes, its credit and what was done to it, before its own."""
    return replace(data, notes=(*notes, *data.notes))

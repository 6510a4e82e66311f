"""Load the public data sets that come from R packages."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from torchrem.data.events import EventData
from torchrem.data.read import read_events
from torchrem.datasets.download import fetch
from torchrem.datasets.public import noted

_UNKNOWN = "unknown"


def manufacturing(*, time_unit: str = "days") -> EventData:
    """Load a manufacturing firm's email: 167 people and 82,876 events at 57,791 distinct times.

    Time counts from the first stamp, whose 16 events serve as history only. An email to several
    people is an event to each, all with one time.

    Michalski 2020, doi:10.7910/DVN/6Z3CGX, and Nurek and Michalski 2020, doi:10.3390/app10051699,
    as packaged in github.com/TilburgNetworkGroup/remdata, which lists it as needing attribution
    only.

    Args:
        time_unit: from "milliseconds" to "weeks".

    Examples:
        >>> datasets.manufacturing().n_events
        82876
    """
    content = _read("remdata", "manufacturing.rda")["manufacturing"]
    data = read_events(
        _dated(content["edgelist"][0]),
        actors=pd.DataFrame({"actor": content["actors"]}),
        time_unit=time_unit,
    )
    credit = (
        "Michalski 2020, doi:10.7910/DVN/6Z3CGX; Nurek and Michalski 2020, "
        "doi:10.3390/app10051699 (remdata). Cite them."
    )
    return noted(data, credit)


def primary_school() -> EventData:
    """Load two days of face-to-face contacts in a French primary school: 77,521 among 242 people.

    Contacts have no direction, and have durations. Time is in seconds from the first midnight, as
    the badges read every 20 s. The night is a gap, and whoever has no contact on a day is absent
    on it. Actors have `class` (with "Teachers") and `gender` ("F", "M" or "unknown").

    SocioPatterns; Stehlé et al. 2011, doi:10.1371/journal.pone.0023176, and Gemmetto et al. 2014,
    doi:10.1186/s12879-014-0695-9, as packaged in github.com/TilburgNetworkGroup/remdata.
    CC BY-NC-SA 3.0: not for commercial use.

    Examples:
        >>> datasets.primary_school().durations
        True
    """
    content = _read("remdata", "primaryschool.rda")["primaryschool"]
    events, people = content["edgelist"].astype(np.int64), content["attributes"]
    second = events["time"] > 86_400
    # A badge's first reading of a day is of the 20 seconds before it.
    opens, resumes = events["time"].min() - 20, events["time"][second].min() - 20
    night = (events["time"] + events["duration"])[~second].max(), resumes
    days = [
        people["name"].isin(events[own][["actor1", "actor2"]].stack()) for own in (~second, second)
    ]
    actors = {
        "actor": people["name"],
        "enter": np.where(days[0], np.nan, night[1]),
        "exit": np.where(days[1], np.nan, night[0]),
        "class": people["class"],
        "gender": people["gender"].fillna(_UNKNOWN),
    }
    data = read_events(
        events,
        actors=pd.DataFrame(actors),
        gaps=[night],
        start=opens,
        time_unit="seconds",
        directed=False,
        durations=True,
    )
    credit = "SocioPatterns; Stehlé et al. 2011, Gemmetto et al. 2014 (remdata). CC BY-NC-SA 3.0."
    return noted(data, credit)


def baboons() -> EventData:
    """Load behaviour seen among 20 Guinea baboons: 3,190 events in four weeks, timed to the minute.

    The `type` is "Affiliative", "Agonistic" or "Other". The file does not say when the observers
    were there, so every silence of over 30 minutes is taken as a gap. Its durations are left out:
    on a clock of whole minutes, one pair's events overlap.

    SocioPatterns; Gelardi et al. 2020, doi:10.1098/rspa.2019.0737, as packaged in
    github.com/TilburgNetworkGroup/remdata. CC BY-NC-SA 3.0: not for commercial use.

    Examples:
        >>> datasets.baboons().types
        ('Affiliative', 'Agonistic', 'Other')
    """
    content = _read("remdata", "baboons_obs.rda")["baboons_obs"]
    events = _dated(content["edgelist"])[["time", "actor1", "actor2", "category"]]
    stamps, minute = events["time"].drop_duplicates().sort_values(), pd.Timedelta(minutes=1)
    # A stamp stands for a whole minute, so a session opens one minute before its first.
    waits = pd.DataFrame({"start": stamps.shift(), "end": stamps - minute})
    data = read_events(
        events.rename(columns={"category": "type"}),
        actors=pd.DataFrame({"actor": content["actors"]}),
        gaps=waits[stamps.diff() > 30 * minute],
        start=stamps.iloc[0] - minute,
        time_unit="minutes",
    )
    credit = "SocioPatterns; Gelardi et al. 2020 (remdata). CC BY-NC-SA 3.0."
    return noted(data, credit, "Silences of over 30 minutes are taken as gaps.")


def social_evolution() -> EventData:
    """Load phone calls in a student dormitory: 439 among 84 students, in days from the first.

    That call is history only. Actors have `floor` and `grade`, both text; 11 grades are "unknown".
    Pairs have `friendship`, from two survey waves, of which the second follows the last call.

    Madan et al. 2012, as packaged in github.com/stocnet/goldfish under the GPL-3.

    Examples:
        >>> datasets.social_evolution().n_events
        439
    """
    content = _read("goldfish", "Social_Evolution.RData")
    people = content["actors"]
    actors = {"actor": people["label"]}
    for name, column in (("floor", "floor"), ("grade", "gradeType")):
        actors[name] = people[column].map(lambda x: _UNKNOWN if np.isnan(x) else f"{x:g}")
    data = read_events(
        _dated(content["calls"])[["time", "sender", "receiver"]],
        actors=pd.DataFrame(actors),
        dyads={"friendship": _dated(content["friendship"])},
        waves=True,
        levels={"floor": "sorted", "grade": "sorted"},
        time_unit="days",
    )
    return noted(data, "Madan et al. 2012 (goldfish). GPL-3.")


def _read(repository: str, name: str) -> dict[str, Any]:
    import rdata

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # POSIXct stays as seconds.
        return rdata.read_rda(fetch(repository, name))


def _dated(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(time=pd.to_datetime(table["time"], unit="s", utc=True))

"""Load the passes of football matches, from the event logs that Wyscout has published."""

import json
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import pandas as pd

from torchrem.data.events import EventData
from torchrem.data.options import check_choice
from torchrem.data.read import read_events
from torchrem.data.reader.marks import with_notes
from torchrem.datasets.download import WYSCOUT, fetch
from torchrem.datasets.public import noted
from torchrem.errors import DataError
from torchrem.progress import tracked

COMPETITIONS = (
    "World Cup",
    "European Championship",
    "England",
    "France",
    "Germany",
    "Italy",
    "Spain",
)
ACCURATE = 1801  # the tag of a pass that arrived

Record = Mapping[str, Any]
Pass = tuple[float, int, int, Record]  # its time, the two players, and its entry in the log
MARKS = ["kind", "from_x", "from_y", "to_x", "to_y"]


def football(competition: str | Sequence[str] = "World Cup") -> EventData:
    """Load the passes of the 2018 World Cup, of Euro 2016, or of five leagues in 2017–18.

    A sequence is one team in one match, with its `competition`, `day`, `team`, `opponent`, `home`,
    `goals` and `conceded`. Players have a `role`, and are present while they are on the pitch. The
    events are the accurate passes of the two halves, in seconds of play. The logs name no receiver,
    so it is the player of the next logged event, if that is a team-mate.

    A pass has the marks `from_x` and `from_y`, in percent of the pitch. Its `kind`, `to_x` and
    `to_y` depend on its receiver, so only those of past passes can be read.

    Collected by Wyscout; Pappalardo et al. 2019, Scientific Data 6:236. CC BY 4.0.

    Args:
        competition: "World Cup", "European Championship", "England", "France", "Germany", "Italy"
            or "Spain", or a list of them. A match is a download of half a megabyte.

    Examples:
        >>> datasets.football("World Cup")
        EventData(128 sequences, 43392 events)
    """
    listed = isinstance(competition, Sequence) and not isinstance(competition, str)
    if not (names := list(competition) if listed else [competition]):
        raise DataError("Name at least one competition, such as 'World Cup'.")
    for name in names:
        check_choice("competition", name, COMPETITIONS)
    with zipfile.ZipFile(fetch(WYSCOUT, "raw_data/matches.zip")) as archive:
        matches = [
            (name, match)
            for name in dict.fromkeys(map(str, names))
            for match in json.loads(archive.read(f"matches_{name.replace(' ', '_')}.json"))
        ]
    matches.sort(key=lambda item: (item[1]["dateutc"], item[1]["wyId"]))
    teams = {one["wyId"]: _unescaped(one["name"]) for one in _read("raw_data/teams.json")}
    roles = {one["wyId"]: one["role"]["name"].lower() for one in _read("raw_data/players.json")}
    events, actors, sequences = [], [], []
    for name, match in tracked(matches, "matches", len(matches)):
        log, half, end = _two_halves(_read(f"processed-v2/files/{match['wyId']}.json")["events"])
        sides = sorted(match["teamsData"].values(), key=lambda side: side["side"] != "home")
        for side, other in (sides, sides[::-1]):
            label, passes = f"{match['wyId']}-{side['teamId']}", list(_passes(log, side["teamId"]))
            events += [
                (label, time, f"p{i}", f"p{j}", *_marks(entry)) for time, i, j, entry in passes
            ]
            for player, stay in _stays(side["formation"], passes, half, end).items():
                actors.append((label, f"p{player}", roles.get(player, "unknown"), *stay))
            who = teams[side["teamId"]], teams[other["teamId"]], int(side is sides[0])
            day = match["dateutc"][:10]
            sequences.append((label, 0, end, name, day, *who, side["score"], other["score"]))
    facts = ["competition", "day", "team", "opponent", "home", "goals", "conceded"]
    data = read_events(
        pd.DataFrame(events, columns=["sequence", "time", "sender", "receiver", *MARKS]),
        actors=pd.DataFrame(actors, columns=["sequence", "actor", "role", "enter", "exit"]),
        sequences=pd.DataFrame(sequences, columns=["sequence", "start", "end", *facts]),
        time_unit="seconds",
        marks=MARKS,
    )
    data = with_notes(data, {name: {"past_only": True} for name in ("kind", "to_x", "to_y")})
    return noted(data, "Collected by Wyscout; Pappalardo et al. 2019. CC BY 4.0.")


def _read(name: str) -> Any:
    return json.loads(fetch(WYSCOUT, name).read_bytes())


def _unescaped(name: str) -> str:
    """Decode the accents, which the files have escaped twice."""
    return re.sub(r"\\u([0-9a-f]{4})", lambda match: chr(int(match[1], 16)), name)


def _two_halves(events: list[Record]) -> tuple[list[tuple[float, Record]], float, int]:
    """Put both halves on one clock. Return their events, the first half's end, and the match's.

    Each half begins a second before its kick-off, so that no event lies on the window's edge.
    """
    half = 1 + max(one["eventSec"] for one in events if one["matchPeriod"] == "1H")
    starts = {"1H": 1.0, "2H": half + 1}
    played = (one for one in events if one["matchPeriod"] in starts)
    log = [(starts[one["matchPeriod"]] + one["eventSec"], one) for one in played]
    log.sort(key=lambda item: item[0])
    return log, half, round(log[-1][0]) + 1


def _passes(log: list[tuple[float, Record]], team: int) -> Iterator[Pass]:
    for (time, event), (_, following) in pairwise(log):
        sender, receiver = event["playerId"], following["playerId"]
        if (
            event["eventName"] == "Pass"
            and event["teamId"] == following["teamId"] == team
            and event["matchPeriod"] == following["matchPeriod"]
            and any(tag["id"] == ACCURATE for tag in event["tags"])
            and 0 != sender != receiver != 0  # 0 is a player who is not known
        ):
            yield round(time, 3), sender, receiver, event


def _marks(entry: Record) -> tuple[str | int, ...]:
    start, end = entry["positions"][0], entry["positions"][-1]
    return entry["subEventName"].lower(), start["x"], start["y"], end["x"], end["y"]


def _stays(
    formation: Record, passes: list[Pass], half: float, end: int
) -> dict[int, tuple[int, int]]:
    """Return when each player came on and went off, widened to cover that player's passes."""

    def clock(minute: int) -> float:
        return min(end, 60 * minute if minute <= 45 else half + 60 * (minute - 45))

    stays = {one["playerId"]: [0.0, float(end)] for one in formation["lineup"]}
    changes = formation["substitutions"]
    for change in changes if isinstance(changes, list) else ():  # Without any, it is "null".
        if (time := clock(change["minute"])) < end and change["playerIn"]:
            stays[change["playerIn"]] = [time, end]
        if change["playerOut"] in stays:
            stays[change["playerOut"]][1] = time
    for one in (*formation["lineup"], *formation["bench"]):
        if one["redCards"] not in ("0", "null") and (stay := stays.get(one["playerId"])):
            stay[1] = max(stay[0], min(stay[1], clock(int(one["redCards"]))))
    for time, *players, _ in passes:
        for player in players:
            stay = stays.setdefault(player, [time, end])
            stay[:] = min(stay[0], time), max(stay[1], time)
    return {player: (int(on), min(end, int(off) + 1)) for player, (on, off) in stays.items()}

"""The football loader, on a made-up match in Wyscout's form and on the real files."""

import json
import zipfile

import pandas as pd
import pytest

from torchrem import Model, TorchremError, datasets, read_events
from torchrem.datasets import wyscout
from torchrem.errors import DataError


def logged(period, second, team, player, name="Pass", tag=1801):
    facts = {"matchPeriod": period, "eventSec": second, "teamId": team, "playerId": player}
    facts |= {"subEventName": "Simple pass", "positions": [{"x": player, "y": 5}, {"x": 6, "y": 7}]}
    return facts | {"eventName": name, "tags": [{"id": tag}]}


def side(team, where, score, lineup, bench=(), substitutions="null", red=None):
    def listed(players):
        return [{"playerId": x, "redCards": "60" if x == red else "0"} for x in players]

    formation = {"lineup": listed(lineup), "bench": listed(bench), "substitutions": substitutions}
    return {"teamId": team, "side": where, "score": score, "formation": formation}


@pytest.fixture
def made_up(tmp_path, monkeypatch):
    change = [{"playerIn": 14, "playerOut": 12, "minute": 55}]
    sides = (
        side(2, "away", 0, [21, 22, 23], red=23),
        side(1, "home", 3, [11, 12, 13], [14, 15], change),
    )
    match = {"wyId": 7, "dateutc": "2018-06-14 15:00:00", "teamsData": dict(enumerate(sides))}
    log = [
        logged("1H", 2.0, 1, 11),
        logged("1H", 4.0, 1, 12, tag=1802),  # It goes astray.
        logged("1H", 5.0, 1, 13),  # An opponent has the next event.
        logged("1H", 6.0, 2, 21),
        logged("1H", 7.0, 2, 22),  # The next player is not known.
        logged("1H", 8.0, 2, 0, "Duel"),
        logged("1H", 2799.0, 1, 11),  # The half ends.
        logged("2H", 500.5, 1, 14),  # That is before the minute of the substitution.
        logged("2H", 502.0, 1, 13, "Shot"),
        logged("2H", 2900.2, 2, 21, "Duel"),
        logged("E1", 1.0, 1, 11),
        logged("E1", 2.0, 1, 13),
    ]
    files = {
        "teams.json": [{"wyId": 1, "name": "K\\u00f6ln"}, {"wyId": 2, "name": "Nice"}],
        "players.json": [{"wyId": x, "role": {"name": "Defender"}} for x in range(30)],
        "7.json": {"events": log},
    }
    for name, content in files.items():
        (tmp_path / name).write_text(json.dumps(content))
    with zipfile.ZipFile(tmp_path / "matches.zip", "w") as archive:
        archive.writestr("matches_World_Cup.json", json.dumps([match]))
    monkeypatch.setattr(wyscout, "fetch", lambda _, name: tmp_path / name.split("/")[-1])


def test_a_pass_has_marks_and_its_end_is_history_only(made_up, tmp_path):
    datasets.football().write(tmp_path / "written")
    data = read_events(tmp_path / "written")
    assert data.sequences[0].marks["from_x"].tolist() == [11, 14]
    assert Model("distance(event(from_x), previous(to_x, of=receiver))", "choice").terms(data)
    with pytest.raises(TorchremError, match="'to_x' depends on its receiver"):
        Model("event(to_x):inertia()", "choice").terms(data)


def test_a_match_gives_each_team_its_passes_and_its_stays(made_up):
    tables = datasets.football().tables()
    assert tables["events"][["sequence", "time", "sender", "receiver"]].values.tolist() == [
        ["7-1", 3.0, "p11", "p12"],
        ["7-1", 3301.5, "p14", "p13"],
        ["7-2", 7.0, "p21", "p22"],
    ]
    stays = tables["actors"].set_index("actor")[["enter", "exit"]].T.to_dict("list")
    whole = dict.fromkeys(["p11", "p13", "p21", "p22"], [0, 5702])  # noqa: RUF024
    assert stays == whole | {"p12": [0, 3401], "p14": [3301, 5702], "p23": [0, 3701]}
    facts = tables["sequences"][["team", "opponent", "home", "goals", "conceded"]].values.tolist()
    assert facts == [["Köln", "Nice", 1, 3, 0], ["Nice", "Köln", 0, 0, 3]]


@pytest.mark.parametrize("competition", ["world cup", ["England", "Wales"], [], 2018])
def test_an_unknown_competition_is_refused_before_any_download(competition):
    with pytest.raises(DataError, match="competition"):
        datasets.football(competition)


def test_the_world_cup(football_files):
    data = datasets.football()
    assert (len(data), data.n_events) == (128, 43392)
    assert pd.Series([one.covariates["team"] for one in data]).nunique() == 32

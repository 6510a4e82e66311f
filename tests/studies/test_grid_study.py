"""The paper's 21 models, on classrooms and on data that lack their columns."""

import pandas as pd
import pytest
import yaml

import torchrem
from torchrem.commands.config.composing import shipped_configs
from torchrem.simulation.scenarios import CLASSROOM, classrooms

NAMES = [letter + number for number in "123" for letter in "ABCDEFG"]
SHORT = ["inference.chains=2", "inference.warmup=30", "inference.draws=40"]


def test_the_configs_hold_the_papers_terms():
    data = classrooms(rooms=1, events=1).data

    def terms(name):
        config = yaml.safe_load((shipped_configs() / "model" / f"{name}.yaml").read_text())
        return torchrem.Model(config["formula"]).terms(data)

    found = {name: terms(name) for name in NAMES}
    assert found["A1"] == list(CLASSROOM)
    assert set(found["A1"]) == {*found["B1"], *found["C1"], *found["D1"]}
    for letter, dyadic in zip("ABCDEFG", [8, 4, 3, 2, 14, 11, 8], strict=True):
        assert [len(found[letter + n]) - 7 - dyadic for n in "123"] == [8, 6, 2]
        assert set(found[f"{letter}1"]) == {*found[f"{letter}2"], *found[f"{letter}3"]}
    for plain, crossed in zip("BCD", "EFG", strict=True):
        added = set(found[f"{crossed}1"]) - set(found[f"{plain}1"])
        assert {term.rpartition("[")[2] for term in added} == {"groupwork]", "silent]"}


@pytest.mark.slow
def test_a1_wins_on_classrooms_simulated_from_it(study):
    models = "study.models=[G1,E1,C1,B1,A3,A2,A1]"
    status, out, _ = study("study=grid", "data.rooms=4", "data.events=200", models, *SHORT)
    table = pd.read_csv(out / "grid.csv")
    assert status == 0 and len(table) == 7 and not table["left_out"].any()
    assert table["model"][0] == "A1" and table["difference"][1] > 10


def test_columns_are_mapped_and_missing_terms_are_named(study, groups, tmp_path):
    people = pd.DataFrame({"actor": groups.data.sequences[0].actors})
    people["the role"] = ["staff"] * 2 + ["guest"] * 8
    one = groups.data.sequences[0]
    names = people["actor"].to_numpy()
    events = pd.DataFrame({"sender": names[one.sender], "receiver": names[one.receiver]})
    people.to_csv(tmp_path / "people.csv", index=False)
    events.to_csv(tmp_path / "events.csv", index=False)
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "mine.yaml").write_text("formula: pshift(AB-BA) + sender(age)")
    status, out, said = study(
        "study=grid",
        "data=files",
        f"data.events={tmp_path / 'events.csv'}",
        f"data.actors={tmp_path / 'people.csv'}",
        "inference=mle",
        "study.models=[C3,D3,mine,'pshift(AB-BY)']",
        "study.columns={teacher:'the role.staff'}",
        f"--config-dir={tmp_path}",
    )
    assert status == 0, said
    table = pd.read_csv(out / "grid.csv").set_index("model")
    assert table.loc["C3", "formula"].startswith('sender("the role",level=staff) + receiver(')
    assert table.loc["D3", "same_as"] == "C3"
    assert table["left_out"].to_dict() == {"C3": 7, "D3": 6, "mine": 1, "pshift(AB-BY)": 0}
    direct = torchrem.Model("pshift(AB-BY)").fit(torchrem.read_events(events, actors=people), "mle")
    assert table.loc["pshift(AB-BY)", "aic"] == pytest.approx(direct.criteria()["aic"])
    for term in pd.read_csv(out / "left_out.csv")["term"]:
        assert term in said and term in (out / "findings.txt").read_text()


def test_from_python_the_grid_takes_formulas_by_name(groups):
    data, formulas = groups.data.head(40), {"turns": "pshifts()", "core": ["sender(core)"]}
    findings = torchrem.studies.grid(
        data, torchrem.Model("1", pooling="complete"), formulas, method="mle"
    )
    found = findings.tables["grid"].set_index("model")["aic"]
    for name, formula in formulas.items():
        alone = torchrem.Model(formula, pooling="complete").fit(data, "mle")
        assert found[name] == alone.criteria()["aic"]

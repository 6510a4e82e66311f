"""Advice can be pasted: into Python from Python, and into a shell from a command."""

import re
import shlex

import pandas as pd
import pytest
from omegaconf import OmegaConf

from tests.advice import in_python, in_shell
from tests.data.conftest import CASES, KINDS
from tests.test_messages import messages
from torchrem import Model, TorchremError, read_events
from torchrem.commands.advice import advise_for, as_overrides
from torchrem.commands.config.composing import composer
from torchrem.commands.config.overrides import prepare
from torchrem.errors import option


def composed(text):
    advise_for([])
    with composer("fit", None, None) as configs:
        overrides = prepare("fit", ["data=files", *shlex.split(as_overrides(text))])
        cfg = configs.compose(overrides)
        return {
            key: OmegaConf.to_container(cfg[key], resolve=True)
            for key in ("data", "model", "prior", "inference")
        }


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("stays-other-headers", ""),
        ("gaps-of-one-session", "data.columns.events.sequence=session"),
        ("risk-set-columns", ""),
        ("two-mode", ""),
        ("comma-in-names", ""),
        ("replies-by-id", ""),
        ("no-header", ""),
        ("clock-without-colon", "data.start=930"),
        ("set-notations", "data.several_receivers=set"),
        ("speakers-only", ""),
    ],
)
def test_the_commands_advice_settles_the_matter(command, name, options):
    tables = [f"data.{x.stem}={x}" for x in (CASES / name).iterdir() if x.stem in KINDS]
    refused = name in ("comma-in-names", "no-header", "set-notations", "speakers-only")
    told = command(f"check {options}", *tables, status=2 * refused).err
    assert not in_python(told)
    advised = in_shell(told)[-1 if refused else 0]
    again = command(f"fit {options} inference=map --cfg job", "data=files", *tables, *advised)
    assert again.err == ""
    assert command(f"check {options}", *tables, *advised).err == ""


def test_a_missing_column_is_named_in_the_commands_form(command, tmp_path):
    (tmp_path / "e.csv").write_text("who,receiver\na,b\nb,a\n")
    told = command("check data.events=e.csv", status=2).err
    assert "data.columns.sender=..." in told
    command("check data.events=e.csv data.columns.sender=who")


@pytest.mark.parametrize(
    "text",
    ["a b", "it's", 'say "x"', "1.10", "true", "a,b", "Start (s)", "${x}", "x\\", "é=[1]", "7"],
)
def test_any_text_survives_both_forms(text):
    for name, value in (
        ("columns", {"actors": {"exit": text}}),
        ("ignore", [text, "b"]),
        ("broadcast", text),
    ):
        assert in_python(option(name, value))[0] == {name: value}
        assert composed(option(name, value))["data"][name] == value


def test_a_header_may_be_a_key():
    assert composed(option("levels", {"my (x)": "sorted"}))["data"]["levels"] == {
        "my (x)": "sorted"
    }


def test_every_option_with_a_value_in_the_source_composes():
    texts = {text for _, text in messages()}
    found = {
        repr(x): x
        for text in texts
        for x in in_python(text)
        if not re.search("{}|Ellipsis", repr(x))
    }
    advised = [option(*next(iter(x.items()))) for x in found.values()]
    advised = [
        text for text in advised if re.match(r"'?(data|model|prior|inference)", as_overrides(text))
    ]
    assert len(advised) > 50
    for text in advised:
        ((name, value),) = in_python(text)[0].items()
        got = [own[name] for own in composed(text).values() if name in own]
        assert value in got or name == "prior", text


def test_a_formulas_options_and_the_users_text_stay_as_they_are():
    text = "Use inertia(half_life=5,type=a), or memory(marks=[a]), for 'start=3' in pooling."
    assert as_overrides(text) == text
    assert (
        as_overrides("Use method='map', or Prior(kinds=2).")
        == "Use inference=map, or prior.kinds=2."
    )


@pytest.mark.parametrize(
    ("formula", "ours"),
    [
        ("~ inertia() + reciprocity()", "no '~'"),
        ("inertia() - 1", "'0 +'"),
        ("inertia() + (1 | sender)", "sender(actor, random=true)"),
        ("sender(factor(x))", 'levels={"x": "sorted"}'),
        ("psABBA()", "pshift(AB-BA)"),
        ("PSAB-BA", "pshift(AB-BA)"),
    ],
)
def test_rs_spelling_is_answered_with_ours(formula, ours):
    with pytest.raises(TorchremError, match=re.escape(ours)):
        Model(formula)


def test_an_unused_level_and_a_year_are_named_as_the_cause():
    from tests.evaluation.test_other_data import events

    actors = pd.DataFrame({"actor": list("abcde"), "year": [2019, 2020, 2021, 2020, 2019]})
    data = read_events(
        events(), actors=actors.assign(team=list("uvuvu")), levels={"team": list("tuv")}
    )
    with pytest.raises(TorchremError, match="No actor has the level 't' of 'team'"):
        Model("sender(team)", pooling="complete").fit(data, "mle")
    assert "so it is unused" in Model("sender(team)").fit(data, "map").warnings[0]
    with pytest.raises(TorchremError, match="centre it"):
        Model("sender(year)*receiver(year)", pooling="complete").fit(data, "mle")


def test_a_runs_notes_and_report_advise_as_the_command_does(command, no_figures, tmp_path):
    events = CASES / "two-mode" / "events.csv"
    told = command(f"fit data=files data.events={events} inference=map out=run")
    for text in (told.out, told.err, (tmp_path / "run" / "report.html").read_text()):
        assert "data.risk_set=two_mode" in text

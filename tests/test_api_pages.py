"""Every public name is in the API pages, with its arguments and an example that is right."""

import doctest
import inspect
import re
import runpy
from contextlib import chdir
from operator import attrgetter
from pathlib import Path

import pytest

import torchrem

DOCS = Path(__file__).parents[1] / "docs"
PAGES = {path.stem: path.read_text("utf-8") for path in DOCS.glob("api/*.md")}


def public():
    for name in torchrem.__all__:
        item = getattr(torchrem, name)
        if inspect.ismodule(item):
            own = (x for x in item.__all__ if x not in torchrem.__all__)
            yield from (f"{name}.{member}" for member in own)
            continue
        yield name
        if name in ("EventData", "Fit", "Model"):
            methods = [x for x, value in vars(item).items() if inspect.isfunction(value)]
            methods += ["head", "select"] * (name == "EventData")
            yield from (f"{name}.{method}" for method in methods if not method.startswith("_"))


NAMES = list(public())
# Users are given these, and never construct them.
GIVEN = ("EventData", "Fit", "History", "Statistic", "scenarios.Scenario", "studies.Findings")


@pytest.fixture(scope="module")
def setting(tmp_path_factory):
    script = tmp_path_factory.mktemp("api") / "setting.py"
    script.write_text(re.search(r"```python\n(.*?)```", PAGES["index"], re.DOTALL)[1])
    return runpy.run_path(str(script))


@pytest.mark.parametrize("name", NAMES)
def test_the_example_is_right(name, setting, tmp_path, request):
    if name.startswith("datasets."):
        large = {"datasets.football": "football_files", "datasets.chat": "chat_files"}
        request.getfixturevalue(large.get(name, "upstream"))
    text = inspect.getdoc(attrgetter(name)(torchrem))
    example = doctest.DocTestParser().get_doctest(text, dict(setting), name, None, 0)
    with chdir(tmp_path):
        failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


def test_every_name_is_on_a_page_with_its_arguments():
    shown = set(re.findall(r"^::: torchrem\.(\S+)", "\n".join(PAGES.values()), re.MULTILINE))
    assert [name for name in NAMES if not {name, name.split(".")[0]} & shown] == []
    missing = []
    for name in (name for name in NAMES if name not in GIVEN and "Torchrem" not in name):
        item, module = attrgetter(name)(torchrem), name.split(".")[0]
        text = item.__doc__.split("Examples:")[0] + PAGES.get(module, "")
        text += torchrem.Fit.recall.__doc__ * bool(re.search(r"as in `(Fit\.)?recall`", text))
        text += " data model settings" * (module == "studies")  # as the module's docstring says
        for argument in inspect.signature(item).parameters.keys() - {"self", "args", "kwargs"}:
            missing += [(name, argument)] * (not re.search(rf"\b{argument}\b", text))
    assert missing == []


def test_the_table_of_three_events(setting):
    section = (DOCS / "terms.md").read_text("utf-8").split("## Three events")[1].split("\n## ")[0]
    header, _, *rows = (line.strip("|").split("|") for line in section.splitlines() if "|" in line)
    pairs = [cell.strip().replace("→", "") for cell in header[1:]]
    assert len(rows) > 20
    for term, *cells in rows:
        printed = {pair: float(x) for pair, x in zip(pairs, cells, strict=True) if "·" not in x}
        assert setting["values"](term.strip(" `")) == printed, term

"""No circle of imports, no private name outside its module, and docstrings that are sentences."""

import ast
import re
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "torchrem").rglob("*.py")
}


def imported(tree):
    """Inside functions and for types too."""
    for node in ast.walk(tree):
        for name in node.names if isinstance(node, ast.ImportFrom | ast.Import) else ():
            module = getattr(node, "module", None) or name.name
            yield f"{module}.{name.name}" if f"{module}.{name.name}" in TREES else module, name.name


def private(name):
    return name.startswith("_") and not name.endswith("__")


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "attr", None) or getattr(node, "id", "")


def test_no_imports_go_in_a_circle():
    # The root imports nothing until a name is asked for.
    graph = {name: {m for m, _ in imported(tree)} for name, tree in TREES.items() if "." in name}
    assert "torchrem.fit" in graph["torchrem.model"]
    TopologicalSorter(graph).prepare()


def test_private_names_stay_in_their_module():
    own = {name: set(filter(private, defined(tree))) for name, tree in TREES.items()}
    ours, found = set().union(*own.values()), []
    assert "_specification" in ours
    for name, tree in TREES.items():
        found += [(name, x) for m, x in imported(tree) if m in TREES and private(x)]
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and node.attr in ours - own[name]:
                inherited = ast.unparse(node.value) in ("self", "cls", "super()")
                found += [(name, node.attr)] * (not inherited)
    assert found == []


def test_no_two_classes_have_one_name():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert names["Factor"] == 1
    assert [name for name, count in names.items() if count > 1] == []


def test_no_docstring_opens_as_a_fragment_does():
    """A docstring opens with a verb, and so with no article, preposition, question word or code."""
    fragment = re.compile(
        r"[^A-Z]|(An?|The|Of|With|Without|As|In|On|For|From|By|Whether|What|Which|Where|When|How"
        r"|Each|Every|One|All|Its?|Th(is|at|ese|ose))\b"
    )
    kinds = ast.Module | ast.ClassDef | ast.FunctionDef
    nodes = (node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, kinds))
    texts = list(filter(None, map(ast.get_docstring, nodes)))
    assert len(texts) > 1000 and fragment.match("Of fixed effects.")
    assert [text.splitlines()[0] for text in texts if fragment.match(text)] == []


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    packages = {name for name in TREES if (ROOT / name.replace(".", "/")).is_dir()}
    assert packages | {"torchrem.conf"} == set(listed["packages"])

"""No circle of imports, and no module reaches for another's private names."""

import ast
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

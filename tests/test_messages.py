"""Every option that an error or a warning names exists."""

import ast
import inspect
import re
from dataclasses import fields
from pathlib import Path

import pytest
import yaml
from hydra.conf import SweepDir

import torchrem
from torchrem.data.options import RISK_SETS
from torchrem.inference.methods.registry import METHODS
from torchrem.likelihoods import LIKELIHOODS
from torchrem.priors.prior import NAMED
from torchrem.specification import POOLINGS
from torchrem.statistics.registry import SHORTHANDS, STATISTICS
from torchrem.training.options import TrainingOptions

ROOT = Path(__file__).parents[1]
VALUES = {
    "method": METHODS,
    "likelihood": LIKELIHOODS,
    "pooling": POOLINGS,
    "prior": NAMED,
    "risk_set": RISK_SETS,
    "inference": [path.stem for path in ROOT.glob("conf/inference/*.yaml")],
}


def messages():
    """Each file's prose outside docstrings. An f-string's values stand as braces."""
    for path in sorted((ROOT / "torchrem").rglob("*.py")):
        tree = ast.parse(path.read_text())
        skip = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            text = node.value if isinstance(node, ast.Constant) else None
            if isinstance(node, ast.JoinedStr):
                skip |= set(map(id, node.values))
                text = "".join(
                    x.value if isinstance(x, ast.Constant) else "{}" for x in node.values
                )
            if (
                id(node) not in skip
                and isinstance(text, str)
                and re.search(r"[a-z]{2} [a-z]", text)
                and not re.match(r"<\w+ class=", text)  # markup
            ):
                yield path.name, text


def keys(value):
    for key, item in value.items() if isinstance(value, dict) else ():
        yield str(key)
        yield from keys(item)


def options():
    """The arguments of all that users can call, and the keys of every config."""
    public = [getattr(torchrem, name) for name in torchrem.__all__]
    public += [getattr(x, name) for x in public if inspect.ismodule(x) for name in x.__all__]
    members = (item for x in public if inspect.isclass(x) for item in vars(x).items())
    public += [x for name, x in members if name == "__init__" or not name.startswith("_")]
    public += [*METHODS.values(), *SHORTHANDS.values(), *(x.__init__ for x in STATISTICS.values())]
    names = {field.name for field in fields(TrainingOptions)} | {
        *STATISTICS,
        *vars(torchrem.Statistic),
    }
    names |= {field.name for field in fields(SweepDir)}
    for function in filter(inspect.isfunction, public):
        names |= {function.__name__, *inspect.signature(function).parameters}
    for path in ROOT.glob("conf/**/*.yaml"):
        names |= {path.stem, path.parent.name, *keys(yaml.safe_load(path.read_text()))}
    return names


def unknown(text, known):
    """What the text names as `option=`, as `option=value` or as a snake_case word, in vain."""
    named = re.findall(r"(?<![\w{}-])(?<!columns\.)([a-z_]+)=", text)
    named += re.findall(r"(?<![\w{}/.'\"-])([a-z]+(?:_[a-z]+)+)\b(?![/(]|\.\w)", text)
    wrong = [name for name in named if name not in known]
    for name, value in re.findall(r"\b([a-z_]+)=['\"]?(\w+)\b(?!\.\w)", text):
        wrong += [f"{name}={value}"] * (name in VALUES and value not in VALUES[name])
    return wrong


@pytest.fixture(scope="module")
def known():
    return options() | {value for values in VALUES.values() for value in values}


def test_the_check_sees_a_wrong_name_and_a_wrong_value(known):
    text = "Raise n_events= or max_memory, or use pooling='full' or controls=20."
    assert set(unknown(text, known)) == {"n_events", "max_memory", "pooling=full"}


def test_every_option_in_a_message_exists(known):
    found = list(messages())
    assert len(found) > 500
    assert [(file, wrong) for file, text in found if (wrong := unknown(text, known))] == []

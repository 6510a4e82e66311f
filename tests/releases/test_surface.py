"""Every name, argument, import path, command and config key of every release is still there."""

import json
from importlib import import_module
from pathlib import Path

import pytest

import torchrem
from tests.releases.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


def accepts(now, then):
    """Whether every call that the old arguments allowed still means the same."""
    ordered = [[name.strip("=") for name in names if name[0] != "*"] for names in (now, then)]
    required = [{name.strip("*") for name in names if name[-1] != "="} for names in (now, then)]
    return (
        ordered[0][: len(ordered[1])] == ordered[1]
        and {name.strip("*=") for name in then} <= {name.strip("*=") for name in now}
        and required[0] <= required[1]
    )


def test_the_comparison_sees_each_kind_of_break():
    then = ["a", "b=", "*c="]
    assert accepts(["a=", "b=", "c=", "*d="], then)
    for now in (["b", "a=", "*c="], ["a", "b="], ["a", "b", "*c="], ["a", "*b=", "*c="]):
        assert not accepts(now, then)
    assert RELEASES


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_a_release_is_whole(release):
    then, now = json.loads(release.read_text()), surface()
    assert set(then["names"]) - set(now["names"]) == set()
    assert [
        name for name, old in then["names"].items() if not accepts(now["names"][name], old)
    ] == []
    for kind in ("commands", "configs"):
        assert set(then[kind]) - set(now[kind]) == set()
    for name, home in then["homes"].items():
        assert getattr(import_module(home), name) is getattr(torchrem, name)

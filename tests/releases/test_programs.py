"""A release's programs get the shapes and labels that they got, and its fits the same numbers."""

import json
from pathlib import Path

import pytest

from tests.releases.programs import PROGRAMS, answers, form

RESULTS = [
    pytest.param(name, expected, id=f"{path.stem}-{name}")
    for path in sorted(Path(__file__).with_name("results").glob("*.json"))
    for name, expected in json.loads(path.read_text()).items()
]


@pytest.mark.parametrize(("name", "expected"), RESULTS)
def test_a_released_result_stands(name, expected):
    if name in PROGRAMS:
        assert form(PROGRAMS[name]()) == expected
        return
    found = answers(name)
    for question, numbers in expected.items():
        assert found[question] == pytest.approx(numbers, rel=1e-6), question

"""The field's other terms give the same numbers as relevent and remstimate."""

import pytest

import torchrem

CASES = 36


@pytest.mark.parametrize("number", range(CASES))
def test_the_catalogue_matches_r(reference, number):
    cases = reference("mcfarland-catalogue.json")
    assert len(cases) == CASES
    case = cases[number]
    data = torchrem.datasets.mcfarland(
        lesson=case["day"], broadcasts="drop", end=case["end"], directed=case.get("directed", True)
    )
    fit = torchrem.Model(case["formula"], case["likelihood"]).fit(data, method="mle")
    summary = fit.summary().set_index("term")
    assert fit.criteria()["log_likelihood"] == pytest.approx(case["log_likelihood"], abs=1e-4)
    for term, expected in case["terms"].items():
        assert summary.loc[term, "estimate"] == pytest.approx(expected["estimate"], abs=1e-3), term
        assert summary.loc[term, "sd"] == pytest.approx(expected["sd"], abs=1e-3), term

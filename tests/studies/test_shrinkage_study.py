"""The shrinkage study, with a known truth and with one taken from a fit."""

import pytest

from torchrem.studies import shrinkage


def test_pooling_cuts_the_error_most_where_events_are_few(experiment):
    tables = shrinkage(*experiment(), [8, 150], replicates=3, method="map").tables
    beta = tables["shrinkage"].query("parameter == 'beta'").set_index(["method", "events"])
    assert beta["gain"]["separate", 8] > max(0.1, 3 * beta["gain"]["separate", 150])
    assert beta["mse"]["hierarchical", 150] < 0.4 * beta["mse"]["hierarchical", 8]

    estimates = tables["estimates"].query("events == 8 and method == 'separate'")
    errors = tables["errors"].query("events == 8 and method == 'separate' and parameter == 'beta'")
    by_replicate = errors.groupby("replicate")["mse"].mean()
    assert by_replicate[1] == pytest.approx(((estimates.truth - estimates.estimate) ** 2).mean())
    assert by_replicate.nunique() == 3
    assert estimates.groupby("term")["truth"].std().mean() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("given", "simulated"), [(3, 3), (1, 20)])
def test_data_without_a_truth_are_simulated_from_their_fit(experiment, untimed, given, simulated):
    data = untimed.select(untimed.labels[:given])
    findings = shrinkage(
        *experiment("pshift(AB-BA) + sender(core)", data), [10, 100], 2, method="map"
    )
    assert "no known effects" in findings.notes[0]
    assert findings.tables["estimates"]["sequence"].nunique() == simulated
    mse = findings.tables["shrinkage"].set_index(["parameter", "method", "events"])["mse"]
    assert mse["beta", "separate", 100] < mse["beta", "separate", 10]


def test_a_completely_pooled_term_does_not_vary_in_the_replicates(experiment, untimed):
    model = {"prior": {"pooled": ["sender(core)"]}}
    findings = shrinkage(
        *experiment("pshift(AB-BA) + sender(core)", untimed, model), 10, 1, method="map"
    )
    values = findings.tables["estimates"].groupby("term")["truth"].nunique()
    assert values.to_dict() == {"pshift(AB-BA)": 3, "sender(core)": 1}

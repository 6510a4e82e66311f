"""`torchrem study`: its folder, its warnings, and a user's mistakes."""

import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchrem

SMALL = ["data.sequences=3", "data.events=30"]


def test_the_folder_has_tables_figures_logs_and_condensed_warnings(study):
    sampler = ["inference.chains=2", "inference.warmup=10", "inference.draws=10"]
    status, out, said = study(*SMALL, "study.events=10", "study.at=5", "study.held_out=1", *sampler)
    assert status == 0
    assert said.count("effective sample size") == 1 and "In 4 of 4 fits" in said
    assert pd.read_csv(out / "warnings.csv")["fit"].nunique() == 4
    assert {path.name for path in (out / "figures").iterdir()} == {"recall.png", "gain.png"}
    board = EventAccumulator(str(out / "tensorboard")).Reload()
    (point,) = board.Scalars("recall_all/at_5/truth")
    row = pd.read_csv(out / "recall.csv").query("design == 'all' and method == 'truth'")
    assert (point.step, point.value) == (10, pytest.approx(row["recall"].item()))
    assert "figures/gain" in board.Tags()["images"]
    assert study(*SMALL)[0] == 2  # the folder is taken


def test_labels_stay_text_and_never_become_paths(study, tmp_path):
    names = ["$x^$", "<script>", "=1+1"]
    rows = [("../$up^$", names[k % 3], names[(k + 1 + k // 7 % 2) % 3]) for k in range(30)]
    rows += [("b", receiver, sender) for _, sender, receiver in rows[:20]]
    events = tmp_path / "events.csv"
    pd.DataFrame(rows, columns=["sequence", "sender", "receiver"]).to_csv(events, index=False)
    status, out, said = study(
        "study=adequacy",
        "data=files",
        f"data.events={events}",
        "model.formula=pshift(AB-BY)",
        """study.against=['sender(actor,level="$x^$")']""",
        "inference=map",
    )
    assert status == 0 and "left out" not in said, said
    assert sorted(path.name for path in tmp_path.iterdir()) == ["events.csv", "out"]
    assert len(list((out / "figures").glob("*.png"))) == 4
    assert set(pd.read_csv(out / "surprise.csv")["sender"]) == {"$x^$", "<script>", "'=1+1"}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["study.events=[30]"], "Lower study.events"),
        (["study.at=[]"], "at least one number"),
        (["inference=mle"], "mle cannot fit a hierarchy"),
        (["study=shrinkage", "study.replicates=0"], "study.replicates"),
        (["study=shrinkage", "model.pooling=none"], "pooling unset"),
        (["study=adequacy", "study.sequence=group9"], "no sequence 'group9'"),
        (["study=adequacy", "study.against=[A1]"], "no column 'teacher'"),
        (["study=grid", "study.models=[A1]", "inference=map"], "DIC needs draws"),
        (["study=grid", "study.models=[conversaton]"], "Did you mean 'conversation'"),
        (["study=grid", "study.models=['sender(cor)']"], "Did you mean 'core'"),
        (["study=grid", "study.models=[A1]", "study.columns={teacher:cor}"], "mean 'core'"),
        (["study=grid", "study.models=[A1]", "study.columns={techer:core}"], "mean 'teacher'"),
        (["study=grid", "study.models=[A3]", "prior.pooled=[typo]"], "no model has"),
    ],
)
def test_a_mistake_is_explained_and_leaves_no_folder(study, overrides, message):
    status, out, said = study("data=core_periphery", *SMALL, *overrides)
    assert status == 2 and message in said, said
    assert not out.exists()


def test_ctrl_c_in_one_fit_ends_the_study(groups):
    def interrupt(progress):
        if progress.done == progress.total - 5:
            raise KeyboardInterrupt

    settings = {"chains": 2, "warmup": 10, "draws": 30, "callbacks": [interrupt]}
    with pytest.raises(KeyboardInterrupt):
        torchrem.studies.adequacy(groups.data.head(10), torchrem.Model("pshift(AB-BA)"), **settings)

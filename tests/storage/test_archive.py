"""A saved fit comes back the same, or not at all."""

import json
import sys

import numpy as np
import pytest
import safetensors
import torch
from pandas.testing import assert_frame_equal

import torchrem
from torchrem.errors import FitFileError, TorchremWarning
from torchrem.statistics.composite import Composite, Product
from torchrem.statistics.formula import parse
from torchrem.storage import container
from torchrem.storage.archive import FORMAT
from torchrem.storage.values import decode, encode

QUICK = {"chains": 2, "warmup": 10, "draws": 10}


def again(fit, path):
    fit.save(path)
    return torchrem.load(path)


def assert_same(loaded, fit):
    assert_frame_equal(loaded.summary(), fit.summary(), check_exact=True)
    for name in ("settings", "diagnostics", "warnings", "formula", "likelihood", "pooling"):
        assert getattr(loaded, name) == getattr(fit, name)
    assert loaded.criteria() == fit.criteria()
    assert loaded.log_score() == pytest.approx(fit.log_score(), rel=1e-12)


@pytest.fixture(scope="module")
def saved(groups, tmp_path_factory):
    path = tmp_path_factory.mktemp("fits") / "small.fit"
    torchrem.Model("pshift(AB-BA)", pooling="complete").fit(groups, "mle").save(path)
    return path


def rewritten(saved, path, change, version=FORMAT):
    """A copy whose document is changed and whose checksum is right."""
    document, tensors = container.read(saved, "fit", FORMAT)
    change(document)
    container.write(path, "fit", version, document, tensors)
    return path


@pytest.mark.parametrize(
    ("formula", "arguments", "method"),
    [
        ("sender(core)*pshift(AB-BA)", {"prior": "student_t"}, "mcmc"),
        ("0 + recency(send)", {"pooling": "none"}, "mle"),
        ("recency(send) + intercept", {"prior": {"terms": {"intercept": {"mu_sd": 9}}}}, "map"),
        ("pshifts()", {"rate": "sender(core)"}, "map"),
        ("pshift(AB-BA)", {"likelihood": "actor"}, "map"),
        ("sender(actor) + recency(send)", {"likelihood": "ordinal", "controls": 5}, "map"),
    ],
)
def test_round_trip(groups, tmp_path, formula, arguments, method):
    fit = torchrem.Model(formula, **arguments).fit(groups, method, **QUICK)
    loaded = again(fit, tmp_path / "a.fit")
    assert_same(loaded, fit)
    assert_same(again(loaded, tmp_path / "a.fit"), fit)
    assert loaded._bound.specification.prior == fit._bound.specification.prior


def test_numpy_settings_become_json(groups, tmp_path):
    options = {"draws": np.int64(5), "steps": np.int32(5), "learning_rate": np.float32(0.5)}
    fit = torchrem.Model("pshift(AB-BA)").fit(groups, "svi", **options)
    assert json.loads(json.dumps(fit.settings)) == again(fit, tmp_path / "a.fit").settings


def test_any_safetensors_reader_opens_it(saved):
    with safetensors.safe_open(saved, "numpy") as file:
        document = json.loads(file.get_tensor("document").tobytes())
        assert file.get_tensor("parameters.beta").shape == (1, 1, 3, 2)
    assert document["model"]["layout"]["terms"] == ["intercept", "pshift(AB-BA)"]


def test_every_cut_and_every_altered_byte_is_refused(saved, tmp_path):
    whole, path = saved.read_bytes(), tmp_path / "damaged.fit"
    places = [*range(140), *range(140, len(whole), 97), len(whole) - 1]
    cut = (whole[:at] for at in places)
    altered = (whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in places)
    for content in (*cut, *altered, whole + b"\0"):
        path.write_bytes(content)
        with pytest.raises(FitFileError, match=r"damaged\.fit"):
            torchrem.load(path)


def test_other_files_are_refused(saved, tmp_path):
    torch.save({"beta": torch.ones(2)}, tmp_path / "pickled")
    container.write(tmp_path / "state", "checkpoint", 1, {}, {})
    rewritten(saved, tmp_path / "newer", lambda _: None, version=FORMAT + 1)
    rewritten(saved, tmp_path / "partial", lambda document: document.pop("estimate"))
    for name, message in {
        "absent": "absent",
        "pickled": "not a torchrem fit",
        "state": "is a checkpoint, not a fit",
        "newer": f"format {FORMAT + 1}.*upgrade",
        "partial": "cannot be rebuilt",
    }.items():
        with pytest.raises(FitFileError, match=message):
            torchrem.load(tmp_path / name)


def test_terms_must_come_back_as_they_were_labelled(saved, tmp_path):
    def change(document):
        document["model"]["layout"]["terms"].reverse()

    with pytest.raises(FitFileError, match="saved with the terms"):
        torchrem.load(rewritten(saved, tmp_path / "a.fit", change))


@pytest.mark.parametrize("key", ["name", "class", "formula"])
def test_loading_imports_nothing_that_the_file_names(saved, tmp_path, monkeypatch, key):
    (tmp_path / "named_in_a_fit.py").write_text("class Term: ...")
    monkeypatch.syspath_prepend(tmp_path)

    def change(document):
        (record,) = document["model"]["formula"]["statistics"]
        del record["formula"]
        record |= {"name": None, "class": "Term", "args": [], "kwargs": {"dict": []}}
        record[key] = "named_in_a_fit.Term"

    with pytest.raises(FitFileError, match="register"):
        torchrem.load(rewritten(saved, tmp_path / "a.fit", change))
    assert "named_in_a_fit" not in sys.modules


def test_a_full_disk_leaves_the_earlier_file(saved, tmp_path, disk_limit):
    path, fit = tmp_path / "a.fit", torchrem.load(saved)
    path.write_text("earlier")
    disk_limit(1000)
    try:
        with pytest.raises((OSError, FitFileError), match=r"a\.fit"):
            fit.save(path)
    finally:
        disk_limit(None)
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_values_keep_their_types():
    value = [None, True, 2**70, -0.5, float("inf"), "é", (1, [2]), {3: {"float": "x"}}, {1, 2}]
    tensors = {}
    arrays = [np.arange(6)[::-2], np.array(["a", "b"]), torch.eye(2).T]
    *plain, numbers, text, tensor = decode(
        json.loads(json.dumps(encode(value + arrays, tensors), allow_nan=False)), tensors
    )
    assert repr(plain) == repr(value)
    assert (numbers.tolist(), text.tolist()) == ([5, 3, 1], ["a", "b"])
    assert torch.equal(tensor, torch.eye(2))


def own_classes():
    """Made anew for each test, as registering marks a class."""

    class Table(torchrem.Statistic):
        changes = ""

        def __init__(self, table, transform=None):
            super().__init__()
            self.table, self.transform = torch.as_tensor(table), transform or (lambda x: x)

        def features(self, history, step, sender, receiver):
            return self.transform(self.table[sender % 10, receiver % 10])

    class Mixed(Composite):
        def __init__(self, parts):
            super().__init__(parts)
            self.note, self.dropout = {}, torch.nn.Dropout()

        def setup(self, data):
            super().setup(data)
            self.layer = torch.nn.Linear(sum(self.widths), 1).requires_grad_(False)
            self.note = {"drawn": float(torch.rand(()))}

        def forward(self, features):
            return self.dropout(self.layer(features)).tanh() * self.note["drawn"]

        def get_extra_state(self):
            return self.note

        def set_extra_state(self, state):
            self.note = state

    return Table, Mixed


def table(cls, **arguments):
    statistic = cls(np.random.default_rng(0).random((10, 10)), **arguments)
    statistic.label = "table"
    return statistic


def test_own_statistics_keep_arguments_state_and_frozen_weights(groups, tmp_path):
    Table, Mixed = own_classes()
    torchrem.register("table")(Table), torchrem.register("mixed")(Mixed)
    shift, recency = parse("pshift(AB-BA) + recency(send)").statistics
    formula = [Product([table(Table), shift]), Mixed([recency, table(Table)]).eval()]
    fit = torchrem.Model(formula).fit(groups, "map", seed=5)
    assert any("conditional on the learned" in message for message in fit.warnings)
    stream = torch.get_rng_state()
    loaded = again(fit, tmp_path / "a.fit")
    assert torch.equal(stream, torch.get_rng_state())
    assert_same(loaded, fit)
    assert [p.requires_grad for p in loaded._bound.networks[0].parameters()] == [False] * 2


@pytest.mark.parametrize("name", ["Table", "another_name"])
def test_an_unregistered_class_saves_and_loads_once_registered(groups, tmp_path, name):
    Table, _ = own_classes()
    fit = torchrem.Model([table(Table)]).fit(groups, "map")
    with pytest.raises(FitFileError, match=r'register\("Table"\)\(Table\)'):
        again(fit, tmp_path / "a.fit")
    torchrem.register(name)(Table)
    assert_same(torchrem.load(tmp_path / "a.fit"), fit)


def test_a_formula_of_forgotten_terms_asks_for_them(groups, tmp_path, registry):
    _, Mixed = own_classes()
    torchrem.register("mixed")(Mixed)
    model = torchrem.Model([parse("mixed(recency(send))").statistics[0].eval()])
    fit = model.fit(groups, "map")
    assert_same(again(fit, tmp_path / "a.fit"), fit)
    registry()
    with pytest.raises(FitFileError, match=r"mixed.*registers it"):
        torchrem.load(tmp_path / "a.fit")

    @torchrem.register("mixed")
    class Changed(Mixed):
        def setup(self, data):
            super().setup(data)
            self.second = torch.nn.Linear(1, 1)

    with pytest.raises(FitFileError, match=r"has changed.*second\.weight"):
        torchrem.load(tmp_path / "a.fit")


def test_a_class_that_computes_something_else_now_is_noticed(groups, tmp_path):
    Table, _ = own_classes()
    torchrem.register("table")(Table)
    fit = torchrem.Model([table(Table)]).fit(groups, "map")
    assert again(fit, tmp_path / "a.fit").warnings == fit.warnings

    @torchrem.register("table")
    class Transposed(Table):
        def __init__(self, table):
            super().__init__(table.T)

    with pytest.warns(TorchremWarning, match="no longer give the values"):
        loaded = torchrem.load(tmp_path / "a.fit")
    assert_frame_equal(loaded.summary(), fit.summary())


def test_learned_terms_load_trained_and_frozen(groups, tmp_path):
    model = torchrem.Model("latent() + mlp(recency(send) + sender(core), hidden=3):pshift(AB-BA)")
    stream = torch.get_rng_state()
    trained = model.fit(groups, "map", epochs=2)
    assert torch.equal(stream, torch.get_rng_state())
    loaded = again(trained, tmp_path / "a.fit")
    assert_same(loaded, trained)
    frozen = loaded.freeze().fit(groups.head(25), **QUICK)
    assert any("conditional on the learned" in message for message in frozen.warnings)
    loaded = again(frozen, tmp_path / "a.fit")
    assert_same(loaded, frozen)
    assert not any(p.requires_grad for p in loaded._bound.networks[0].parameters())


def test_an_argument_that_cannot_be_stored_does_not_cost_the_fit(groups, tmp_path):
    Table, _ = own_classes()
    torchrem.register("table")(Table)
    statistic = table(Table, transform=torch.sqrt)
    fit = torchrem.Model([statistic]).fit(groups, "map")
    with pytest.warns(TorchremWarning, match="takes no arguments"):
        fit.save(tmp_path / "a.fit")
    with pytest.raises(FitFileError, match="takes no arguments"):
        torchrem.load(tmp_path / "a.fit")

    @torchrem.register("table")
    class Supplied(Table):
        def __init__(self):
            super().__init__(statistic.table, torch.sqrt)

    assert_same(torchrem.load(tmp_path / "a.fit"), fit)

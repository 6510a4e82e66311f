"""Sets of receivers: the polynomial at size, the draw of a set, and the reader."""

import math
from collections import Counter
from decimal import Decimal, localcontext
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from tests.design.test_against_plain import Case
from torchrem import Model, TorchremError, read_events
from torchrem.core.subsets import draw_subset
from torchrem.data.packing import fingerprint
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions
from torchrem.model import specification_of

LISTS = pd.DataFrame({"time": [1, 2, 3], "sender": list("aba"), "receiver": ["c;b", "a", "b;c;d"]})


def exact(eta, size, chances=True):
    """log e_k, or each receiver's chance of being in the set, in 60 digits."""

    def polynomial(rates):
        sums = [Decimal(1)] + [Decimal(0)] * size
        for rate in rates:
            sums = [a + rate * b for a, b in zip(sums, [0, *sums], strict=False)]
        return sums

    with localcontext(prec=60):
        rates = [Decimal(x).exp() for x in eta]
        total = polynomial(rates)[size]
        if not chances:
            return float(total.ln())
        without = (polynomial(rates[:j] + rates[j + 1 :])[-2] for j in range(len(rates)))
        return np.array([r * rest / total for r, rest in zip(rates, without, strict=True)], float)


@pytest.mark.parametrize("effect", [1.0, 30.0, 300.0])
def test_50_receivers_among_200(effect):
    x = np.random.default_rng(0).standard_normal(200)
    actors = pd.DataFrame({"actor": range(201), "x": [*x, 0]})
    events = pd.DataFrame({"sender": [200], "receiver": [list(range(50))]})
    data = read_events(events, actors=actors, several_receivers="set")
    likelihood, beta = (
        Model("receiver(x)").bind(data),
        torch.tensor([[effect]], dtype=torch.float64),
    )
    total, chance, step = exact(effect * x, 50, False), exact(effect * x, 50), 1e-5
    value = likelihood(beta.requires_grad_())
    (slope,) = torch.autograd.grad(value.sum(), beta, create_graph=True)
    assert value.item() == pytest.approx(effect * x[:50].sum() - total, abs=1e-8)
    assert slope.item() == pytest.approx(x[:50].sum() - chance @ x, abs=1e-8)
    curved = (chance - exact((effect + step) * x, 50)) @ x / step
    assert torch.autograd.grad(slope.sum(), beta)[0].item() == pytest.approx(
        curved, rel=1e-4, abs=1e-8
    )


@pytest.mark.parametrize(
    ("actors", "size", "effect"), [(200, 50, 1.0), (200, 50, 30.0), (1200, 600, 0.1)]
)
def test_the_kernel_agrees_at_size(actors, size, effect):
    people = pd.DataFrame(
        {"actor": range(actors), "x": np.random.default_rng(0).standard_normal(actors)}
    )
    events = pd.DataFrame({"sender": [actors - 1], "receiver": [list(range(size))]})
    data = read_events(events, actors=people, several_receivers="set")
    model = Model("receiver(x) + offset(difference(x), effect=0.2)")
    design = Design.build(specification_of(model).bind(data).networks, data, DesignOptions())
    case = Case.__new__(Case)
    case.beta, case.text = torch.tensor([[effect]], dtype=torch.float64), ""
    case.value, case.gradient = (x[0].numpy() for x in design.value_and_gradient(case.beta[None]))
    assert np.isfinite(case.value).all()
    case.check_kernel(design)


def test_more_sets_than_a_double_can_count():
    events = pd.DataFrame({"sender": [1200], "receiver": [list(range(600))]})
    data = read_events(events, actors=pd.DataFrame({"actor": range(1201)}), several_receivers="set")
    value = Model("inertia()").bind(data)(torch.zeros(1, 1))
    assert value.item() == pytest.approx(-math.log(math.comb(1200, 600)), abs=1e-8)


@pytest.mark.parametrize("kind", [None, torch.arange(8) % 2], ids=["plain", "typed"])
def test_a_set_is_drawn_in_proportion_to_its_product(kind):
    random, eta = torch.Generator().manual_seed(0), torch.tensor([5, -10, 0, 15, -3, 2, 8, 0]) / 10
    counts = Counter(tuple(draw_subset(eta, kind, 3, random).tolist()) for _ in range(5000))
    sets = [
        [*s] for s in combinations(range(8), 3) if kind is None or len(kind[[*s]].unique()) == 1
    ]
    odds = np.exp([float(eta[members].sum()) for members in sets])
    found = [counts[tuple(members)] for members in sets]
    assert stats.chisquare(found, 5000 * odds / odds.sum()).pvalue > 1e-3


def test_an_event_counts_once_and_its_history_for_each_receiver():
    data = read_events(LISTS, several_receivers="set")
    rows = LISTS.assign(receiver=LISTS["receiver"].str.split(";")).explode("receiver")
    assert fingerprint(read_events(rows, several_receivers="set")) == fingerprint(data)
    assert (data.n_events, data.head(1).sequences[0].receivers()) == (3, [["b", "c"]])
    assert Model("1", "rate").fit(data, "mle").summary()["estimate"][0] == pytest.approx(
        math.log(3 / 12)
    )
    table = Model("inertia()").statistics(data).query("event == 3")
    assert table[["observed", "inertia()"]].to_numpy().T.tolist() == [[1, 1, 1], [1, 1, 0]]
    fit = Model(
        "offset(reciprocity(), effect=0) + receiver(actor, level=d)", prior={"mu_sd": 1e-9}
    ).fit(data, "map")
    residuals = fit.residuals()
    assert fit.likelihood == "choice" and residuals["receiver"].tolist() == ["b;c", "a", "b;c;d"]
    assert residuals["probability"].tolist() == pytest.approx([1 / 3, 1 / 3, 1])
    assert fit.surprise(1)["events"].sum() == 6
    assert [len(x) for x in fit.simulate().sequences[0].receivers()] == [2, 1, 3]


def test_an_offset_acts_on_each_member():
    data = read_events(LISTS.assign(receiver=["c;b", "a", "b;d"]), several_receivers="set")
    held = Model("reciprocity() + offset(inertia(), effect=0.7)").bind(data)(np.array([[0.2]]))
    free = Model("reciprocity() + inertia()").bind(data)(np.array([[0.2, 0.7]]))
    assert held.item() == pytest.approx(free.item(), abs=1e-12)


def test_labels_with_separators_are_written_and_read_back(tmp_path):
    events = pd.DataFrame({"time": [1, 1, 2], "sender": "a", "receiver": ["b;c", "=d", "b;c"]})
    actors = pd.DataFrame({"actor": ["a", "b;c", "=d", "b", "c"]})
    data = read_events(events, actors=actors, several_receivers="set")
    data.write(tmp_path)
    assert read_events(tmp_path).sequences[0].receivers() == [["b;c", "=d"], ["b;c"]]


def test_what_cannot_combine_is_refused_at_once():
    data = read_events(LISTS, several_receivers="set")
    for mistake, words in [
        (lambda: Model("inertia()", "temporal").fit(data), "these events go to sets"),
        (lambda: read_events(LISTS, several_receivers="set", directed=False), "directed=False"),
    ]:
        with pytest.raises(TorchremError, match=words):
            mistake()

"""0.1 gave β a column for each actor's label, and 0.2 one for each seat. Both forms must work."""

import pytest
import torch

import torchrem
from tests.releases.programs import events

TERM = "sender(actor,random=true)"
FORMULA = "pshift(AB-BA) + sender(actor, random=true)"
DATA = torchrem.read_events(events(12, 6, 18, strangers=True))


@pytest.mark.parametrize("more", ["", f" + {TERM}:inertia()"])
def test_either_model_takes_beta_of_either_width(more):
    seats, labels = (
        torchrem.Model(FORMULA + more, "ordinal", actor_columns=x) for x in ("auto", "labels")
    )
    names = labels.terms(DATA)
    assert more or (len(seats.terms(DATA)), len(names)) == (7, 73)
    wide = torch.randn(2, 12, len(names), generator=torch.Generator().manual_seed(0)).double()
    # A sequence's own columns are the shift and those that name its actors, in the same order.
    own = [[p for p, x in enumerate(names) if "[" not in x or f"[{k}-" in x] for k in range(12)]
    narrow = torch.stack([wide[:, k, own[k]] for k in range(12)], 1)
    expected = labels.log_likelihood(DATA, wide)
    for model, beta in ((seats, wide), (seats, narrow), (labels, narrow)):
        torch.testing.assert_close(model.log_likelihood(DATA, beta), expected)
    found, right = (
        torch.func.grad(lambda b, bound=x: bound(b).sum())(wide)
        for x in (seats.bind(DATA), labels.bind(DATA))
    )
    torch.testing.assert_close(found, right)
    with pytest.raises(torchrem.TorchremError, match="beta must have the shape"):
        seats.log_likelihood(DATA, wide[..., 1:])


def test_the_option_gives_arviz_the_labels_and_is_saved(tmp_path):
    fit = torchrem.Model(FORMULA, actor_columns="labels").fit(DATA, "map")
    fit.save(tmp_path / "a.fit")
    loaded, usual = torchrem.load(tmp_path / "a.fit"), torchrem.Model(FORMULA).fit(DATA, "map")
    beta = loaded.to_arviz().posterior["beta"].sel(sequence="g03", term=f"{TERM}[3-2]")
    right = usual.summary().set_index("term").loc[f"{TERM}[3-2]", "estimate"]
    assert beta.item() == pytest.approx(right, abs=1e-3)
    assert loaded.terms == fit.terms and loaded.log_score() == fit.log_score()

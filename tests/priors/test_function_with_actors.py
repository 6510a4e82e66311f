"""A prior function beside effects that all sequences share, and `update` with new actors."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchrem
from tests.effects import planted

SHARED, OWN = "sender(actor,random=true,shared=true)", "sender(actor,random=true)"


def default(terms, sequences):
    """The built-in prior, for columns that are indicators."""
    ones = torch.ones(len(terms))
    mu = pyro.sample("mu", dist.Normal(0 * ones, 2).to_event(1))
    return dist.Normal(mu, pyro.sample("sigma", dist.HalfNormal(ones).to_event(1))).to_event(1)


class OtherNormal(dist.Normal):
    """torchrem cannot tell that it is a normal, and so takes the path for any distribution."""

    def log_prob(self, value):
        return super().log_prob(value)


def disguised(terms, sequences):
    normal = default(terms, sequences).base_dist
    return OtherNormal(normal.loc, normal.scale).to_event(1)


def one_draw(terms, sequences):
    return dist.Normal(torch.zeros(len(terms)), 2).to_event(1)


@pytest.mark.parametrize(
    ("function", "pooling"), [(default, "partial"), (disguised, "partial"), (one_draw, "complete")]
)
def test_shared_effects_get_the_built_in_prior(function, pooling, tmp_path):
    data, formula = planted.casts(0, 6, 9, 6, 60, shared=True)[0], f"{SHARED} + pshift(AB-BA)"
    fit, expected = (
        torchrem.Model(formula, pooling=pooling, prior=prior).fit(data, warmup=150, draws=400)
        for prior in (function, "default")
    )
    keys = ["parameter", "term", "sequence"]
    both = fit.summary().merge(expected.summary(), on=keys, suffixes=("", "_right"))
    assert len(both) == len(expected.summary()) == len(fit.summary())
    assert (abs(both["estimate"] - both["estimate_right"]) < 0.3 * both["sd_right"]).all()
    assert list(both["sd"]) == pytest.approx(list(both["sd_right"]), rel=0.25)

    new = planted.casts(0, 7, 9, 6, 60, shared=True)[0].select("s6")
    assert fit.log_score(new) == pytest.approx(expected.log_score(new), abs=0.02)
    assert len(fit.ranking()) == len(expected.ranking())
    assert SHARED in set(fit.priors()["term"])
    assert fit.to_arviz().posterior["shared.sigma"].shape == (4, 400, 1)
    fit.save(tmp_path / "a.fit")
    loaded = torchrem.load(tmp_path / "a.fit", prior=function)
    assert loaded.summary().equals(fit.summary())
    if pooling == "partial":
        for use in (
            lambda x: x.update(new).log_score(),
            lambda x: x.log_score(new, using="online"),
        ):
            assert use(loaded) == pytest.approx(use(expected), abs=0.02)


def test_a_function_must_have_a_term_of_its_own():
    with pytest.raises(torchrem.TorchremError, match="this model has none"):
        torchrem.Model(SHARED, prior=default).fit(planted.casts(0, 2, 9, 6, 20, shared=True)[0])


def one_sd(terms, sequences):
    actors = torch.tensor(["[" in term for term in terms])
    mu = pyro.sample("mu", dist.Normal(torch.zeros(len(terms)), 2).to_event(1))
    sd = pyro.sample("sd", dist.HalfNormal(1.0))
    return dist.Normal(mu * ~actors, torch.where(actors, sd, 0.3)).to_event(1)


@pytest.mark.parametrize(("sequences", "seats"), [(3, False), (21, True)])
def test_update_gives_new_actors_their_effects(sequences, seats, tmp_path):
    data = planted.casts(0, sequences + 1, 300, 6, 40)[0]
    # The fitted sequences have four or five actors, and the new one has six.
    old = data.select([label for k, label in enumerate(data.labels) if k % 3])
    model, new = torchrem.Model(f"{OWN} + pshift(AB-BA)", prior=one_sd), data.select("s0")
    fit = model.fit(old, warmup=50, draws=10)
    assert (f"{OWN}[#1]" in fit.terms) == seats
    updated = fit.update(new, draws=400)
    rows = updated.summary().query("parameter == 'beta'")

    # This is importance sampling at each of the population's 40 draws.
    sd, mu = fit.draws["sd"].flatten()[:, None], fit.draws["mu"].flatten(0, 1)[:, -1:]
    noise = torch.randn(10_000, 40, 7, generator=torch.Generator().manual_seed(0)).double()
    beta = torch.cat([sd * noise[..., :6], mu + 0.3 * noise[..., 6:]], -1)
    alone = torchrem.Model(f"{OWN} + pshift(AB-BA)").bind(new)
    weight = alone(beta[..., None, :])[..., 0].softmax(0)[..., None] / 40
    mean = (weight * beta).sum((0, 1))
    width = (weight * (beta - mean) ** 2).sum((0, 1)).sqrt().numpy()
    rows = rows.set_index("term").loc[alone.terms]
    assert np.abs((rows["estimate"] - mean.numpy()) / width).max() < 0.25
    assert list(rows["sd"]) == pytest.approx(list(width), rel=0.2)

    twice = updated.update(data.select("s3"), draws=5)
    twice.save(tmp_path / "a.fit")
    assert torchrem.load(tmp_path / "a.fit").summary().equals(twice.summary())
    assert len(twice.ranking()) == 6 and np.isfinite(twice.log_score(using="online"))

"""The same posterior in NumPyro, in its best form.

It gets the unique rows ready made and free of charge, float32, and a chain on each of two cores.
Its time includes compilation and warm-up.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from common import Result, of_draws

from torchrem.data.events import EventData
from torchrem.design.plan import DesignOptions, Plan
from torchrem.design.rows import Rows, gather
from torchrem.model import Model

CHAINS = 2


def sample(
    model: Model, data: EventData, prior: str, centred: bool, warmup: int, draws: int
) -> Result:
    """NUTS under the model's prior: the default one, the correlated one or the paper's."""
    import numpyro

    numpyro.set_host_device_count(CHAINS)
    import jax
    import numpyro.distributions as dist

    log_likelihood, terms = _likelihood(model, data)
    probe = np.random.default_rng(0).normal(0, 0.2, (len(data), terms))
    ours = float(model.log_likelihood(data, torch.from_numpy(probe)).sum())
    if abs(float(log_likelihood(probe)) / ours - 1) > 1e-3:
        raise RuntimeError("The peer's likelihood is not torchrem's.")

    def correlated() -> None:
        mu = numpyro.sample("mu", dist.Normal(*numbers["mu"]))
        sigma = numpyro.sample("sigma", dist.HalfNormal(numbers["sigma"][1]))
        factor = numpyro.sample("factor", dist.LKJCholesky(terms, 2.0))
        numpyro.deterministic("correlation", (factor @ factor.T)[np.triu_indices(terms, 1)])
        root = sigma[:, None] * factor
        if centred:
            effects = dist.MultivariateNormal(mu, scale_tril=root)
            beta = numpyro.sample("beta", effects.expand([len(data)]))
        else:
            z = numpyro.sample("z", dist.Normal().expand([len(data), terms]))
            beta = numpyro.deterministic("beta", mu + z @ root.T)
        numpyro.factor("events", log_likelihood(beta))

    def independent(mu: Any, sigma: Any) -> None:
        if centred:
            beta = numpyro.sample("beta", dist.Normal(mu, sigma).expand([len(data), terms]))
        else:
            z = numpyro.sample("z", dist.Normal().expand([len(data), terms]))
            beta = numpyro.deterministic("beta", mu + sigma * z)
        numpyro.factor("events", log_likelihood(beta))

    def default() -> None:
        mu = numpyro.sample("mu", dist.Normal(*numbers["mu"]))
        independent(mu, numpyro.sample("sigma", dist.HalfNormal(numbers["sigma"][1])))

    def paper() -> None:
        mu = numpyro.sample("mu", dist.Normal(0, 2).expand([terms]))
        independent(mu, numpyro.sample("sigma2", dist.InverseGamma(5, 1).expand([terms])) ** 0.5)

    hierarchy, sites = {
        "default": (default, ["mu", "sigma", "beta"]),
        "correlated": (correlated, ["mu", "sigma", "correlation", "beta"]),
        "paper": (paper, ["mu", "sigma2", "beta"]),
    }[prior]
    table = model.fit(data, chains=1, warmup=0, draws=1).priors().groupby("parameter")
    numbers = {name: rows[["location", "scale"]].to_numpy().T for name, rows in table}

    began = time.perf_counter()
    kernel = numpyro.infer.NUTS(hierarchy, init_strategy=numpyro.infer.init_to_uniform(radius=0.1))
    mcmc = numpyro.infer.MCMC(
        kernel, num_warmup=warmup, num_samples=draws, num_chains=CHAINS, progress_bar=False
    )
    mcmc.run(jax.random.key(0), extra_fields=["num_steps"])
    found = mcmc.get_samples(group_by_chain=True)
    kept = [np.array(found[name]).reshape(CHAINS, draws, -1) for name in sites]
    seconds = time.perf_counter() - began
    return of_draws(np.concatenate(kept, 2), seconds, mcmc.get_extra_fields()["num_steps"].mean())


def _likelihood(model: Model, data: EventData) -> tuple[Callable[[Any], Any], int]:
    import jax
    import jax.numpy as jnp

    (network,) = model._specification.bind(data).networks
    rows: Rows = gather(Plan(network, data, DesignOptions()))
    sequence, seen = rows.row_sequence.numpy(), rows.event_row.numpy()
    columns = np.zeros((len(sequence), len(network.terms)), dtype=np.float32)
    for family, found in zip(network.families, rows.patterns, strict=True):
        columns[:, family.columns] = family(found.features)[found.pattern].numpy()
    observed = np.zeros((len(data), columns.shape[1]), dtype=np.float32)
    np.add.at(observed, sequence[seen], columns[seen])

    # Each tile of rows belongs to one sequence, so the product is dense with little padding.
    tile, place, owners = 512, np.zeros(len(sequence), dtype=np.int32), []
    for k in range(len(data)):
        mine = np.flatnonzero(sequence == k)
        place[mine] = tile * len(owners) + np.arange(len(mine))
        owners += [k] * -(-len(mine) // tile)
    padded = np.zeros((tile * len(owners), columns.shape[1]), dtype=np.float32)
    padded[place] = columns
    x, owner = (
        jnp.asarray(padded.reshape(len(owners), tile, -1).transpose(0, 2, 1)),
        np.array(owners),
    )

    def rates(beta: Any) -> Any:
        return jnp.exp(jnp.einsum("tp,tpr->tr", beta[owner], x)).ravel()

    if rows.sums is None:
        exposure = np.zeros(len(padded), dtype=np.float32)
        exposure[place] = rows.exposure.numpy()
        return lambda beta: (observed * beta).sum() - rates(beta) @ exposure, columns.shape[1]

    def product(sparse: Any, renumber: Any) -> Callable[[Any], Any]:
        row, column, value = (part.numpy() for part in sparse.entries())
        row, column, value = row.astype(np.int32), renumber(column), value.astype(np.float32)
        size = sparse.matrix.shape[0]
        return lambda v: jax.ops.segment_sum(value * v[column], row, size, indices_are_sorted=True)

    counts = product(rows.sums.counts, lambda column: place[column])
    tree = product(rows.sums.tree, np.int32) if rows.sums.tree else lambda v: v
    weight = rows.counts.numpy().astype(np.float32)

    def ordinal(beta: Any) -> Any:
        return (observed * beta).sum() - weight @ jnp.log(tree(counts(rates(beta))))

    return ordinal, columns.shape[1]

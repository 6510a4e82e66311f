"""The classrooms' posterior under the default prior in nutpie, in its best form.

That is non-centred, with a gradient written by hand, and trees of depth 7 at most. It gets our
sparse matrices of the distinct rows free of charge, and a chain on each of two cores.
"""

import time

import numpy as np
import torch
from common import Result, of_draws
from scipy.sparse import csr_matrix

from torchrem.data.events import EventData
from torchrem.design.design import Design
from torchrem.design.plan import DesignOptions
from torchrem.model import Model, specification_of

CHAINS, DEPTH = 2, 7


def sample(model: Model, data: EventData, warmup: int, draws: int) -> Result:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    design = Design.build(specification_of(model).bind(data).networks, data, DesignOptions())
    (kernel,), (rooms, terms) = design.kernels, design.shape
    columns, transposed, exposure = map(_scipy, (kernel.columns, kernel.columns.T, kernel.exposure))
    observed = kernel.observed.numpy()
    table = model.fit(data, chains=1, warmup=0, draws=1).priors().groupby("parameter")
    numbers = {name: rows[["location", "scale"]].to_numpy().T for name, rows in table}
    (centre, mu_sd), sigma_sd = numbers["mu"], numbers["sigma"][1]

    def likelihood(beta: np.ndarray) -> tuple[float, np.ndarray]:
        rate = np.exp(columns @ beta.ravel())
        hazard = rate * (exposure @ rate)
        value = (observed * beta).sum() - hazard.sum() / 2
        return value, observed - (transposed @ hazard).reshape(rooms, terms)

    probe = np.random.default_rng(0).normal(0, 0.2, (rooms, terms))
    if not np.isclose(likelihood(probe)[0], float(design.value(torch.tensor(probe)[None]).sum())):
        raise RuntimeError("The peer's likelihood is not torchrem's.")

    def parts(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return x[:terms], np.exp(x[terms : 2 * terms]), x[2 * terms :].reshape(rooms, terms)

    @np.errstate(all="ignore")
    def density(x: np.ndarray) -> tuple[float, np.ndarray]:
        mu, sigma, z = parts(x)
        value, slope = likelihood(mu + sigma * z)
        far, wide = (mu - centre) / mu_sd, sigma / sigma_sd
        value += np.log(sigma).sum() - ((far**2).sum() + (wide**2).sum() + (z**2).sum()) / 2
        by_sigma = sigma * (slope * z).sum(0) + 1 - wide**2
        by_z = (sigma * slope - z).ravel()
        return float(value), np.concatenate([slope.sum(0) - far / mu_sd, by_sigma, by_z])

    def kept(x: np.ndarray) -> dict[str, np.ndarray]:
        mu, sigma, z = parts(x)
        return {"all": np.concatenate([mu, sigma, (mu + sigma * z).ravel()])}

    def first(seed: int) -> np.ndarray:
        start = np.concatenate([centre, np.full(terms, -1.0), np.zeros(rooms * terms)])
        return start + np.random.default_rng(seed).uniform(-0.1, 0.1, size)

    size, began = terms * (rooms + 2), time.perf_counter()
    makers = lambda: density, lambda *_: kept
    peer = from_pyfunc(
        size, *makers, [np.dtype(float)], [(size,)], ["all"], make_initial_point_fn=first
    )
    found = nutpie.sample(
        peer, tune=warmup, draws=draws, chains=CHAINS, seed=0, maxdepth=DEPTH, progress_bar=False
    )
    seconds = time.perf_counter() - began
    steps = found.sample_stats["n_steps"].mean()
    return of_draws(found.posterior["all"].to_numpy(), seconds, steps)


def _scipy(sparse: object) -> csr_matrix:
    row, column, value = (part.numpy() for part in sparse.entries())
    return csr_matrix((value, (row, column)), sparse.shape)

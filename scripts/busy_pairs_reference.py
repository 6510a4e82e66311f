"""Write the posterior of tests/cases/busy_pairs.csv. It shares no code with torchrem.

    python scripts/busy_pairs_reference.py > tests/reference/busy-pairs.json

NumPyro's NUTS gets an ESS of 22 from 16,000 draws here, so this uses importance sampling, twice
over: for the three effects and the four sds, and at each of their draws for every group's 56 pairs.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from scipy.stats import multivariate_t

ROUNDS, INNER, ACTORS = (1500, 1500, 9000), 200, 8
TERMS = ["log1p(inertia())", "log1p(reciprocity())", "log1p(otp())"]
KINDS = ["sender(actor,random=true)", "receiver(actor,random=true)"]
KINDS += ["dyad(actor,random=true,symmetric=true)", "dyad(actor,random=true)"]
SENDER, RECEIVER = np.nonzero(1 - np.eye(ACTORS))


def statistics() -> tuple[np.ndarray, np.ndarray]:
    """Return the terms (groups, events, pairs, 3), and which pair each event was."""
    events = pd.read_csv(Path(__file__).parents[1] / "tests" / "cases" / "busy_pairs.csv")
    columns, seen = [], []
    for _, group in events.groupby("sequence"):
        w = np.zeros((ACTORS, ACTORS))
        for i, j in zip(
            *(group[x].str[1:].astype(int) for x in ("sender", "receiver")), strict=True
        ):
            paths = np.minimum(w[:, :, None], w).sum(1)
            columns.append(np.log1p(np.stack([w, w.T, paths], -1))[SENDER, RECEIVER])
            seen.append((i == SENDER) & (j == RECEIVER))
            w[i, j] += 1
    shape = events["sequence"].nunique(), -1, len(SENDER)
    return np.reshape(columns, (*shape, 3)), np.reshape(seen, shape)


def log_marginal(
    x: np.ndarray, seen: np.ndarray, theta: np.ndarray, random: np.random.Generator
) -> float:
    """Estimate the likelihood of the effects and the sds, with the pairs' rates integrated out."""
    same = [SENDER[:, None] == SENDER, RECEIVER[:, None] == RECEIVER]
    ordered, reverse = (
        same[0] & same[1],
        (SENDER[:, None] == RECEIVER) & (RECEIVER[:, None] == SENDER),
    )
    covariance = np.tensordot(theta[3:] ** 2, [*same, ordered | reverse, ordered], 1)
    root, history = np.linalg.cholesky(covariance + 1e-12 * ordered), np.exp(x @ theta[:3])
    counts, z = seen.sum(1), np.zeros((len(x), len(SENDER)))
    for _ in range(9):
        share = history * np.exp(z @ root.T)[:, None]
        share /= share.sum(2, keepdims=True)
        expected = share.sum(1)
        precision = root.T @ (expected[..., None] * ordered - share.mT @ share) @ root + ordered
        step = np.linalg.solve(precision, ((counts - expected) @ root - z)[..., None])[..., 0]
        z += step / np.maximum(1, abs(step @ root.T).max(1, keepdims=True))
    factor, noise = np.linalg.cholesky(precision), random.normal(size=(*z.shape, INNER))
    draws = z[..., None] + np.linalg.solve(factor.mT, noise)
    cells = root @ draws
    weights = (counts[..., None] * cells).sum(1) - np.log(history @ np.exp(cells)).sum(1)
    weights += (noise**2 - draws**2).sum(1) / 2 - np.linalg.slogdet(factor)[1][:, None]
    return float(logsumexp(weights, 1).sum() + x[seen].sum(0) @ theta[:3])


if __name__ == "__main__":
    (x, seen), random = statistics(), np.random.default_rng(0)
    prior_sd = np.append(2 / x[seen].std(0), np.ones(4))
    mean, covariance = np.array([0, 0, 0, 0.7, 0.7, 0.6, 0.2]), np.diag([0.01] * 6 + [0.04])
    for count in ROUNDS:  # Each round proposes from the moments that the one before has found.
        proposal = multivariate_t(mean, 1.3 * covariance, 5, seed=random)
        theta = proposal.rvs(count)
        theta = theta[(theta[:, 3:] > 0).all(1) & (abs(theta) < 2).all(1)]
        weight = np.array([log_marginal(x, seen, one, random) for one in theta])
        weight -= ((theta / prior_sd) ** 2).sum(1) / 2 + proposal.logpdf(theta)
        weight = np.exp(weight - logsumexp(weight))
        mean, covariance = weight @ theta, np.cov(theta.T, aweights=weight)
    figures = zip(
        TERMS + KINDS, mean.round(4), np.sqrt(covariance.diagonal()).round(4), strict=True
    )
    print(json.dumps({label: [a, b, int(1 / (weight**2).sum())] for label, a, b in figures}))

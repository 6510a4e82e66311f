"""Programs as users write them, and what each gets: shapes, labels and a saved fit's numbers.

At a release: python tests/releases/programs.py > tests/releases/results/<version>.json
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import torchrem
from torchrem.statistics import Inertia, IntensityNetwork, Intercept, Shift

SAVED = Path(__file__).parents[1] / "storage" / "formats"
LABELS = ("parameter", "term", "sequence", "check", "test")
FORMULA = "pshift(AB-BA) + log1p(inertia())"
SHORT = {"chains": 2, "warmup": 20, "draws": 20}


def events(groups=3, people=4, count=30, strangers=False):
    random, rows = np.random.default_rng(0), []
    for k in range(groups):
        names = [f"{k * strangers}-{n}" for n in range(people)]
        for n in range(count):
            sender = n % people
            receiver = (sender + random.integers(1, people)) % people
            rows.append((f"g{k:02}", n + random.random(), names[sender], names[receiver]))
    return pd.DataFrame(rows, columns=["sequence", "time", "sender", "receiver"])


def paper(terms, sequences):
    ones = torch.ones(len(terms))
    mu = pyro.sample("mu", dist.Normal(0 * ones, 2).to_event(1))
    return dist.Normal(mu, pyro.sample("sd", dist.HalfNormal(ones).to_event(1))).to_event(1)


def study(formula=FORMULA, method="mcmc", table=None, reading=None, **arguments):
    """Fit a model, and ask the fit all that it can answer."""
    data = torchrem.read_events(events() if table is None else table, **reading or {})
    model = torchrem.Model(formula, **arguments)
    options = {"epochs": 1} if "mlp" in formula else {}
    fit = model.fit(data, method, **SHORT, **options)
    posterior = fit.to_arviz().posterior
    return {
        "about": [fit.formula, fit.likelihood, fit.pooling, fit.terms, list(fit.statistics)],
        "draws": fit.draws,
        "summary": fit.summary(),
        "priors": fit.priors(),
        "criteria": fit.criteria(),
        "diagnostics": sorted(fit.diagnostics),
        "recall": fit.recall(),
        "residuals": fit.residuals(tails=True),
        "predict": fit.predict(top=2),
        "simulate": fit.simulate(events=4).tables()["events"],
        "checks": fit.predictive_checks(replicates=2),
        "score_tests": fit.score_tests(),
        "statistics": model.statistics(data),
        "bind": model.bind(data)(fit.draws["beta"]),
        "dims": {name: list(posterior[name].dims) for name in posterior.data_vars},
        "arviz_terms": posterior["term"].values.tolist(),
    }


def modules():
    data = torchrem.read_events(events())
    network = IntensityNetwork([Intercept(), Inertia(), Shift("AB-BA")], "temporal", data)
    step, sender, receiver = torch.tensor([[5, 6], [0, 1], [1, 2]])
    likelihood = torchrem.Model("rank_curve(send)", rate="decay(outdegree(sender))").bind(data)
    return {
        "terms": [network.terms, likelihood.terms, likelihood.rate.terms, likelihood.ending],
        "columns": network(network.history(data), step, sender, receiver),
        "weights": dict(likelihood.named_parameters()),
    }


PROGRAMS = {
    **{name: partial(study, likelihood=name) for name in ("temporal", "ordinal", "choice")},
    **{name: partial(study, "outdegree(sender)", likelihood=name) for name in ("rate", "sender")},
    "actor": partial(study, rate="log1p(indegree(sender))"),
    "mle": partial(study, method="mle", pooling="complete"),
    "controls": partial(study, method="map", controls=3),
    "function": partial(study, prior=paper),
    "learned": partial(study, "mlp(inertia(),hidden=2)", "map"),
    "seats": partial(study, "sender(actor,random=true)", "map", events(12, 6, 12, strangers=True)),
    "durations": partial(
        study,
        table=events().assign(duration=0.9),
        reading={"durations": True},
        ending="log1p(inertia())",
    ),
    "sets": partial(
        study,
        table=events().assign(receiver=lambda t: t["receiver"] + np.resize(["", ";x"], len(t))),
        reading={"several_receivers": "set"},
    ),
    "modules": modules,
}


def form(value):
    """A result without its numbers."""
    if isinstance(value, pd.DataFrame):
        labels = {n: list(dict.fromkeys(value[n].fillna(""))) for n in LABELS if n in value}
        return {"rows": len(value), "columns": list(value), "labels": labels}
    if isinstance(value, torch.Tensor):
        return [list(value.shape), str(value.dtype)]
    if isinstance(value, dict):
        return {str(key): form(item) for key, item in value.items()}
    return "number" if isinstance(value, float) else value


def answers(name):
    """What a saved fit says of its data. Each table is given by weighted sums of its columns."""
    fit = torchrem.load(SAVED / name)
    names = ["sequence", "time", "sender", "receiver", *["type"] * fit.data.typed]
    queries = fit.data.tables()["events"][names]
    found = {
        "residuals": fit.residuals(tails=True)[["deviance", "probability", "rank"]],
        "predict": fit.predict(top=3)[["probability"]],
        "score_tests": fit.score_tests()[["statistic"]],
        "frequency": [fit.recall(at=5, using="frequency")[5]],
    }
    if not fit.data.sets:
        found["log_rate"] = fit.log_rate(queries)
    if not (fit.data.sets or fit.data.durations):
        found["online"] = [fit.log_score(using="online"), fit.reciprocal_rank(using="online")]
        found["simulate"] = fit.simulate(events=6, seed=1).tables()["events"][["time"]]
    tables = {key: pd.DataFrame(value).fillna(0).to_numpy() for key, value in found.items()}
    return {key: (np.linspace(1, 2, len(x)) @ x).tolist() for key, x in tables.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results = {name: form(program()) for name, program in PROGRAMS.items()}
    results |= {path.name: answers(path.name) for path in sorted(SAVED.glob("*.fit"))}
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in results.items())
    print("{\n" + ",\n".join(lines) + "\n}")

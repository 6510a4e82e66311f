"""Smallest bulk ESS a second beside NumPyro and nutpie, on 40 classrooms and on the films."""

from importlib.util import find_spec
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from common import Result, apart, main, timed_fit

import torchrem

FILMS = (
    "sender(female) + receiver(female) + same(female) + broadcast() + recency(send) "
    "+ recency(receive) + pshifts()"
)
# Each of NumPyro's chains. Ours run with their defaults.
NUMPYRO = {"warmup": 150, "draws": 350}
NUTPIE = {"warmup": 300, "draws": 700}


def paper(terms: list[str], sequences: Any) -> Any:
    """The paper's prior, as a user writes it."""
    ones = torch.ones(len(terms))
    mu = pyro.sample("mu", dist.Normal(0 * ones, 2).to_event(1))
    variance = pyro.sample("variance", dist.InverseGamma(5 * ones, 1).to_event(1))
    return dist.Normal(mu, variance.sqrt()).to_event(1)


def problem(work: str, prior: str) -> tuple[Any, Any]:
    given = paper if prior == "function" else prior
    if work == "films":
        return torchrem.Model(FILMS, "ordinal", prior=given), torchrem.datasets.films()
    scenario = torchrem.scenarios.classrooms(40)
    return torchrem.Model(scenario.formula, prior=given), scenario.data


def ours(work: str, prior: str, device: str, method: str = "mcmc", kernel: bool = True) -> Result:
    if not kernel:
        from torchrem.inference import compiled

        compiled.library = lambda: None
    return timed_fit(*problem(work, prior), method, device=device)[1]


def numpyro(work: str, prior: str, centred: bool, **settings: int) -> Result:
    from numpyro_peer import sample

    return sample(*problem(work, prior), prior, centred, **(NUMPYRO | settings))


def nutpie() -> Result:
    from nutpie_peer import sample

    return sample(*problem("classrooms", "default"), **NUTPIE)


def beside_nutpie(device: str) -> Result:
    if find_spec("nutpie") is None:
        return {"nutpie": "absent"}
    found, peer = apart("ours", work="classrooms", prior="default", device=device), apart("nutpie")
    ratio = found["ess_per_second"] / peer["ess_per_second"]
    return {"mcmc": found | {"ratio": ratio}, "nutpie": peer}


def beside_numpyro(work: str, prior: str, device: str, ways: dict[str, Result]) -> Result:
    """Each of our ways to sample one posterior, over NumPyro's better form."""
    found: Result = {
        name: apart("ours", **{"work": work, "prior": prior, "device": device} | way)
        for name, way in ways.items()
    }
    if find_spec("numpyro") is None:
        return found | {"numpyro": "absent"}
    forms = {"centred": True, "non-centred": False}
    peer = {name: apart("numpyro", work=work, prior=prior, centred=c) for name, c in forms.items()}
    best = max(form["ess_per_second"] for form in peer.values())
    ratios = {name: one | {"ratio": one["ess_per_second"] / best} for name, one in found.items()}
    return ratios | {"numpyro": peer}


def defaults(device: str) -> Result:
    ways: dict[str, Result] = {"mcmc": {}, "mcmc in torch alone": {"kernel": False}}
    return {work: beside_numpyro(work, "default", device, ways) for work in ("classrooms", "films")}


def run(device: str) -> Result:
    results = {"classrooms, beside nutpie": beside_nutpie(device), **defaults(device)}
    for work in ("classrooms", "films"):
        ways: dict[str, Result] = {"mcmc": {}, "a user's function": {"prior": "function"}}
        ways |= {"nuts": {"method": "nuts"}} if work == "classrooms" else {}
        results[f"{work}, the paper's"] = beside_numpyro(work, "paper", device, ways)
        results[f"{work}, correlated"] = beside_numpyro(work, "correlated", device, {"mcmc": {}})
    return results


if __name__ == "__main__":
    main(run, {x.__name__: x for x in (ours, numpyro, nutpie, beside_nutpie, defaults)})

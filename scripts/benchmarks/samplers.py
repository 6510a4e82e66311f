"""Smallest bulk ESS a second beside NumPyro's NUTS, on 40 classrooms and on the films."""

from importlib.util import find_spec
from typing import Any

from common import Result, apart, main, timed_fit

import torchrem

FILMS = (
    "sender(female) + receiver(female) + same(female) + broadcast() + recency(send) "
    "+ recency(receive) + pshifts()"
)
# Each of NumPyro's chains. Ours run with their defaults.
NUMPYRO = {"warmup": 150, "draws": 350}


def problem(work: str) -> tuple[Any, Any]:
    if work == "films":
        return torchrem.Model(FILMS, "ordinal", prior="paper"), torchrem.datasets.films()
    from torchrem.simulation.scenarios import classrooms

    scenario = classrooms(40)
    return torchrem.Model(scenario.formula, prior="paper"), scenario.data


def ours(work: str, method: str, device: str, kernel: bool = True) -> Result:
    if not kernel:
        from torchrem.inference import compiled

        compiled.library = lambda: None
    return timed_fit(*problem(work), method, device=device)[1]


def numpyro(work: str, centred: bool, **settings: int) -> Result:
    from numpyro_peer import sample

    return sample(*problem(work), centred, **(NUMPYRO | settings))


def run(device: str) -> Result:
    results: Result = {}
    for work, methods in (("classrooms", ["mcmc", "nuts"]), ("films", ["mcmc"])):
        found: Result = {m: apart("ours", work=work, method=m, device=device) for m in methods}
        found["mcmc in torch alone"] = apart(
            "ours", work=work, method="mcmc", device=device, kernel=False
        )
        results[work], runs = found, list(found.values())
        if find_spec("numpyro") is None:
            found["numpyro"] = "absent"
            continue
        forms = {"centred": True, "non-centred": False}
        found["numpyro"] = {
            name: apart("numpyro", work=work, centred=c) for name, c in forms.items()
        }
        best = max(form["ess_per_second"] for form in found["numpyro"].values())
        for one in runs:
            one["ratio"] = one["ess_per_second"] / best
    return results


if __name__ == "__main__":
    main(run, {"ours": ours, "numpyro": numpyro})

"""Find a method by its name, and check its options."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torchrem.errors import ModelError, choose, flag, positive_number, suggest, whole_number
from torchrem.inference.methods.hamiltonian import hmc, nuts
from torchrem.inference.methods.map import posterior_mode
from torchrem.inference.methods.mcmc import mcmc
from torchrem.inference.methods.mle import mle
from torchrem.inference.methods.slice import slice_sampler
from torchrem.inference.methods.svi import svi
from torchrem.inference.methods.tempering import check_temperatures, tempering
from torchrem.inference.run import Estimate

METHODS: dict[str, Callable[..., Estimate]] = {
    "mcmc": mcmc,
    "nuts": nuts,
    "hmc": hmc,
    "svi": svi,
    "map": posterior_mode,
    "mle": mle,
    "slice": slice_sampler,
    "tempering": tempering,
}
MARKOV_CHAINS = ("mcmc", "nuts", "hmc", "slice", "tempering")


def _share(name: str, value: object) -> None:
    if positive_number(name, value) >= 1:
        raise ModelError(f"{name} must be below 1, not {value}.")


_CHECKS: dict[str, Callable[[str, Any], object]] = {
    "target_acceptance": _share,
    "max_tree_depth": whole_number,
    "steps": whole_number,
    "learning_rate": positive_number,
    "temperatures": check_temperatures,
    "sweeps": whole_number,
    "compile": flag,
}


def find_method(name: str, options: Mapping[str, Any]) -> Callable[..., Estimate]:
    """Check a method's options, and return its function `(target, run, **options)`."""
    method = METHODS[choose("method", name, METHODS)]
    known = list(inspect.signature(method).parameters)[2:]
    for option, value in options.items():
        if option not in known:
            shared = ["chains", "warmup", "draws", "seed", "device", "dtype"]
            raise ModelError(
                f"method={name} has no option {option!r}. {suggest(option, known + shared)}"
            )
        _CHECKS[option](option, value)
    return method

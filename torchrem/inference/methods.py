"""The methods by name, and what each can be asked to do."""

import inspect
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from torchrem.errors import ModelError, choose, suggest
from torchrem.inference.run import Estimate

# Each method's module and function. Modules load on first use.
METHODS = {
    "mcmc": ("mcmc", "mcmc"),
    "nuts": ("hamiltonian", "nuts"),
    "hmc": ("hamiltonian", "hmc"),
    "svi": ("svi", "svi"),
    "map": ("map", "posterior_mode"),
    "mle": ("mle", "mle"),
    "slice": ("slice", "slice_sampler"),
    "tempering": ("tempering", "tempering"),
}
MARKOV_CHAINS = ("mcmc", "nuts", "hmc", "slice", "tempering")


def find_method(name: str, options: Mapping[str, Any]) -> Callable[..., Estimate]:
    """The function `(target, run, **options)` of a method, once its options are known to it."""
    module, function = METHODS[choose("method", name, METHODS)]
    method: Callable[..., Estimate] = getattr(
        import_module(f"torchrem.inference.{module}"), function
    )
    known = list(inspect.signature(method).parameters)[2:]
    for option in options:
        if option not in known:
            shared = ["chains", "warmup", "draws", "seed", "device", "dtype"]
            raise ModelError(
                f"method={name} has no option {option!r}. {suggest(option, known + shared)}"
            )
    return method

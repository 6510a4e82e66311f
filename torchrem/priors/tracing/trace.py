"""Run a prior function once, at given values of its sites."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Transform

from torchrem.errors import ModelError, TorchremError
from torchrem.priors.sites import MEAN, SD
from torchrem.priors.tracing.transforms import bijection
from torchrem.pyro_settings import validation
from torchrem.tensors import on_device

# A site's unconstrained value, from its name, its distribution and the map onto its support.
Choose = Callable[[str, Distribution, Transform], Tensor]
Onto = Callable[[str, Distribution], Transform]  # that map


class Trace(NamedTuple):
    """Hold a run's result, its unconstrained values' `log_prior`, and Pyro's messages by site."""

    returned: Any
    log_prior: Tensor
    sites: dict[str, Any]

    def shapes(self) -> str:
        """Return a sentence that lists the sites, for an error."""
        shapes = [f"{name!r} {tuple(site['value'].shape)}" for name, site in self.sites.items()]
        return f"Its sites' shapes: {', '.join(shapes)}." if shapes else "It had sampled no site."


@contextmanager
def defaults(dtype: torch.dtype, device: torch.device, checked: bool = False) -> Iterator[None]:
    """Make the fit's dtype and device torch's defaults, while a prior function runs."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        with on_device(device), validation(checked):
            yield
    finally:
        torch.set_default_dtype(before)


def trace(function: Callable[[], Any], choose: Choose, onto: Onto = bijection) -> Trace:
    """Run a prior function. Any error but a failed factorisation says how far it got."""
    with _Handler(choose, onto) as handler:
        try:
            returned = function()
        except (TorchremError, torch.linalg.LinAlgError):
            raise
        except Exception as error:
            where = "" if handler.current is None else f" at the site {handler.current!r}"
            raise ModelError(
                f"The prior function failed{where} ({type(error).__name__}: {str(error)[:600]}). "
                + Trace(None, handler.total, handler.sites).shapes()
            ) from error
    return Trace(returned, handler.total, handler.sites)


def known_value(name: str, distribution: Distribution, value: Tensor) -> Tensor:
    """Return a fitted value of a site, for a run of the function on more sequences."""
    if value.shape != distribution.batch_shape + distribution.event_shape:
        raise ModelError(
            f"The prior's site {name!r} grows with the sequences, so the fit has no value "
            "of it for new ones. Fit them together with the others."
        )
    return value


class _Handler(Messenger):
    """Supply the values, add up the density, and hide the sites from any handler outside."""

    def __init__(self, choose: Choose, onto: Onto) -> None:
        super().__init__()
        self.choose, self.onto, self.total = choose, onto, torch.zeros(())
        self.sites: dict[str, Any] = {}
        self.current: str | None = None

    def _pyro_param(self, site: Any) -> None:
        raise ModelError(
            f"The prior's site {site['name']!r} is a pyro.param, which nothing would train. Give "
            "it a prior with pyro.sample, or use a plain tensor."
        )

    def _pyro_sample(self, site: Any) -> None:
        name, fn, site["stop"] = site["name"], site["fn"], True
        if site_is_subsample(site):
            if fn.subsample_size not in (None, fn.size):
                raise ModelError(f"The prior's plate {name!r} cannot be subsampled.")
            return
        if name in self.sites or name in ("beta", MEAN, SD):
            raise ModelError(
                f"The prior's site {name!r} needs another name. Each site has its own, and 'beta' "
                "is that of the effects, whose distribution the function returns."
            )
        self.current, site["latent"] = name, site["value"] is None
        if site["latent"]:
            transform = self.onto(name, fn)
            free = self.choose(name, fn, transform)
            site["value"] = transform(free)
            self.total = self.total + transform.log_abs_det_jacobian(free, site["value"]).sum()
        fixed = isinstance(getattr(fn, "base_dist", None), dist.Delta)  # pyro.deterministic
        if not fixed:
            density = scale_and_mask(fn.log_prob(site["value"]), site["scale"], site["mask"])
            self.total = self.total + density.sum()
        if fixed or site["latent"]:
            self.sites[name] = site
        self.current = None

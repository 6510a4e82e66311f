"""Take a design and a prior to posterior draws or to point estimates, by one of the methods."""

from torchrem import pyro_settings  # noqa: F401

"""Train the weights of learned statistics, and freeze them."""

from torchrem import pyro_settings  # noqa: F401

"""Train the weights of learned statistics, and freezes them."""

from torchrem import pyro_settings  # noqa: F401

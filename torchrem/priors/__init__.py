"""Define the prior: its options, and the hierarchy as a Pyro model."""

from torchrem import pyro_settings  # noqa: F401

"""One method to a file, each from a design and a prior to draws or estimates."""

from torchrem import pyro_settings  # noqa: F401

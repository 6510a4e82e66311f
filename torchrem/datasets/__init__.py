"""Public data sets. They download once, or are read from the folder that TORCHREM_DATA names."""

from torchrem.datasets.public import films, manufacturing, mcfarland

__all__ = ["films", "manufacturing", "mcfarland"]

"""Load public data sets, downloaded once or read from the folder that TORCHREM_DATA names."""

from torchrem.datasets.public import films, mcfarland
from torchrem.datasets.r_packages import baboons, manufacturing, primary_school, social_evolution
from torchrem.datasets.ubuntu import chat
from torchrem.datasets.wyscout import football

__all__ = [
    "baboons",
    "chat",
    "films",
    "football",
    "manufacturing",
    "mcfarland",
    "primary_school",
    "social_evolution",
]

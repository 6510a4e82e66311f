"""Provide the built-in statistics, and the intensity network that they compose.

Each class takes the arguments of its term in a formula. Importing it registers that term.
"""

from torchrem.history.history import History
from torchrem.statistics.base import Statistic
from torchrem.statistics.composite import Product
from torchrem.statistics.fixed.actors import Member, Mix, Receiver, Sender
from torchrem.statistics.fixed.circles import Circles
from torchrem.statistics.fixed.counts import Degree, InDegree, Inertia, OutDegree, Reciprocity
from torchrem.statistics.fixed.covariates import Dyad, Same
from torchrem.statistics.fixed.curves import Smooth, Varying
from torchrem.statistics.fixed.cycles import FourCycle
from torchrem.statistics.fixed.elapsed import Elapsed
from torchrem.statistics.fixed.heterogeneity import Heterogeneity
from torchrem.statistics.fixed.marks import Distance, Event, Previous, Similarity
from torchrem.statistics.fixed.memory import Fading, Partners, Since
from torchrem.statistics.fixed.neighbours import Neighbours
from torchrem.statistics.fixed.recency import Recency
from torchrem.statistics.fixed.settings import Broadcast, Context, Intercept, Type
from torchrem.statistics.fixed.shifts import Shift
from torchrem.statistics.fixed.summaries import Average, Difference, Maximum, Minimum
from torchrem.statistics.fixed.transforms import AnyOf, Log1p, Offset, Sqrt
from torchrem.statistics.fixed.triads import (
    IncomingSharedPartners,
    IncomingTwoPaths,
    OutgoingSharedPartners,
    OutgoingTwoPaths,
    SharedPartners,
)
from torchrem.statistics.learned.ago import Ago
from torchrem.statistics.learned.decay import Decay
from torchrem.statistics.learned.embedding import Embedding
from torchrem.statistics.learned.gated import GatedMemory
from torchrem.statistics.learned.latent import Latent
from torchrem.statistics.learned.mlp import Mlp
from torchrem.statistics.learned.next_event import ReceiverNetwork, SenderNetwork
from torchrem.statistics.learned.predictor import Network
from torchrem.statistics.learned.rank_curve import RankCurve
from torchrem.statistics.learned.recurrent import Recurrent
from torchrem.statistics.network import IntensityNetwork

__all__ = [
    "Ago",
    "AnyOf",
    "Average",
    "Broadcast",
    "Circles",
    "Context",
    "Decay",
    "Degree",
    "Difference",
    "Distance",
    "Dyad",
    "Elapsed",
    "Embedding",
    "Event",
    "Fading",
    "FourCycle",
    "GatedMemory",
    "Heterogeneity",
    "History",
    "InDegree",
    "IncomingSharedPartners",
    "IncomingTwoPaths",
    "Inertia",
    "IntensityNetwork",
    "Intercept",
    "Latent",
    "Log1p",
    "Maximum",
    "Member",
    "Minimum",
    "Mix",
    "Mlp",
    "Neighbours",
    "Network",
    "Offset",
    "OutDegree",
    "OutgoingSharedPartners",
    "OutgoingTwoPaths",
    "Partners",
    "Previous",
    "Product",
    "RankCurve",
    "Receiver",
    "ReceiverNetwork",
    "Recency",
    "Reciprocity",
    "Recurrent",
    "Same",
    "Sender",
    "SenderNetwork",
    "SharedPartners",
    "Shift",
    "Similarity",
    "Since",
    "Smooth",
    "Sqrt",
    "Statistic",
    "Type",
    "Varying",
]

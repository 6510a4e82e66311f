"""What a study found."""

from dataclasses import dataclass, field

import pandas as pd
from matplotlib.figure import Figure


@dataclass
class Findings:
    """The keys of `tables` and `figures` are file names, and so never come from the data.

    Attributes:
        headline: the main table, as text for the terminal.
        scalars: TensorBoard's (tag, step, value).
        notes: what the study assumed, or how to read it.
        warnings: what it had to leave out.
    """

    headline: str
    tables: dict[str, pd.DataFrame]
    figures: dict[str, Figure]
    scalars: list[tuple[str, int, float]]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

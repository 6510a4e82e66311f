"""`EventData`: what every other package reads."""

import os
from html import escape

import pandas as pd

from torchrem.data.description import describe
from torchrem.data.sequences import Covariate, EventSequence, Sequences
from torchrem.data.write import to_tables, write_tables

__all__ = ["Covariate", "EventData", "EventSequence"]


class EventData(Sequences):
    """Checked, immutable event sequences, as `read_events` returns them."""

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{escape(describe(self))}</pre>'

    def tables(self) -> dict[str, pd.DataFrame]:
        """The data as the tables that `read_events` takes, by name."""
        return to_tables(self)

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Save the tables as CSV files, so that `read_events(folder)` gives the same data."""
        write_tables(self, folder)

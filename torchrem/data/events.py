"""Define `EventData`, which every other package reads."""

import os
from html import escape

import pandas as pd

from torchrem.data.description import describe
from torchrem.data.sequences import Covariate, EventSequence, Sequences
from torchrem.data.write import to_tables, write_tables

__all__ = ["Covariate", "EventData", "EventSequence"]


class EventData(Sequences):
    """Hold checked, immutable event sequences, as `read_events` returns them.

    Examples:
        >>> data
        EventData(4 sequences, 400 events)
        >>> [sequence.label for sequence in data] == list(data.labels)
        True
    """

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{escape(describe(self))}</pre>'

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the data as the tables that `read_events` takes, by name.

        Examples:
            >>> list(three.tables())
            ['events', 'actors', 'sequences', 'dyads']
        """
        return to_tables(self)

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Save the tables as CSV files, so that `read_events(folder)` gives the same data.

        Args:
            folder: it is made if need be.

        Examples:
            >>> three.write("three")
            >>> read_events("three").n_events
            3
        """
        write_tables(self, folder)

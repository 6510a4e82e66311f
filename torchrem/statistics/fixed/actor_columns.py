"""Which column holds the random effect of each actor, or level, in each sequence."""

from collections.abc import Mapping, Sequence

FEW = 500  # labels × sequences; up to this many, seats would save nothing worth having


class ActorColumns:
    """A column for each label, or else for each seat: the nth label of every sequence's own.

    With seats a sequence's work depends on its own cast, and not on everyone else's.

    Attributes:
        names: the columns'.
        everywhere: each label's column, unless there are seats.
    """

    def __init__(
        self, labels: Sequence[str], casts: Mapping[str, Sequence[str]], by_label: bool
    ) -> None:
        """`casts` are the labels that each sequence has."""
        largest = max(map(len, casts.values()))
        by_label |= len(labels) <= max(2 * largest, FEW / len(casts))
        self.names = list(labels) if by_label else [f"#{seat + 1}" for seat in range(largest)]
        self.everywhere = {label: p for p, label in enumerate(labels)} if by_label else {}
        self.casts = {
            sequence: {label: self.everywhere.get(label, seat) for seat, label in enumerate(cast)}
            for sequence, cast in casts.items()
        }

    def columns(self, sequence: str) -> Mapping[str, int]:
        """Each label's column in a sequence. One that has none gets the effects' mean, zero."""
        return self.everywhere or self.casts.get(sequence, {})

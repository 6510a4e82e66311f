"""Decide which column holds the random effect of each actor, or level, in each sequence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

FEW = 500  # labels × sequences; up to this many, seats would save nothing worth having


class ActorColumns:
    """Give a column to each label, or else to each *seat*: the nth actor of every sequence.

    With seats a sequence's work depends on its own actors, and not on everyone else's.

    Attributes:
        names: the columns' names.
        everywhere: each label's column, unless there are seats.
        seats_pay: whether the labels are so many that seats are the default.
    """

    names: list[str]
    everywhere: dict[str, int]

    def __init__(
        self,
        labels: Sequence[str],
        casts: Mapping[str, Sequence[str]],
        by_label: bool,
        earlier: ActorColumns | None = None,
    ) -> None:
        """Place each sequence's labels, its cast. The columns of an `earlier` placement stay."""
        largest = max(map(len, casts.values()))
        self.seats_pay = len(labels) > max(2 * largest, FEW / len(casts))
        by_label = by_label or not self.seats_pay
        if earlier is not None:
            by_label, largest = bool(earlier.everywhere), max(largest, len(earlier.names))
            labels = list(dict.fromkeys([*earlier.everywhere, *labels]))
        self.names = list(labels) if by_label else [f"#{seat + 1}" for seat in range(largest)]
        self.everywhere = {label: p for p, label in enumerate(labels)} if by_label else {}
        self.casts = {
            sequence: {label: self.everywhere.get(label, seat) for seat, label in enumerate(cast)}
            for sequence, cast in casts.items()
        }

    def columns(self, sequence: str) -> Mapping[str, int]:
        """Return each label's column in a sequence. One that has none gets the effects' mean, 0."""
        return self.everywhere or self.casts.get(sequence, {})

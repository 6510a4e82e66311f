"""What a likelihood says, and all that the other packages ask of one."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from torchrem.data.events import EventData
from torchrem.errors import ModelError

# What the labels of each part's terms start with.
PREFIXES = {"rate": "rate.", "formula": "", "ending": "end."}


@dataclass(frozen=True)
class Likelihood:
    """What competes to be the next event, and whether the wait for it counts.

    The design, the scores, the simulator and the report all follow from these attributes.

    Attributes:
        subject: how the report begins the sentence about an effect.
        timed: whether rates count as they are, and not just against one another.
        senders_only: whether the risk set holds senders, and not pairs.
        given_sender: whether only the observed sender's pairs compete.
        endings: whether the events in progress compete to end, and not pairs to act.
    """

    name: str
    subject: str
    timed: bool
    senders_only: bool = False
    given_sender: bool = False
    endings: bool = False

    def __str__(self) -> str:
        return self.name

    @property
    def parts(self) -> dict[str, Likelihood]:
        """The factors, each with a network of its own, by the argument that gives its terms."""
        return {"formula": self}

    @property
    def candidates(self) -> str:
        """What is ranked before each event."""
        return "senders" if self.senders_only else "receivers" if self.given_sender else "pairs"

    def on(self, data: EventData) -> Likelihood:
        """The form that it takes for these data, if they can support it."""
        self.check(data)
        return self

    def check(self, data: EventData) -> None:
        """Refuse data that cannot support it."""
        if self.timed and not data.timed:
            raise ModelError(
                f"The {self} likelihood needs times, and the events have only an order. Give "
                "them a time column, or use a likelihood of the order alone, such as 'ordinal'."
            )
        by_sender = all(part.senders_only or part.given_sender for part in self.parts.values())
        if by_sender and not data.directed:
            raise ModelError(f"The {self} likelihood needs senders, but the events are undirected.")
        if data.sets and not by_sender:
            raise ModelError(
                f"The {self} likelihood is of single pairs, and these events go to sets. Use "
                "'choice', 'rate', 'sender' or 'actor', or read the events with "
                'several_receivers="split".'
            )
        if data.durations and "ending" not in self.parts:
            raise ModelError(
                f"The {self} likelihood knows nothing of durations. Use 'temporal', or read the "
                "events with durations=False."
            )

    def cancels(self, roles: Collection[str]) -> bool:
        """Whether a term that depends on just these actors is the same for all that compete."""
        return "receiver" not in roles if self.given_sender else not (roles or self.timed)

    def check_term(self, label: str, roles: Collection[str]) -> None:
        """Refuse a term whose effect it cannot estimate."""
        if self.senders_only and "receiver" in roles:
            raise ModelError(f"{label} depends on the receiver, but a rate is the sender's alone.")
        if self.cancels(roles):
            rivals = "of a sender's receivers" if self.given_sender else self.candidates
            other = "a term about the receiver" if self.given_sender else "another term"
            clock = "" if self.given_sender else " A likelihood with times can estimate it."
            raise ModelError(
                f"{label} is the same for all {rivals}, so the {self} likelihood cannot estimate "
                f"it. Remove it, or multiply it with {other}.{clock}"
            )

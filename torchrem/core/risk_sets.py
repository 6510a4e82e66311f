"""Define who competes: pairs, senders, one sender's receivers, or the events in progress."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrem.core.batch import Candidates, Listing, Strata
from torchrem.data.events import EventData
from torchrem.history.history import History
from torchrem.history.roster import Roster, pair_count
from torchrem.history.timeline import Spans
from torchrem.tensors import offsets, ranges, true_indices


class RiskSet:
    """List the strata of a history, the members of each, and the events that were seen there.

    Attributes:
        noun: what the report calls the candidates.
        roles: the actors that a candidate has, of "sender" and "receiver".
        given: those of them that are the same for all candidates of a stratum.
    """

    noun: str
    roles: tuple[str, ...] = ("sender", "receiver")
    given: tuple[str, ...] = ()

    def strata(self, history: History, timed: bool) -> Strata:
        """Return a stratum for each step. Without a clock, only the steps with events count."""
        outcomes, (opens, closes) = history.outcomes, history.watched_bounds()
        if timed:  # Leading steps that are only history are left out.
            scored = (closes > opens).index_fill_(0, outcomes.step, True)
            step = torch.arange(int(scored.byte().argmax()), len(opens))
        else:
            step = outcomes.step.unique_consecutive()
        sequence, first = history.steps.sequence[step], torch.searchsorted(outcomes.step, step)
        stop = torch.searchsorted(outcomes.step, outcomes.step, right=True)
        count = torch.cat([stop, stop.new_full((1,), len(stop))])[first] - first
        count *= first < torch.searchsorted(outcomes.sequence, sequence, right=True)
        return Strata(step, sequence, opens[step], closes[step], first, count)

    def members(
        self, history: History, step: Tensor, given: Tensor | None = None
    ) -> tuple[Tensor, Candidates]:
        """List the candidates at risk in these steps, or just those of a `given` sender in each.

        Returns each candidate's place among the steps, and the candidates.
        """
        raise NotImplementedError

    def sizes(self, history: History, strata: Strata) -> Tensor:
        """Return an upper bound on each stratum's number of members, without listing them."""
        raise NotImplementedError

    def happened(self, history: History, strata: Strata) -> tuple[Tensor, Tensor, Candidates]:
        """List the events of these strata, as their numbers, their strata and their candidates."""
        outcomes = history.outcomes
        stratum, event = ranges(strata.first, strata.first + strata.count)
        here = true_indices(outcomes.step[event] == strata.step[stratum])
        stratum, event = stratum[here], event[here]
        receiver = outcomes.receiver[event] if "receiver" in self.roles else outcomes.sender[event]
        if history.data.sets and "receiver" in self.roles:
            low, high = torch.searchsorted(outcomes.owner, torch.stack([event, event + 1]))
            which, entry = ranges(low, high)
            stratum, event, receiver = stratum[which], event[which], outcomes.addressee[entry]
        kind = outcomes.type[event] if self.kinds(history.data) > 1 else None
        seen = Candidates(outcomes.step[event], outcomes.sender[event], receiver, kind)
        return event, stratum, seen

    def listing(
        self,
        history: History,
        strata: Strata,
        sample: tuple[Tensor, Candidates] | None = None,
        weight: Tensor | None = None,
    ) -> tuple[Candidates, Listing]:
        """Write these strata out. The rows are their members, followed by their events.

        A `sample` of the members, as `members` lists them, stands for all by its `weight`.
        """
        member_stratum, members = sample or self.members(history, strata.step, strata.given)
        event, event_stratum, seen = self.happened(history, strata)
        member_row = torch.arange(len(member_stratum))
        return Candidates.joined([members, seen]), Listing(
            sequence=strata.sequence,
            opens=strata.opens,
            closes=strata.closes,
            event=event,
            event_stratum=event_stratum,
            event_row=len(member_row) + torch.arange(len(event)),
            member_stratum=member_stratum,
            member_row=member_row,
            member_weight=weight,
            member_kind=members.kind,
        )

    def kinds(self, data: EventData) -> int:
        """Return how many types of event compete for the same actors."""
        return data.kinds if "receiver" in self.roles else 1

    def everyone(self, roster: Roster) -> tuple[Tensor, Tensor]:
        """Return the sender and the receiver of all that can ever be at risk, in order."""
        return roster.pairs()

    def contains(self, history: History, candidates: Candidates) -> Tensor:
        """Tell whether each of these candidates, taken from `everyone`, is at risk in its step."""
        return history.at_risk(*candidates)

    def _at_risk(
        self, history: History, which: Tensor, candidates: Candidates
    ) -> tuple[Tensor, Candidates]:
        if history.steady:
            return which, candidates
        keep = true_indices(self.contains(history, candidates))
        return which[keep], candidates.at(keep)


class Pairs(RiskSet):
    """Let every pair compete that is present and allowed, once for each type if types compete.

    Among turns, those are the pairs from the holder of the floor.
    """

    noun = "pairs"

    def members(
        self, history: History, step: Tensor, given: Tensor | None = None
    ) -> tuple[Tensor, Candidates]:
        roster, kinds, place = history.roster, history.data.kinds, None
        if given is None and history.data.turns:
            given = history.speaker(step)
        elif given is None:
            place, given = roster.actors_of(history.steps.sequence[step])
        which, receiver = roster.receivers(given)
        kind = torch.arange(kinds).repeat(len(which)) if kinds > 1 else None
        if kinds > 1:
            which, receiver = which.repeat_interleave(kinds), receiver.repeat_interleave(kinds)
        sender, which = given[which], which if place is None else place[which]
        return self._at_risk(history, which, Candidates(step[which], sender, receiver, kind))

    def sizes(self, history: History, strata: Strata) -> Tensor:
        if strata.given is not None:
            return history.roster.receiver_counts()[strata.given] * history.data.kinds
        if history.data.turns:
            return history.roster.size[strata.sequence] * history.data.kinds
        pairs = torch.tensor([pair_count(sequence) for sequence in history.data])
        return pairs[strata.sequence] * history.data.kinds


class ReceiversOf(Pairs):
    """Let only the pairs of the event's own sender compete. Each event has a stratum to itself."""

    noun, given = "receivers", ("sender",)

    def strata(self, history: History, timed: bool) -> Strata:
        return replace(strata_of_events(history), given=history.outcomes.sender)


class Senders(RiskSet):
    """Let every actor compete who is present and may send."""

    noun, roles = "senders", ("sender",)

    def members(
        self, history: History, step: Tensor, given: Tensor | None = None
    ) -> tuple[Tensor, Candidates]:
        roster, which = history.roster, torch.arange(len(step))
        if given is None:
            senders, sequence = roster.memo("senders", roster.senders), history.steps.sequence[step]
            first = torch.searchsorted(senders, roster.first_actor)
            which, place = ranges(first[sequence], first[sequence + 1])
            given = senders[place]
        return self._at_risk(history, which, Candidates(step[which], given, given))

    def sizes(self, history: History, strata: Strata) -> Tensor:
        return history.roster.size[strata.sequence]

    def everyone(self, roster: Roster) -> tuple[Tensor, Tensor]:
        return (roster.senders(),) * 2

    def contains(self, history: History, candidates: Candidates) -> Tensor:
        return history.at_risk(candidates.step, candidates.sender, None)


class InProgress(RiskSet):
    """Put each event that has started at risk of ending, in a stratum for each of its steps.

    A stratum is `given` its event, as a place among the timeline's spans.
    """

    noun = "events in progress"

    def strata(self, history: History, timed: bool) -> Strata:
        spans, (opens, closes) = _spans(history), history.watched_bounds()
        # An event of no length has just the step at whose end it happens, and no time at risk.
        span, step = ranges(spans.first.minimum(spans.stop - 1), spans.stop)
        opens, closes = opens[step].where(step >= spans.first[span], closes[step]), closes[step]
        scored = (spans.outcome >= 0).long()
        first, count = offsets(scored)[span], scored[span]
        strata = Strata(step, spans.sequence[span], opens, closes, first, count, span)
        return strata[(closes > opens) | _ends(spans, strata)]

    def members(
        self, history: History, step: Tensor, given: Tensor | None = None
    ) -> tuple[Tensor, Candidates]:
        spans = _spans(history)
        kind = spans.type[given] if history.data.kinds > 1 else None
        members = Candidates(step, spans.sender[given], spans.receiver[given], kind)
        return torch.arange(len(step)), members

    def sizes(self, history: History, strata: Strata) -> Tensor:
        return torch.ones_like(strata.step)

    def happened(self, history: History, strata: Strata) -> tuple[Tensor, Tensor, Candidates]:
        ended = strata[stratum := true_indices(_ends(_spans(history), strata))]
        seen = self.members(history, ended.step, ended.given)[1]
        return ended.first.where(ended.count > 0, -1), stratum, seen

    def contains(self, history: History, candidates: Candidates) -> Tensor:
        return history.busy(*candidates)


def strata_of_events(history: History) -> Strata:
    """Return a stratum for each scored event."""
    step, (opens, closes) = history.outcomes.step, history.watched_bounds()
    events = torch.arange(len(step)), torch.ones_like(step)
    return Strata(step, history.outcomes.sequence, opens[step], closes[step], *events)


def risk_set_of(history: History) -> RiskSet:
    """Return the risk set of the factor that is reading this history, or else that of pairs."""
    return history.risk_set or Pairs()


def _spans(history: History) -> Spans:
    assert history.timeline.spans is not None
    return history.timeline.spans


def _ends(spans: Spans, strata: Strata) -> Tensor:
    """Tell whether each stratum's event is seen to end in it."""
    return spans.ends[strata.given] & (strata.step == spans.stop[strata.given] - 1)

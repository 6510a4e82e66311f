"""Count closure in two-mode networks, which have no triads."""

import torch
from torch import Tensor

from torchrem.history.history import History
from torchrem.statistics.fixed.counting.base import PathCount
from torchrem.statistics.registry import register
from torchrem.tensors import batches, factorize, offsets, ranges, true_indices

BATCH = 1 << 20


@register("four_cycle")
class FourCycle(PathCount):
    """Count the four-cycles that an event from i to j would close.

    In each, i and h have both gone to k, and h has gone to j: Σ_{h≠i, k≠j} min(w_ik, w_hk, w_hj).

    Examples:
        >>> square = events.assign(sender=[*"abb"], receiver=[*"ccd"])
        >>> values(FourCycle(), read_events(square, end=5))
        {'ad': 1.0}
    """

    touched = "**"

    def value(
        self, history: History, step: Tensor, sender: Tensor, receiver: Tensor, now: Tensor | None
    ) -> Tensor:
        roster, signed = history.roster, self.tally.signed(history)

        def w(row: Tensor, source: Tensor, target: Tensor) -> Tensor:
            pair, aged_to = roster.pair(source, target), None if now is None else now[row]
            return self.tally(history, step[row], "pair", pair, aged_to)

        def legs(row: Tensor, actor: Tensor, by: str) -> tuple[Tensor, Tensor, Tensor]:
            """Return (which actor, a partner, their tally), without zeros unless `signed`.

            Only a negative leg counts beside a 0.
            """
            if signed:
                which, partner = roster.peers(actor)
            else:
                ties = self.tally.ties(history, by)
                which, tie = ranges(ties.first[actor], ties.first[actor + 1])
                partner = ties.code[tie] % roster.n_actors
            ends = actor[which], partner
            value = w(row[which], *(ends if by == "sender" else ends[::-1]))
            keep = true_indices((value != 0) | signed)
            return which[keep], partner[keep], value[keep]

        total = torch.zeros(len(step), dtype=torch.float64)
        # The paths i → k ← h serve all of i's receivers, and equal ones are counted together.
        # Sums that fade are not, as their last bit depends on the batch.
        fading = self.tally.half_life is not None
        state, example = factorize(step * roster.n_actors + sender)
        for start, stop in batches(self._reach(history, signed)[sender[example]], BATCH):
            first = example[start:stop]
            own, k, one = legs(first, sender[first], "sender")
            path, h, two = legs(first[own], k, "receiver")
            others = true_indices(h != sender[first[own[path]]])
            path, h, weaker = path[others], h[others], one[path].minimum(two)[others]
            own, k = own[path], k[path]
            level = factorize(k if fading else (weaker + 0.0).view(torch.int64))[0]
            number, kept = factorize(factorize(own * roster.n_actors + h)[0] * len(h) + level)
            count, (kept, order) = torch.bincount(number), kept.sort()
            count, h, k, weaker = count[order], h[kept], k[kept], weaker[kept]
            bounds = offsets(torch.bincount(own[kept], minlength=len(first)))
            rows = true_indices((state >= start) & (state < stop))
            low, high = bounds[state[rows] - start], bounds[state[rows] - start + 1]
            for a, b in batches(high - low, BATCH):
                some = rows[a:b]
                which, entry = ranges(low[a:b], high[a:b])
                row = some[which]
                last = w(row, h[entry], receiver[row])
                through_j = k[entry] == receiver[row]
                if not fading:  # whether one of these equal paths has k = j
                    direct = w(some, sender[some], receiver[some])[which]
                    through_j = weaker[entry] == direct.minimum(last)
                cycle = weaker[entry].minimum(last)
                cycle = (cycle > 0).double() if self.unique else cycle
                total.index_add_(0, row, (count[entry] - through_j.long()) * cycle)
        return total

    def _reach(self, history: History, signed: bool) -> Tensor:
        """Return an upper bound (actors,) on the number of paths i → k ← h from each actor i."""
        roster = history.roster
        if signed:
            return roster.size[roster.sequence] ** 2
        out, into = (self.tally.ties(history, by) for by in ("sender", "receiver"))
        actor, partner = out.code // roster.n_actors, out.code % roster.n_actors
        return torch.zeros_like(roster.sequence).index_add_(0, actor, into.first.diff()[partner])

"""What a model's histories hold: ratings or implicit feedback, and what their times mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from osdl.core.histories import Histories
from osdl.core.tables.feedback import EVENTS, RATINGS
from osdl.core.tables.times import are_counted_from_one_start, has_clock

# Times may be absent, order each user's own entries, order all users' entries together, or be real dates.
NO_TIMES, ORDER, TIMELINE, CLOCK = "none", "order", "timeline", "clock"
# What the sessions are like, if there are enough to learn from: all at one time, or an event at a time.
BASKETS, VISITS = "baskets", "visits"
# Any strength above 0 is in favour of an item.
LIKED_STRENGTH = 1e-20
_MOST_STRENGTH = 4


@dataclass(frozen=True, kw_only=True)
class Feedback:
    """How to read a model's histories.

    Attributes:
        kind: "ratings" or "events".
        liked: the lowest rating, or strength of events, that speaks for an item.
        timing: what the times tell, from `NO_TIMES` to `CLOCK`.
        repeats: whether lists may hold items that the user has had.
        repeats_chosen: whether the user decided that, rather than the log.
        unit: the total weight of a typical pair's events.
        heeds_latest: whether a pair's latest event can overrule the others, by hiding the item or by having it again.
        target: how many kinds of event are predicted, which come first in the list of kinds. With 0, all are.
        kinds: how many kinds are read apart, if there is a target.
        has_sessions: whether the events name their sessions.
        sessions: `BASKETS` or `VISITS`, if enough sessions have several items.
        contexts: the indices of the context columns that bear on which items are chosen.
    """

    kind: str = RATINGS
    liked: float
    timing: str = NO_TIMES
    repeats: bool = False
    repeats_chosen: bool = False
    unit: float = 1.0
    heeds_latest: bool = False
    target: int = 0
    kinds: int = 0
    has_sessions: bool = False
    sessions: str | None = None
    contexts: Sequence[int] = ()

    @property
    def is_events(self) -> bool:
        return self.kind == EVENTS

    @property
    def has_order(self) -> bool:
        return self.timing != NO_TIMES

    @property
    def has_timeline(self) -> bool:
        return self.timing in (TIMELINE, CLOCK)

    @property
    def hour(self) -> float:
        """An hour in the units of the times, or else one of those units."""
        return 3600.0 if self.timing == CLOCK else 1.0

    def without_times(self) -> Self:
        return replace(self, timing=NO_TIMES)

    def strengths(self, weights: np.ndarray) -> np.ndarray:
        """Weights on a log scale on which a typical one is 1, so that one bulk order cannot drown all the others."""
        sizes = np.minimum(np.log2(1 + np.abs(weights) / np.float32(self.unit)), _MOST_STRENGTH)
        return np.copysign(sizes, weights).astype(np.float32, copy=False)

    def summed(self, log: Histories) -> Histories:
        """A log as signals read it: a pair's events at one time add up, unless a target keeps their kinds apart."""
        return log.summed(("sessions", "kinds") if self.target else ("sessions",)) if self.is_events else log

    def is_target(self, log: Histories) -> np.ndarray:
        """Whether each entry is of a kind that the model predicts."""
        if not self.target or log.kinds is None:
            return np.ones(len(log.values), bool)
        return (log.kinds >= 0) & (log.kinds < self.target)

    def wanted(self, log: Histories) -> Histories:
        """The entries that lists should have predicted: those of the target, and those that take any back."""
        return log.where(self.is_target(log) | (log.values < 0)) if self.target else log

    def pairs(self, log: Histories) -> Histories:
        """An entry for each pair, at its latest time: a rating, or the strength of its events' total weight."""
        if not self.is_events or not log.size:
            return log
        if log.is_large:
            return log.by_blocks(self.pairs)
        is_first = log.pair_starts()
        firsts, last = np.flatnonzero(is_first), log.where(np.append(is_first[1:], True))
        totals = np.add.reduceat(log.values, firsts)
        # What was all sent back adds up to nothing, but is worse than never ordered.
        is_against = (totals <= 0) & (np.minimum.reduceat(log.values, firsts) < 0)
        if self.heeds_latest:
            totals = np.where(is_renewed := is_against & (last.values > 0), last.values, totals)
            is_against = is_against & ~is_renewed | (False if last.hides is None else last.hides)
        totals[is_against] = np.minimum(totals[is_against], -self.unit / 2)
        return last.with_values(self.strengths(totals))

    def had(self, log: Histories, repeats: bool | None = None) -> Histories:
        """The pairs that stay off lists: those that events speak against and, unless lists repeat, those had."""
        pairs = self.pairs(log.without_times())
        if self.repeats if repeats is None else repeats:
            return pairs.where(self.is_events & (pairs.values < 0))
        if not (self.target and log.size):
            return pairs
        has_target = np.logical_or.reduceat(self.is_target(log), np.flatnonzero(log.pair_starts()))
        return pairs.where(has_target | (pairs.values < 0))


def timing_of(log: Histories) -> str:
    """What a log's times tell."""
    if log.times is None or not log.size:
        return NO_TIMES
    if has_clock(log.times):  # even if there is only one date so far
        return CLOCK
    if log.times.min() == log.times.max():
        return NO_TIMES
    firsts = log.reduce(log.times, np.minimum)[log.counts > 0]
    return ORDER if are_counted_from_one_start(firsts) else TIMELINE


def present_time(log: Histories) -> float:
    """The time of the latest entry, but for a stray few that lie far beyond the rest."""
    if log.times is None or not log.size:
        return 0.0
    earlier, late = np.quantile(log.times[:: log.size // 1_000_000 + 1], [0.9, 0.999], method="lower")
    is_credible = log.times <= late + 2 * (late - earlier) if late > earlier else True
    return float(log.times.max(initial=-np.inf, where=is_credible))

"""What a model's histories hold: ratings or implicit feedback, and what their times mean."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from osdl.core.histories import Histories
from osdl.core.tables.feedback import EVENTS, RATINGS
from osdl.core.tables.times import are_counted_from_one_start, has_clock

# Times may be absent, order each user's own entries, order all users' entries together, or be real dates.
NO_TIMES, ORDER, TIMELINE, CLOCK = "none", "order", "timeline", "clock"
# A log repeats if more than this share of its events are of an item that the user has had.
REPEATING_SHARE = 0.05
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
    """

    kind: str = RATINGS
    liked: float
    timing: str = NO_TIMES
    repeats: bool = False
    repeats_chosen: bool = False
    unit: float = 1.0

    @classmethod
    def of_events(cls, log: Histories, events: int, repeats: bool | None) -> Self:
        """What suits a log that adds up `events` rows of positive weight. With no `repeats`, the log decides."""
        firsts, timing = np.flatnonzero(log.pair_starts()), timing_of(log)
        totals = np.add.reduceat(log.values, firsts)
        unit = float(np.median(totals[totals > 0])) if np.any(totals > 0) else 1.0
        if not (chosen := repeats is not None):
            # A return is no second purchase, and nor is a second line of one order.
            if log.times is not None and np.ptp(log.times):
                events = int(np.count_nonzero(log.values > 0))
            pairs = np.count_nonzero(np.maximum.reduceat(log.values, firsts) > 0)
            repeats = bool(pairs < (1 - REPEATING_SHARE) * events)
        return cls(
            kind=EVENTS, liked=LIKED_STRENGTH, timing=timing, repeats=bool(repeats), repeats_chosen=chosen, unit=unit
        )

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

    def pairs(self, log: Histories) -> Histories:
        """An entry for each pair, at its latest time: a rating, or the strength of its events' total weight."""
        if not self.is_events or not log.size:
            return log
        is_first = log.pair_starts()
        firsts = np.flatnonzero(is_first)
        totals = np.add.reduceat(log.values, firsts)
        # What was all sent back adds up to nothing, but is worse than never ordered.
        undone = (totals <= 0) & (np.minimum.reduceat(log.values, firsts) < 0)
        totals[undone] = np.minimum(totals[undone], -self.unit / 2)
        return log.where(np.append(is_first[1:], True)).with_values(self.strengths(totals))

    def had(self, log: Histories, repeats: bool | None = None) -> Histories:
        """The pairs that stay off lists: all, or where lists may repeat, those that events speak against."""
        pairs = self.pairs(log.without_times())
        if not (self.repeats if repeats is None else repeats):
            return pairs
        return pairs.where(self.is_events & (pairs.values < 0))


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
    return float(log.times[log.times <= late + 2 * (late - earlier)].max() if late > earlier else log.times.max())

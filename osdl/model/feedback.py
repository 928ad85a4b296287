"""What a model's entries are: ratings or events, and what their times mean."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from osdl.core.rows import Rows, among, pair_keys, starts_from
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
    """`liked` is the lowest rating, or strength, that speaks for an item. `unit` is a typical pair's total weight."""

    kind: str = RATINGS
    liked: float
    timing: str = NO_TIMES
    repeats: bool = False
    repeats_chosen: bool = False  # by the user
    unit: float = 1.0

    @classmethod
    def of_events(cls, log: Rows, events: int, repeats: bool | None) -> Self:
        """`events` counts the rows of positive weight that `log` adds up. With no `repeats`, the log decides."""
        is_first, timing = pair_starts(log), timing_of(log)
        totals = np.add.reduceat(log.values, np.flatnonzero(is_first))
        unit = float(np.median(totals[totals > 0])) if np.any(totals > 0) else 1.0
        if not (chosen := repeats is not None):
            # A return is no second purchase, and nor is a second line of one order.
            if log.times is not None and np.ptp(log.times):
                events = int(np.count_nonzero(log.values > 0))
            pairs = np.count_nonzero(np.maximum.reduceat(log.values, np.flatnonzero(is_first)) > 0)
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
        """1 for a typical weight. It grows slowly, so that one bulk order cannot drown all the others."""
        sizes = np.minimum(np.log2(1 + np.abs(weights) / np.float32(self.unit)), _MOST_STRENGTH)
        return np.copysign(sizes, weights).astype(np.float32, copy=False)

    def pairs(self, log: Rows) -> Rows:
        """An entry for each pair, at its latest time: a rating, or the strength of its events' total weight."""
        if not self.is_events or not log.size:
            return log
        is_first = pair_starts(log)
        firsts = np.flatnonzero(is_first)
        totals = np.add.reduceat(log.values, firsts)
        # What was all sent back adds up to nothing, but is worse than never ordered.
        undone = (totals <= 0) & (np.minimum.reduceat(log.values, firsts) < 0)
        totals[undone] = np.minimum(totals[undone], -self.unit / 2)
        return log.where(np.append(is_first[1:], True)).with_values(self.strengths(totals))

    def joined(self, held: Rows, new: Rows) -> Rows:
        """Events add up, and a new rating replaces a held one."""
        return joined_logs(held, new) if self.is_events else held.merged(new)

    def had(self, pairs: Rows, repeats: bool | None = None) -> Rows:
        """The pairs that stay off lists: all, or where lists may repeat, those that events speak against."""
        if not (self.repeats if repeats is None else repeats):
            return pairs
        return pairs.where(self.is_events & (pairs.values < 0))


def pair_starts(log: Rows) -> np.ndarray:
    """Whether each entry is the first of its pair."""
    is_first = np.ones(log.size + 1, bool)
    np.not_equal(log.items[1:], log.items[:-1], out=is_first[1:-1])
    is_first[log.starts] = True
    return is_first[:-1]


def timing_of(log: Rows) -> str:
    if log.times is None or not log.size:
        return NO_TIMES
    if has_clock(log.times):  # even if there is only one date so far
        return CLOCK
    if log.times.min() == log.times.max():
        return NO_TIMES
    firsts = log.reduce(log.times, np.minimum)[log.counts > 0]
    return ORDER if are_counted_from_one_start(firsts) else TIMELINE


def log_of(users: np.ndarray, items: np.ndarray, weights: np.ndarray, times: np.ndarray | None, count: int) -> Rows:
    """A row for each of `count` users, by item and then by time. A pair's events at one time, or at none, add up."""
    keys = pair_keys(users, items)
    order = np.argsort(keys, kind="stable") if times is None else np.lexsort((times, keys))
    keys, is_first = keys[order], np.ones(len(order), bool)
    np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
    del keys
    if times is not None:
        times = times[order]
        is_first[1:] |= times[1:] != times[:-1]
        times = times[is_first]
    weights = np.add.reduceat(weights[order], np.flatnonzero(is_first)) if len(order) else weights
    order = order[is_first]
    starts = starts_from(np.bincount(users[order], minlength=count))
    return Rows(starts, items[order].astype(np.int32, copy=False), weights.astype(np.float32, copy=False), times)


def changed_ratings(held: Rows, new: Rows, *, is_dated: bool) -> Rows:
    """`new` without what the same users' rows hold already. A correction that came with no time keeps the held time."""
    if not (is_held := new.among(held)).any():
        return new
    old, is_same = held.where(held.among(new)), is_held.copy()
    is_same[is_held] = old.values == new.values[is_held]
    if new.times is not None and old.times is not None:
        if is_dated:
            is_same[is_held] &= old.times == new.times[is_held]
        else:
            new.times[is_held] = old.times
    return new.where(~is_same)


def unsent_events(held: Rows, new: Rows) -> Rows:
    """`new` without the events that have the time and the weight of one that is held, and so were sent before."""
    if new.times is None or held.times is None:
        return new
    if not (own := held.where(held.among(new) & among(held.times, np.sort(new.times)))).size:
        return new
    held_events, events = (pd.MultiIndex.from_arrays([each.keys(), each.times, each.values]) for each in (own, new))
    return new.where(~events.isin(held_events))


def joined_logs(held: Rows, new: Rows) -> Rows:
    """The events of both."""
    users, items, weights = (
        np.concatenate(pair)
        for pair in [(held.users(), new.users()), (held.items, new.items), (held.values, new.values)]
    )
    count = max(len(held), len(new))
    if held.times is None or new.times is None:
        return log_of(users, items, weights, None, count)
    keys, times = pair_keys(users, items), np.concatenate([held.times, new.times])
    order = np.argsort(keys, kind="stable")
    # Only the pairs that have new events need sorting by time, which is the slow part.
    places = np.flatnonzero(among(keys[order], keys[held.size :]))
    changed = order[places]
    order[places] = changed[np.lexsort((weights[changed], times[changed], keys[changed]))]
    return Rows(starts_from(np.bincount(users[order], minlength=count)), items[order], weights[order], times[order])

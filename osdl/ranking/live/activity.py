"""Recent activity: each item's count at half-lives from minutes to half a year, and the items that last followed it."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.histories import Histories
from osdl.core.layers import KeyedTable
from osdl.ranking.feedback import CLOCK, Feedback
from osdl.ranking.kernels import activity as kernels

HALF_LIFE_HOURS = kernels.SHORTEST_HOURS * float(kernels.HALF_LIFE_STEP) ** np.arange(kernels.HALF_LIVES)

# Counting starts so many events before the end of a log. The learned signals know the rest.
WINDOW_EVENTS = 200_000
# Where times are not dates, those events are taken to span the longest half-life.
_WINDOW_HOURS = HALF_LIFE_HOURS[-1]
# With a target, what an event of another kind counts for.
_EVIDENCE_WEIGHT = 0.1
# How many of the items with the highest count are kept at hand, for each half-life.
_TRENDING = 12
_TOTAL = -1
_WIDTHS = {"visitors": kernels.VISITOR_WIDTH, "counts": kernels.COUNT_WIDTH, "followers": 2 * kernels.FOLLOWERS}


@dataclass(frozen=True)
class Stream:
    """Events in the order in which they came.

    Attributes:
        visitors: a number for each event's user, or for a guest's session.
        times: None if the model has no timeline. Each event then comes one unit after the last.
        weights: 0 for an event that does not speak for its item.
    """

    visitors: np.ndarray
    items: np.ndarray
    times: np.ndarray | None
    weights: np.ndarray

    @classmethod
    def of(cls, visitors: np.ndarray, entries: Any, feedback: Feedback) -> Self:
        """`entries` are `Events` or `Histories`, with the model's item indices."""
        if feedback.is_events:
            weights = (entries.values > 0) * np.where(feedback.is_target(entries), 1, _EVIDENCE_WEIGHT)
        else:
            weights = np.ones(len(visitors))
        times = entries.times if feedback.has_timeline else None
        return cls(visitors.astype(np.int64), entries.items.astype(np.int64), times, weights.astype(np.float32))

    def take(self, events: Any) -> Self:
        times = None if self.times is None else self.times[events]
        return type(self)(self.visitors[events], self.items[events], times, self.weights[events])


def latest_entries(log: Histories, feedback: Feedback) -> np.ndarray:
    """The positions of a log's last `WINDOW_EVENTS` entries, in order of time. With no timeline, of a random sample."""
    random = np.random.default_rng(19)
    if log.times is None or not feedback.has_timeline:
        return random.choice(log.size, min(log.size, WINDOW_EVENTS), replace=False)
    # A sample's latest are no later than the log's, so they rule out most of a large log with no sort of it.
    sample = log.times[:: log.size // (8 * WINDOW_EVENTS) + 1]
    earliest = np.partition(sample, -WINDOW_EVENTS)[-WINDOW_EVENTS] if len(sample) > WINDOW_EVENTS else -np.inf
    positions = np.flatnonzero(log.times >= earliest)
    return positions[np.argsort(log.times[positions], kind="stable")][-WINDOW_EVENTS:]


@dataclass(frozen=True, kw_only=True)
class Activity:
    """The counts, as they stand after some events. Taking more costs the same in a model of any size.

    Attributes:
        hour: an hour in the units of the events' times.
        longest_pause: the longest time between two events of the log. A longer one counts as that, so that the counts
            outlast a gap between an export and the first live event.
        latest: the highest time so far.
        clock: the hours that have passed by then.
        serial: how many events have counted.
        trending: the items with the highest count at any half-life, in rising order.
        visitors, counts, followers: the tables of `kernels/activity.py`.
        is_ahead: whether it has taken any event since the log that it began with.
    """

    hour: float
    longest_pause: float
    latest: float
    clock: float = 0.0
    serial: int = 0
    is_ahead: bool = False
    trending: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    visitors: KeyedTable = KeyedTable(_WIDTHS["visitors"])  # noqa: RUF009
    counts: KeyedTable = KeyedTable(_WIDTHS["counts"])  # noqa: RUF009
    followers: KeyedTable = KeyedTable(_WIDTHS["followers"])  # noqa: RUF009

    @classmethod
    def before(cls, stream: Stream, feedback: Feedback) -> Self:
        """With no counts yet, and a clock that suits these events of a log."""
        if stream.times is None or len(stream.times) < 2:
            return cls(hour=max(len(stream.items), 1) / _WINDOW_HOURS, longest_pause=1, latest=0)
        hour = feedback.hour if feedback.timing == CLOCK else max(np.ptp(stream.times), 1e-9) / _WINDOW_HOURS
        pauses = np.diff(stream.times[len(stream.times) // 2 - 1 :])  # a log often starts thinly
        return cls(hour=float(hour), longest_pause=float(max(pauses.max(), hour)), latest=float(stream.times[0]))

    def with_events(self, stream: Stream) -> Self:
        stream = stream if stream.weights.all() else stream.take(stream.weights > 0)
        if not len(stream.items):
            return self
        times = self.latest + np.arange(1, len(stream.items) + 1) if stream.times is None else stream.times
        latest = np.maximum.accumulate(np.append(self.latest, times))
        clock = np.append(self.clock, np.minimum(latest[1:] - latest[:-1], self.longest_pause) / self.hour).cumsum()
        hours = clock[1:] - (latest[1:] - times) / self.hour

        visitor_rows, visitor_keys = pd.factorize(stream.visitors, sort=True)
        item_rows, items = pd.factorize(np.concatenate([stream.items, [_TOTAL], self.trending]), sort=True)
        visitors, counts = self.visitors.take(visitor_keys), self.counts.take(items)
        predecessors = np.full(len(hours) * kernels.PREDECESSORS, -1)
        events = visitor_rows, stream.items, item_rows[: len(hours)], hours
        tables = visitors.ravel(), counts.ravel(), predecessors
        serial = kernels.count_events(*events, stream.weights, self.serial, *tables)

        links = np.flatnonzero(predecessors >= 0)
        (source_rows, sources), linked = pd.factorize(predecessors[links], sort=True), links // kernels.PREDECESSORS
        followers = self.followers.take(sources)
        kernels.add_followers(source_rows, stream.items[linked], hours[linked], followers.ravel())
        return replace(
            self,
            latest=float(latest[-1]),
            clock=float(clock[-1]),
            serial=serial,
            is_ahead=True,
            trending=_trending(items[1:], counts[1:]),
            visitors=self.visitors.with_rows(
                visitor_keys, visitors, lambda rows: serial - rows[:, kernels.SERIAL] <= kernels.DAY_EVENTS
            ),
            counts=self.counts.with_rows(items, counts),
            followers=self.followers.with_rows(sources, followers),
        )

    def rows_of(self, items: np.ndarray) -> np.ndarray:
        """The items' rows of `counts`, and last that of all items together."""
        return self.counts.take(np.append(items, _TOTAL))

    def followers_of(self, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Items × their latest followers, with -1 for none. And how many hours ago each followed."""
        rows = self.followers.take(items)
        return rows[:, : kernels.FOLLOWERS].astype(np.int64) - 1, self.clock - rows[:, kernels.FOLLOWERS :]

    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        header, arrays = {}, {"trending": self.trending}
        for name, value in vars(self).items():
            if isinstance(value, KeyedTable):
                arrays |= grouped(name, value.to_arrays())
            elif name not in arrays:
                header[name] = value
        return header, arrays

    @classmethod
    def from_parts(cls, header: dict[str, Any], arrays: Arrays, catalogue: int) -> Self:
        """Raises ValueError if they name items beyond the catalogue, because the kernels trust their indices."""
        tables: dict[str, Any] = {x: KeyedTable.from_arrays(members(x, arrays), _WIDTHS[x]) for x in _WIDTHS}
        items = np.append(arrays["trending"] + 1, arrays["followers.rows"][:, : kernels.FOLLOWERS])
        seen = arrays["visitors.rows"][:, kernels.SEEN]
        if not (np.all((items >= 0) & (items <= catalogue)) and np.all((seen >= 0) & (seen <= kernels.MOST_SEEN))):
            raise ValueError("the recent counts do not fit their items")
        return cls(**header, **tables, trending=arrays["trending"])


def _trending(items: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Time alone never changes the order of counts, so only items with new events can overtake the trending ones."""
    standing = np.log2(rows[:, kernels.FIRST_COUNT :] + 1e-300) + rows[:, [kernels.LAST_HOUR]] / HALF_LIFE_HOURS
    best = np.unique(np.argsort(-standing, axis=0, kind="stable")[:_TRENDING].ravel())
    return items[best[rows[best, -1] > 0]]

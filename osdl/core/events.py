"""The one table in which ratings and events reach a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from osdl.core.histories import DETAILS, Histories
from osdl.core.ids import Ids
from osdl.core.rows import last_of_each_pair, pair_keys, starts_from
from osdl.core.tables.times import TimeForm, has_clock


@dataclass(frozen=True)
class Events:
    """A row for each rating or event, in the order in which they were given.

    Attributes:
        users, items: each row's index in `user_ids` and in `item_ids`, which hold the distinct ids as text. The user of
            a guest's event, which has only a session, is -1.
        values: each row's rating, or its weight times that of its kind.
        times: seconds since 1970, or numbers that give only an order. NaN where a row has none.
        kinds: each event's index in `kind_names`, or -1.
        hides, sessions, ids, contexts: as in `Histories`.
        guest_sessions: the session of each event that came with no user, and otherwise 0.
        is_counted: whether an event is new to the recent activity of a live model. By default all are.
        time_form: how the times were written, so that later tables are read alike.
        are_ratings: whether a pair's last row replaces its others. Events add up.
    """

    users: np.ndarray
    user_ids: list[str]
    items: np.ndarray
    item_ids: list[str]
    values: np.ndarray
    times: np.ndarray | None = None
    kinds: np.ndarray | None = None
    kind_names: tuple[str, ...] = ()
    hides: np.ndarray | None = None
    sessions: np.ndarray | None = None
    ids: np.ndarray | None = None
    contexts: np.ndarray | None = None
    guest_sessions: np.ndarray | None = None
    is_counted: np.ndarray | None = None
    time_form: TimeForm | None = None
    are_ratings: bool = True

    def take(self, rows: np.ndarray) -> Self:
        """The rows that an index or a mask picks. The lists of ids stay whole."""
        return replace(self, **{name: each[rows] for name, each in vars(self).items() if isinstance(each, np.ndarray)})

    def without_unused_ids(self) -> Self:
        users, user_rows = np.unique(np.append(self.users, -1), return_inverse=True)
        items, item_rows = np.unique(self.items, return_inverse=True)
        user_ids, item_ids = [self.user_ids[each] for each in users[1:]], [self.item_ids[each] for each in items]
        return replace(self, users=user_rows[:-1] - 1, user_ids=user_ids, items=item_rows, item_ids=item_ids)

    def are_wanted(self, target: Sequence[str]) -> np.ndarray:
        """Whether each event is of a target kind or takes one back. With no target, all are."""
        if not target or self.kinds is None:
            return np.ones(len(self.values), bool)
        return np.array([*(kind in target for kind in self.kind_names), False])[self.kinds] | (self.values < 0)

    def without_times(self) -> Self:
        return replace(self, times=None)

    def dated_first(self) -> Self:
        """With undated rows dated before all others, or with no times if no row has one."""
        if self.times is None or not (undated := np.isnan(self.times)).any():
            return self
        return replace(self, times=None if undated.all() else np.where(undated, np.nanmin(self.times) - 1, self.times))

    def dated_after(self, now: float, needs_dates: bool) -> Self:
        """With a time for every row. Rows with no times, or no dates where those are needed, follow `now` in order."""
        times = self.dated_first().times
        if times is None:
            order, rows = np.argsort(self.users, kind="stable"), self.users + 1
            times = np.empty(len(order))
            times[order] = np.arange(len(order)) - starts_from(np.bincount(rows))[rows[order]]
        elif not (needs_dates and len(times)) or has_clock(times):
            return replace(self, times=times)
        return replace(self, times=now + 1 + times - times.min(initial=np.inf))

    def indexed(self, users: Ids, items: Ids) -> Self:
        """With indices in these ids. An unknown item is -1, and guests and unknown users are left out."""
        indices = np.append(users.find(self.user_ids), np.int32(-1))
        moved = replace(self, users=indices[self.users], items=items.find(self.item_ids)[self.items])
        return moved.take(moved.users >= 0) if moved.users.min(initial=0) < 0 else moved

    def grouped(self, user_count: int) -> Histories:
        """The rows, grouped by user and sorted. Each event stays an entry of its own."""
        if self.are_ratings:
            order = last_of_each_pair(self.users, self.items)
        else:
            keys = pair_keys(self.users, self.items)
            order = np.argsort(keys, kind="stable") if self.times is None else np.lexsort((self.times, keys))
            del keys
        starts = starts_from(np.bincount(self.users[order], minlength=user_count))
        details = {name: column[order] for name in DETAILS if (column := getattr(self, name, None)) is not None}
        items, values = self.items[order].astype(np.int32, copy=False), self.values[order].astype("f4", copy=False)
        return Histories(starts, items, values, **details)

    def histories(self, users: Ids, items: Ids) -> Histories:
        """A history for each of `users`, with items as indices in `items`, or -1."""
        histories = self.indexed(users, items).grouped(len(users))
        return histories if self.are_ratings else histories.distinct()

    def guests(self, items: Ids) -> Histories:
        """The events that have no user, as one row."""
        own = self.take(self.users < 0)
        return replace(own, users=own.users + 1, items=items.find(own.item_ids)[own.items]).grouped(1).distinct()

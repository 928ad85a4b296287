"""Ratings or events grouped by user."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from osdl.core.rows import Rows, among, starts_from
from osdl.core.system.scratch import concatenated

# The optional columns that have a value for each entry, with their types.
DETAILS = {
    "times": np.float64,
    "kinds": np.int16,
    "hides": np.bool_,
    "sessions": np.int64,
    "ids": np.int64,
    "contexts": np.int64,
    "is_current": np.bool_,
}
# Those that have a value for each row, with the value of a row that is not there.
_ROW_DETAILS = {"profiles": -1, "query_contexts": 0}
# Beside the pair, the time and the weight, these tell one event from another.
_IDENTITY = ("sessions", "kinds", "ids", "contexts")


@dataclass(frozen=True)
class Histories(Rows):
    """A row of ratings or events for each user, sorted by item, then by time, and with negative events last.

    A value is a rating, or an event's weight times that of its kind. A pair of user and item has one rating, but may
    have many events. Sessions, ids and contexts are hashes, and 0 where an event has none.

    Attributes:
        times: seconds since 1970, or numbers that give only an order.
        kinds: each event's index in the model's list of kinds, or -1.
        hides: whether an event asks not to be shown its item.
        contexts: entries × context columns.
        is_current: in a query, whether an event belongs to the session that is going on.
        profiles: for each row, its user's index in the table of user features, or -1 if that lacks them.
        query_contexts: for each row of a query, the context in which its list will be shown.
    """

    times: np.ndarray | None = None
    kinds: np.ndarray | None = None
    hides: np.ndarray | None = None
    sessions: np.ndarray | None = None
    ids: np.ndarray | None = None
    contexts: np.ndarray | None = None
    is_current: np.ndarray | None = None
    profiles: np.ndarray | None = None
    query_contexts: np.ndarray | None = None

    @classmethod
    def of(cls, rows: Rows) -> "Histories":
        return rows if isinstance(rows, Histories) else cls(*rows.arrays)

    @property
    def details(self) -> dict[str, Any]:
        """Those of `DETAILS` that these entries have."""
        return {name: column for name in DETAILS if (column := getattr(self, name)) is not None}

    @property
    def row_details(self) -> dict[str, Any]:
        return {name: column for name in _ROW_DETAILS if (column := getattr(self, name)) is not None}

    def regrouped(self, starts: np.ndarray, entries: Any) -> Self:
        details = {name: column[entries] for name, column in self.details.items()}
        return type(self)(starts, self.items[entries], self.values[entries], **details, **self.row_details)

    def span(self, users: slice) -> Self:
        rows, own = super().span(users), self.row_details
        return rows._with(**{name: column[users] for name, column in own.items()}) if own else rows

    def take(self, users: np.ndarray) -> Self:
        rows, own = super().take(users), self.row_details
        return rows._with(**{name: lookup(own[name], users, _ROW_DETAILS[name]) for name in own}) if own else rows

    def followed_by(self, others: Rows) -> Self:
        """These rows and then the others, with the entries' details that both have."""
        theirs = Histories.of(others).details
        details = {name: concatenated([own, theirs[name]]) for name, own in self.details.items() if name in theirs}
        return super().followed_by(others)._with(**details)

    def without_times(self) -> Self:
        return self if self.times is None else self._with(times=None)

    def pair_starts(self) -> np.ndarray:
        """Whether each entry is the first of its pair."""
        is_first = np.ones(self.size + 1, bool)
        np.not_equal(self.items[1:], self.items[:-1], out=is_first[1:-1])
        is_first[self.starts] = True
        return is_first[:-1]

    @property
    def is_negative(self) -> np.ndarray:
        return self.values < 0

    def _run_starts(self, columns: Sequence[str]) -> np.ndarray:
        """Whether each entry differs from the one before in its pair, its time, or any of these columns."""
        is_first = self.pair_starts()
        for name in ("times", *columns):
            if (column := getattr(self, name)) is not None:
                differs = column[1:] != column[:-1]
                is_first[1:] |= differs if differs.ndim == 1 else differs.any(axis=1)
        return is_first

    def steps_back(self) -> np.ndarray:
        """For each entry, how many distinct later times its row has. The items of one basket share a step."""
        steps = np.zeros(self.size, np.int32)
        if self.times is not None:
            order = np.lexsort((-self.times, self.users()))
            passed = np.cumsum(np.diff(self.times[order], prepend=0) != 0)
            steps[order] = passed - passed[self.spread(self.starts[:-1])]
        return steps

    def summed(self, apart: Sequence[str] = ()) -> Self:
        """With a pair's events at one time, or at none, added up into one, unless they differ in a column `apart`."""
        if self.is_large:
            return self.by_blocks(lambda block: block.summed(apart))
        if (is_first := self._run_starts(apart)).all():
            return self
        firsts, rows = np.flatnonzero(is_first), self.where(np.append(is_first[1:], True))
        flags = {name: np.logical_or.reduceat(x, firsts) for name, x in self.details.items() if x.dtype == bool}
        return rows._with(values=np.add.reduceat(self.values, firsts), **flags)

    def distinct(self) -> Self:
        """In one order, however the events were batched. They must be sorted by pair and time already.

        With times, events that are alike in everything are one that was sent twice. With none, those of one
        sign add up.
        """
        if (is_first := self._run_starts(())).all():
            return self
        tied, order = np.flatnonzero(~(is_first & np.append(is_first[1:], True))), np.arange(self.size)
        columns = (getattr(self, name) for name in _IDENTITY)
        keys = [key for each in columns if each is not None for key in np.atleast_2d(each[tied].T)]
        order[tied] = tied[
            np.lexsort((self.values[tied], *keys[::-1], self.is_negative[tied], is_first[tied].cumsum()))
        ]
        rows = self.regrouped(self.starts, order)
        if self.times is None:
            return rows.summed((*_IDENTITY, "is_negative"))
        return rows.where(rows._run_starts((*_IDENTITY, "values")))

    def with_events(self, new: "Histories") -> Self:
        """Each user's `distinct` events in both."""
        both, keys = self.followed_by(new), np.concatenate([self.keys(), new.keys()])
        order = np.argsort(keys, kind="stable")
        if both.times is not None:  # only the pairs that have new events need sorting by time, which is the slow part
            positions = np.flatnonzero(among(keys[order], keys[self.size :]))
            changed = order[positions]
            order[positions] = changed[np.lexsort((both.times[changed], keys[changed]))]
        starts = starts_from(np.bincount(keys >> 32, minlength=max(len(self), len(new))))
        return both.regrouped(starts, order).distinct()

    def grouped_by(self, groups: np.ndarray, count: int) -> Self:
        """The same entries in `count` other rows. `groups` has each entry's new row."""
        order = np.lexsort((self.items, groups) if self.times is None else (self.times, self.items, groups))
        rows = self.regrouped(starts_from(np.bincount(groups, minlength=count)), order)
        return rows._with(**dict.fromkeys(_ROW_DETAILS))

    def has_ids(self, ids: np.ndarray) -> np.ndarray:
        """Whether each of these event ids is among its own."""
        return among(ids, self._sorted_ids) & (ids != 0)

    def grown(self, user_count: int) -> Self:
        grown = super().grown(user_count)
        # The entries stay where they are, and sorting them again would stall the next update.
        vars(grown).update({name: vars(self)[name] for name in ("_sorted_ids", "_by_session") if name in vars(self)})
        return grown

    @cached_property
    def _sorted_ids(self) -> np.ndarray:
        return np.zeros(0, np.int64) if self.ids is None else np.sort(self.ids)

    def entries_of_sessions(self, sessions: np.ndarray) -> Rows:
        """For each of these sessions, a row whose `items` are the positions of its entries."""
        order, rising = self._by_session
        firsts = rising.searchsorted(sessions)
        starts = starts_from((rising.searchsorted(sessions, "right") - firsts) * (sessions != 0))
        positions = order[np.repeat(firsts - starts[:-1], np.diff(starts)) + np.arange(starts[-1])]
        return Rows(starts, positions, self.values[positions])

    @cached_property
    def _by_session(self) -> tuple[np.ndarray, np.ndarray]:
        sessions = np.zeros(0, np.int64) if self.sessions is None else self.sessions
        return (order := np.argsort(sessions, kind="stable")), sessions[order]

    def to_arrays(self) -> dict[str, np.ndarray]:
        return super().to_arrays() | self.details


def lookup(table: np.ndarray, indices: np.ndarray, missing: int = -1) -> np.ndarray:
    """`table[indices]`, with `missing` for an index of -1 or beyond the table."""
    found, is_known = np.full((len(indices), *table.shape[1:]), missing), (indices >= 0) & (indices < len(table))
    found[is_known] = table[indices[is_known]]
    return found


def with_profiles(rows: Rows, profiles: np.ndarray) -> Histories:
    """These rows, knowing each user's index in the table of user features."""
    return Histories.of(rows)._with(profiles=profiles)


def profile_indices(rows: Rows) -> np.ndarray:
    """For each row, its user's index in the table of user features, or -1."""
    profiles = rows.profiles if isinstance(rows, Histories) else None
    return np.full(len(rows), -1) if profiles is None else lookup(profiles, np.arange(len(rows)))


def has_profile(rows: Rows) -> np.ndarray:
    return profile_indices(rows) >= 0

"""Ratings or events grouped by user."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from osdl.core.rows import Rows, among, starts_from

# The optional columns that have a value for each entry, with their types.
DETAILS = {"times": np.float64}


@dataclass(frozen=True)
class Histories(Rows):
    """A row of ratings or events for each user, sorted by item and then by time.

    A value is a rating, or an event's weight. A pair of user and item has one rating, but may have many events.

    Attributes:
        times: for each entry, seconds since 1970, or a number that gives only an order.
        profiles: for each row, its user's index in the table of user features, or -1 if that lacks them.
    """

    times: np.ndarray | None = None
    profiles: np.ndarray | None = None

    @classmethod
    def of(cls, rows: Rows) -> "Histories":
        return rows if isinstance(rows, Histories) else cls(*rows.arrays)

    @property
    def details(self) -> dict[str, np.ndarray]:
        """Those of `DETAILS` that these entries have."""
        return {name: column for name in DETAILS if (column := getattr(self, name)) is not None}

    def regrouped(self, starts: np.ndarray, entries: Any) -> Self:
        details = {name: column[entries] for name, column in self.details.items()}
        return type(self)(starts, self.items[entries], self.values[entries], **details, profiles=self.profiles)

    def span(self, users: slice) -> Self:
        rows = super().span(users)
        return rows if self.profiles is None else rows._with(profiles=self.profiles[users])

    def take(self, users: np.ndarray) -> Self:
        rows = super().take(users)
        return rows if self.profiles is None else rows._with(profiles=lookup(self.profiles, users))

    def followed_by(self, others: Rows) -> Self:
        """These rows and then the others, with the details that both have."""
        theirs = Histories.of(others).details
        details = {name: np.concatenate([own, theirs[name]]) for name, own in self.details.items() if name in theirs}
        return super().followed_by(others)._with(**details)

    def without_times(self) -> Self:
        return self if self.times is None else self._with(times=None)

    def pair_starts(self) -> np.ndarray:
        """Whether each entry is the first of its pair."""
        is_first = np.ones(self.size + 1, bool)
        np.not_equal(self.items[1:], self.items[:-1], out=is_first[1:-1])
        is_first[self.starts] = True
        return is_first[:-1]

    def steps_back(self) -> np.ndarray:
        """For each entry, how many distinct later times its row has. The items of one basket share a step."""
        steps = np.zeros(self.size, np.int32)
        if self.times is not None:
            order = np.lexsort((-self.times, self.users()))
            passed = np.cumsum(np.diff(self.times[order], prepend=0) != 0)
            steps[order] = passed - passed[self.spread(self.starts[:-1])]
        return steps

    def summed(self) -> Self:
        """With a pair's events at one time, or at none, added up into one."""
        is_first = self.pair_starts()
        if self.times is not None:
            is_first[1:] |= self.times[1:] != self.times[:-1]
        if is_first.all():
            return self
        return self.where(is_first).with_values(np.add.reduceat(self.values, np.flatnonzero(is_first)))

    def with_events(self, new: "Histories") -> Self:
        """Each user's events in both. With no times, those of a pair add up."""
        both, keys = self.followed_by(new), np.concatenate([self.keys(), new.keys()])
        order = np.argsort(keys, kind="stable")
        if both.times is not None:  # only the pairs that have new events need sorting by time, which is the slow part
            positions = np.flatnonzero(among(keys[order], keys[self.size :]))
            changed = order[positions]
            order[positions] = changed[np.lexsort((both.values[changed], both.times[changed], keys[changed]))]
        joined = both.regrouped(starts_from(np.bincount(keys >> 32, minlength=max(len(self), len(new)))), order)
        return joined.summed() if joined.times is None else joined

    def to_arrays(self) -> dict[str, np.ndarray]:
        return super().to_arrays() | self.details


def lookup(table: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """`table[indices]`, with -1 for an index of -1 or beyond the table."""
    found, is_known = np.full(len(indices), -1), (indices >= 0) & (indices < len(table))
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

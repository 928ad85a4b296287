"""Ratings grouped by user, as the CSR arrays that the kernels read."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


def starts_from(counts: np.ndarray) -> np.ndarray:
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


@dataclass(frozen=True)
class Rows:
    """User u's entries are `starts[u]` up to `starts[u + 1]`. Among targets, an item of -1 is unknown."""

    starts: np.ndarray
    items: np.ndarray
    values: np.ndarray

    @classmethod
    def from_entries(cls, users: np.ndarray, items: np.ndarray, values: np.ndarray, user_count: int) -> "Rows":
        """Sorted by item within each user. Of a repeated pair, the last entry counts."""
        keys = (users.astype(np.int64) << 32) + items
        if np.any(keys[1:] <= keys[:-1]):
            order = np.argsort(keys, kind="stable")
            keys = keys[order]
            order = order[np.append(keys[1:] != keys[:-1], True) | (items[order] < 0)]
            users, items, values = users[order], items[order], values[order]
        starts = starts_from(np.bincount(users, minlength=user_count))
        return cls(starts, np.ascontiguousarray(items, np.int32), np.ascontiguousarray(values, np.float32))

    @classmethod
    def empty(cls, user_count: int = 0) -> "Rows":
        return cls(np.zeros(user_count + 1, np.int64), np.zeros(0, np.int32), np.zeros(0, np.float32))

    @classmethod
    def single(cls, item: int) -> "Rows":
        """One user with one target."""
        return cls(np.array([0, 1]), np.array([item], np.int32), np.zeros(1, np.float32))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def size(self) -> int:
        return len(self.items)

    @property
    def counts(self) -> np.ndarray:
        return self.starts[1:] - self.starts[:-1]

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.starts, self.items, self.values

    def spread(self, per_user: np.ndarray) -> np.ndarray:
        """Each user's value, once for each of their entries."""
        return np.repeat(per_user, self.counts, axis=0)

    def users(self) -> np.ndarray:
        return self.spread(np.arange(len(self), dtype=np.int32))

    def reduce(self, per_entry: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """A sum, or other reduction, for each user. It is 0 for a user with no entries."""
        result = np.zeros(len(self))
        filled = self.counts > 0
        result[filled] = operation.reduceat(per_entry, self.starts[:-1][filled], dtype=np.float64)
        return result

    def sum_rows(self, table: np.ndarray) -> np.ndarray:
        """For each user, the sum of the table's rows at their items."""
        sums, filled = np.zeros((len(self), table.shape[1]), table.dtype), self.counts > 0
        sums[filled] = np.add.reduceat(table.take(self.items, axis=0), self.starts[:-1][filled], axis=0)
        return sums

    def with_values(self, values: np.ndarray) -> "Rows":
        return Rows(self.starts, self.items, np.ascontiguousarray(values, np.float32))

    def span(self, users: slice) -> "Rows":
        first, last = self.starts[users.start], self.starts[users.stop]
        starts = self.starts[users.start : users.stop + 1] - first
        return Rows(starts, self.items[first:last], self.values[first:last])

    def blocks(self, most_entries: int = 5_000_000) -> list["Rows"]:
        """Views of runs of users, for work whose temporary arrays would be too large for all at once."""
        return [self.span(users) for users in spans(self.starts, len(self), most_entries)]

    def take(self, users: np.ndarray) -> "Rows":
        """These users' rows, in this order. A user of -1 gets an empty row."""
        firsts = self.starts[users]
        counts = np.where(users < 0, 0, self.starts[users + 1] - firsts)
        starts = starts_from(counts)
        entries = np.repeat(firsts - starts[:-1], counts) + np.arange(starts[-1])
        return Rows(starts, self.items[entries], self.values[entries])

    def where(self, keep: np.ndarray) -> "Rows":
        return Rows(starts_from(keep)[self.starts], self.items[keep], self.values[keep])

    def merged(self, newer: "Rows") -> "Rows":
        """Both sets of entries. Where they share a pair, the newer counts."""
        return Rows.from_entries(
            np.concatenate([self.users(), newer.users()]),
            np.concatenate([self.items, newer.items]),
            np.concatenate([self.values, newer.values]),
            max(len(self), len(newer)),
        )


def spans(starts: np.ndarray, most_users: int, most_entries: int) -> Iterator[slice]:
    """Runs of users that keep within both limits, or else hold a single user."""
    first, count = 0, len(starts) - 1
    while first < count:
        within = int(np.searchsorted(starts, starts[first] + most_entries, side="right")) - 1
        last = min(max(within, first + 1), first + most_users, count)
        yield slice(first, last)
        first = last

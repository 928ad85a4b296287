"""A sparse matrix in CSR form, which is how the kernels read ratings, candidates and item graphs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

_BLOCK_ENTRIES = 1_000_000


def starts_from(counts: np.ndarray) -> np.ndarray:
    """The CSR offsets of rows that have these numbers of entries."""
    starts = np.zeros(len(counts) + 1, np.int64)
    np.add.accumulate(counts, dtype=np.int64, out=starts[1:])
    return starts


def pair_keys(users: np.ndarray, items: np.ndarray) -> np.ndarray:
    """One number for each pair, which sorts by user and then by item."""
    return (users.astype(np.int64) << 32) + items


def among(values: np.ndarray, rising: np.ndarray) -> np.ndarray:
    """Whether each of `values` is in `rising`. Many times faster than np.isin on numbers as spread out as keys."""
    if not len(rising):
        return np.zeros(values.shape, bool)
    return rising[np.minimum(rising.searchsorted(values), len(rising) - 1)] == values


def last_of_each_pair(users: np.ndarray, items: np.ndarray) -> np.ndarray | slice:
    """The index that sorts entries by user and item, and keeps the last of a repeated pair, unless its item is -1."""
    keys = pair_keys(users, items)
    if np.all(keys[1:] > keys[:-1]):
        return slice(None)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    return order[np.append(keys[1:] != keys[:-1], True) | (items[order] < 0)]


@dataclass(frozen=True)
class Rows:
    """A row for each user, whose entries are those from `starts[u]` up to `starts[u + 1]`.

    `items` has each entry's column, which is an item's index, or -1 for an unknown item. In an item graph, the rows
    are items too.
    """

    starts: np.ndarray
    items: np.ndarray
    values: np.ndarray

    @classmethod
    def from_entries(cls, users: np.ndarray, items: np.ndarray, values: np.ndarray, user_count: int) -> Self:
        """Rows that are sorted by item. Of a repeated pair, the last entry counts."""
        kept = last_of_each_pair(users, items)
        starts = starts_from(np.bincount(users[kept], minlength=user_count))
        return cls(starts, np.ascontiguousarray(items[kept], np.int32), np.ascontiguousarray(values[kept], np.float32))

    @classmethod
    def empty(cls, user_count: int = 0) -> Self:
        return cls(np.zeros(user_count + 1, np.int64), np.zeros(0, np.int32), np.zeros(0, np.float32))

    @classmethod
    def stacked(cls, parts: "Sequence[Rows]") -> "Rows":
        """All the rows of the first, then those of the second, and so on."""
        columns = zip(*((each.counts, each.items, each.values) for each in (Rows.empty(), *parts)), strict=True)
        counts, items, values = map(np.concatenate, columns)
        return Rows(starts_from(counts), items, values)

    @classmethod
    def single(cls, item: int) -> "Rows":
        """One row with one item."""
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
        return np.asarray(per_user).repeat(self.counts, axis=0)

    def users(self) -> np.ndarray:
        """Each entry's row."""
        return self.spread(np.arange(len(self), dtype=np.int32))

    def positions(self) -> np.ndarray:
        """Each entry's position in its row, from 0."""
        return np.arange(self.size) - self.spread(self.starts[:-1])

    def keys(self) -> np.ndarray:
        return pair_keys(self.users(), self.items)

    def among(self, others: "Rows") -> np.ndarray:
        """For each entry, whether the same row of `others` has its item too. An unknown item is in no row."""
        if len(self) == len(others) == 1:  # a server's usual case, which needs no keys
            return among(self.items, np.sort(others.items)) & (self.items >= 0)
        found = np.zeros(self.size, bool)
        shared = min(len(self), len(others))
        for block in spans(self.starts[: shared + 1] + others.starts[: shared + 1], shared, _BLOCK_ENTRIES):
            theirs = np.sort(others.span(block).keys(), kind="stable")  # which is quick if they already rise
            found[self.starts[block.start] : self.starts[block.stop]] = among(self.span(block).keys(), theirs)
        return found & (self.items >= 0)

    def transposed(self, catalogue: int) -> "Rows":
        """A row for each item, with its users as the columns."""
        from scipy.sparse import csr_array  # slow to import, and only fitting needs it

        starts = self.starts.astype(np.int32) if self.size < 2**31 else self.starts  # or SciPy widens the items
        columns = csr_array((self.values, self.items, starts), shape=(len(self), catalogue)).tocsc()
        return Rows(columns.indptr.astype(np.int64), columns.indices.astype(np.int32, copy=False), columns.data)

    def reduce(self, per_entry: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """A sum, or other reduction, for each user. It is 0 for a user with no entries."""
        if len(self.starts) == 2 and self.size:
            return operation.reduceat(per_entry, self.starts[:1], dtype=np.float64)
        result = np.zeros(len(self))
        filled = self.counts > 0
        result[filled] = operation.reduceat(per_entry, self.starts[:-1][filled], dtype=np.float64)
        return result

    def sum_rows(self, table: np.ndarray) -> np.ndarray:
        """For each user, the sum of the table's rows at their items."""
        if len(self.starts) == 2 and self.size:
            return np.add.reduceat(table.take(self.items, axis=0), self.starts[:1], axis=0)
        sums, filled = np.zeros((len(self), table.shape[1]), table.dtype), self.counts > 0
        sums[filled] = np.add.reduceat(table.take(self.items, axis=0), self.starts[:-1][filled], axis=0)
        return sums

    def _with(self, **changes: Any) -> Self:
        """As `dataclasses.replace`, which is too slow for the dozens of calls that one list makes."""
        return type(self)(**({name: getattr(self, name) for name in self.__dataclass_fields__} | changes))

    def with_values(self, values: np.ndarray) -> Self:
        return self._with(values=np.ascontiguousarray(values, np.float32))

    def regrouped(self, starts: np.ndarray, entries: Any) -> Self:
        """The entries that an index or a mask picks, as the rows that `starts` marks."""
        return type(self)(starts, self.items[entries], self.values[entries])

    def span(self, users: slice) -> Self:
        """A view of a run of rows."""
        first, last = self.starts[users.start], self.starts[users.stop]
        return self.regrouped(self.starts[users.start : users.stop + 1] - first, slice(first, last))

    def blocks(self, most_entries: int = 5_000_000) -> list[Self]:
        """Views of runs of users, for work whose temporary arrays would be too large for all at once."""
        return [self.span(users) for users in spans(self.starts, len(self), most_entries)]

    def take(self, users: np.ndarray) -> Self:
        """These users' rows, in this order. A user of -1 gets an empty row."""
        firsts = self.starts[users]
        counts = np.where(users < 0, 0, self.starts[users + 1] - firsts)
        starts = starts_from(counts)
        return self.regrouped(starts, np.repeat(firsts - starts[:-1], counts) + np.arange(starts[-1]))

    def take_any(self, users: np.ndarray) -> Self:
        """As `take`, and a user beyond the last row gets an empty row too."""
        return self.take(np.where(users < len(self), users, -1))

    def where(self, keep: np.ndarray) -> Self:
        """The same rows, with only the entries that a mask keeps."""
        return self.regrouped(starts_from(keep)[self.starts], keep)

    def followed_by(self, others: "Rows") -> Self:
        """These rows and then the others."""
        items, values = np.concatenate([self.items, others.items]), np.concatenate([self.values, others.values])
        return type(self)(np.concatenate([self.starts, others.starts[1:] + self.size]), items, values)

    def grown(self, user_count: int) -> Self:
        """With empty rows after these, up to `user_count`."""
        return self._with(starts=np.pad(self.starts, (0, user_count - len(self)), "edge"))

    def merged(self, newer: "Rows") -> Self:
        """Each user's entries in both. Where they share a pair, the newer counts."""
        both, users = self.followed_by(newer), np.concatenate([self.users(), newer.users()])
        kept = last_of_each_pair(users, both.items)
        return both.regrouped(starts_from(np.bincount(users[kept], minlength=max(len(self), len(newer)))), kept)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"starts": self.starts, "items": self.items, "values": self.values}


def spans(starts: np.ndarray, most_users: int, most_entries: int) -> Iterator[slice]:
    """Runs of users that keep within both limits, or else hold a single user."""
    first, count = 0, len(starts) - 1
    while first < count:
        within = int(starts.searchsorted(starts[first] + most_entries, side="right")) - 1
        last = min(max(within, first + 1), first + most_users, count)
        yield slice(first, last)
        first = last

"""A sparse matrix in CSR form, which is how the kernels read ratings, candidates and item graphs."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Generic, Self, TypeVar

import numpy as np

from osdl.core.system.scratch import GrowingArray, concatenated
from osdl.core.system.tasks import map_tasks
from osdl.core.system.threads import map_blocks

AnyRows = TypeVar("AnyRows", bound="Rows")
# Rows with more entries are worked on a block at a time, which bounds the memory of the temporary arrays.
BLOCK_ENTRIES = 2_000_000
# A transposition gathers the items of so many blocks' worth of entries in each pass over the rows.
_BLOCKS_PER_PASS = 8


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
    def joined(cls, parts: Iterable[Self]) -> Self:
        """As `stacked`, with all their columns, and in bounded memory. There must be at least one part."""
        joiner = RowsJoiner[Self]()
        for part in parts:
            joiner.add(part)
        return joiner.whole()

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
    def is_large(self) -> bool:
        return len(self.items) > BLOCK_ENTRIES and len(self.starts) > 2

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
        for block in spans(self.starts[: shared + 1] + others.starts[: shared + 1], shared, BLOCK_ENTRIES // 2):
            theirs = np.sort(others.span(block).keys(), kind="stable")  # which is quick if they already rise
            found[self.starts[block.start] : self.starts[block.stop]] = among(self.span(block).keys(), theirs)
        return found & (self.items >= 0)

    def transposed(self, catalogue: int) -> "Rows":
        """A row for each item, with its users as the columns."""
        if self.size <= _BLOCKS_PER_PASS * BLOCK_ENTRIES:
            return self._transposed_whole(catalogue)
        passes = spans(starts_from(self.item_sums(catalogue)), catalogue, _BLOCKS_PER_PASS * BLOCK_ENTRIES)
        return Rows.joined(map_tasks(Rows(*self.arrays)._transposed_part, passes))

    def _transposed_part(self, items: slice) -> "Rows":
        is_inside = self.per_entry(lambda block: (block.items >= items.start) & (block.items < items.stop))
        entries = np.flatnonzero(is_inside)
        one_each = Rows(np.arange(len(entries) + 1), self.items[entries] - np.int32(items.start), self.values[entries])
        part, users = one_each._transposed_whole(items.stop - items.start), self.starts.searchsorted(entries, "right")
        return Rows(part.starts, (users - 1).astype(np.int32)[part.items], part.values)

    def _transposed_whole(self, catalogue: int) -> "Rows":
        from scipy.sparse import csr_array  # slow to import, and only fitting needs it

        starts = self.starts.astype(np.int32) if self.size < 2**31 else self.starts  # or SciPy widens the items
        columns = csr_array((self.values, self.items, starts), shape=(len(self), catalogue)).tocsc()
        return Rows(columns.indptr.astype(np.int64), columns.indices.astype(np.int32, copy=False), columns.data)

    def reduce(self, per_entry: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """A sum, or other reduction, for each user. It is 0 for a user with no entries."""
        if len(self.starts) == 2 and self.size:
            return operation.reduceat(per_entry, self.starts[:1], dtype=np.float64)
        if self.is_large:
            return concatenated(block.reduce(own, operation) for block, own in self._blocks_with(per_entry))
        result = np.zeros(len(self))
        filled = self.counts > 0
        result[filled] = operation.reduceat(per_entry, self.starts[:-1][filled], dtype=np.float64)
        return result

    def item_sums(self, catalogue: int, weights: Callable[[Self], np.ndarray] | None = None) -> np.ndarray:
        """For each item, its number of entries, or the sum of the `weights` that a block of rows gives them."""
        return sum(np.bincount(x.items, weights and weights(x), catalogue) for x in self.blocks() or [self])  # type: ignore[return-value]

    def per_entry(self, function: Callable[[Self], np.ndarray]) -> np.ndarray:
        """`function(self)`, which gives a value for each entry from its own row alone, in bounded memory."""
        return concatenated(map_blocks(function, self.blocks())) if self.is_large else function(self)

    def by_blocks(self, function: Callable[[Self], Self]) -> Self:
        """`function(self)`, which makes each row into others by itself, in bounded memory."""
        if not self.is_large:
            return function(self)
        results = map_blocks(function, blocks := self.blocks())
        for number, result in enumerate(results):
            if result is not blocks[number]:
                return self.joined(chain(blocks[:number], [result], results))
        return self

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

    def blocks(self, most_entries: int | None = None) -> list[Self]:
        """Views of runs of users, for work whose temporary arrays would be too large for all at once."""
        return [self.span(users) for users in spans(self.starts, len(self), most_entries or BLOCK_ENTRIES)]

    def _blocks_with(self, per_entry: np.ndarray) -> Iterator[tuple[Self, np.ndarray]]:
        for users in spans(self.starts, len(self), BLOCK_ENTRIES):
            yield self.span(users), per_entry[self.starts[users.start] : self.starts[users.stop]]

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
        if self.is_large:
            return self.joined(map_blocks(lambda both: both[0].where(both[1]), self._blocks_with(keep)))
        return self.regrouped(starts_from(keep)[self.starts], keep)

    def followed_by(self, others: "Rows") -> Self:
        """These rows and then the others."""
        items, values = concatenated([self.items, others.items]), concatenated([self.values, others.values])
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


class RowsJoiner(Generic[AnyRows]):
    """Takes rows of one type and with the same columns, and gives them all in that order."""

    def __init__(self) -> None:
        self._columns: dict[str, GrowingArray] = defaultdict(GrowingArray)
        self._columns["starts"].append(np.zeros(1, np.int64))
        self._size = 0

    def add(self, part: AnyRows) -> None:
        self._type = type(part)
        for name in part.__dataclass_fields__:
            if (column := getattr(part, name)) is not None:
                self._columns[name].append(column[1:] + self._size if name == "starts" else column)
        self._size += part.size

    def whole(self) -> AnyRows:
        return self._type(**{name: self._columns.pop(name).whole() for name in list(self._columns)})


def spans(starts: np.ndarray, most_users: int, most_entries: int) -> Iterator[slice]:
    """Runs of users that keep within both limits, or else hold a single user."""
    first, count = 0, len(starts) - 1
    while first < count:
        within = int(starts.searchsorted(starts[first] + most_entries, side="right")) - 1
        last = min(max(within, first + 1), first + most_users, count)
        yield slice(first, last)
        first = last

"""Operations on rows of items that lists need."""

import numpy as np

from osdl.core.rows import Rows, starts_from
from osdl.core.rows import among as among  # where release 0.2 had it
from osdl.core.stored_rows import check_rows as check_rows  # where release 0.2 had it
from osdl.ranking.kernels.selection import best_entries, unrated_items

# Past this many, sorting beats the kernel's insertion.
_LONG_LIST = 200
_NO_VALUES = np.zeros(0, np.float32)


def padded(rows: Rows, per_entry: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """A table with a line of `width` places for each row, and which of its places are filled."""
    filled = np.arange(width) < rows.counts[:, None]
    table = np.zeros((*filled.shape, *per_entry.shape[1:]), per_entry.dtype)
    table[filled] = per_entry
    return table, filled


def repeated(items: np.ndarray, users: int) -> Rows:
    """The same items for each user."""
    tiled = np.tile(items.astype(np.int32, copy=False), users)
    return Rows(np.arange(users + 1) * len(items), tiled, np.zeros(len(tiled), np.float32))


def open_items(catalogue: int, excluded: Rows, candidates: np.ndarray | Rows | None) -> Rows:
    """For each user, the candidates (by default, all items) that are not excluded."""
    if candidates is None:
        if excluded.size and not (excluded.items.min() >= 0 and items_rise(excluded)):
            raise ValueError("each user's excluded items must be known, distinct and rising")
        starts = starts_from(catalogue - excluded.counts)
        rows = Rows(starts, np.empty(starts[-1], np.int32), _NO_VALUES)
        unrated_items(excluded.starts, excluded.items, catalogue, rows.items)
        return rows
    rows = candidates if isinstance(candidates, Rows) else repeated(candidates, len(excluded))
    return rows.where(~rows.among(excluded))


def best_of(rows: Rows, scores: np.ndarray, count: int) -> Rows:
    """Each row's `count` entries of highest score, best first, as places in `scores`. Ties keep their order."""
    counts = np.minimum(rows.counts, min(count, rows.size))
    starts = starts_from(counts)
    if count > _LONG_LIST:
        places = np.arange(starts[-1]) + np.repeat(rows.starts[:-1] - starts[:-1], counts)
        return Rows(starts, np.lexsort((-scores, rows.users()))[places], _NO_VALUES)
    kept = np.empty(starts[-1], np.int64)
    if count:  # the kernel needs room for an entry
        best_entries(rows.starts, scores.astype(np.float32, copy=False), starts, kept)
    return Rows(starts, kept, _NO_VALUES)


def highest(rows: Rows, scores: np.ndarray, count: int) -> Rows:
    """Each row's `count` entries of highest score, in the order that they have."""
    is_kept = np.zeros(rows.size, bool)
    is_kept[best_of(rows, scores, count).items] = True
    return rows.where(is_kept)


def items_rise(rows: Rows) -> bool:
    """Whether each row's items are distinct and in rising order."""
    is_sound = np.ones(rows.size + 1, bool)
    np.greater(rows.items[1:], rows.items[:-1], out=is_sound[1:-1])
    is_sound[rows.starts] = True
    return bool(is_sound.all())


pair_keys, shared_with, transposed = Rows.keys, Rows.among, Rows.transposed  # as release 0.2 named them

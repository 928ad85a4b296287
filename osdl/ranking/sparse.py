"""Operations on sparse rows that ranking needs: products, padding, and picking the highest."""

import numpy as np

from osdl.core.rows import Rows, spans, starts_from
from osdl.core.system.tasks import map_tasks
from osdl.ranking.kernels.products import add_rows, sparse_product
from osdl.ranking.kernels.selection import best_entries, missing_items

# Past this many, sorting beats the kernel's insertion.
_LONG_LIST = 200
_NO_VALUES = np.zeros(0, np.float32)


def product(left: Rows, right: Rows, width: int) -> Rows:
    """The product of two sparse matrices, of which the second has `width` columns. A row's items are in no order."""
    most = int(np.minimum(left.reduce(right.starts[left.items + 1] - right.starts[left.items]), width).sum())
    starts, items, values = np.zeros(len(left) + 1, np.int64), np.empty(most + 1, "i4"), np.empty(most + 1, "f4")
    sparse_product(left.arrays, right.arrays, starts, items, values, np.zeros(width, np.float32))
    return Rows(starts, items[: starts[-1]], values[: starts[-1]])


def dense_product(rows: Rows, matrix: np.ndarray) -> np.ndarray:
    """The product of a sparse matrix and a dense one, on all cores."""

    def of_block(block: slice) -> np.ndarray:
        add_rows(rows.span(block).arrays, matrix, sums := np.zeros((block.stop - block.start, matrix.shape[1]), "f4"))
        return sums

    result, blocks = np.empty((len(rows), matrix.shape[1]), np.float32), list(spans(rows.starts, len(rows), 100_000))
    for block, sums in zip(blocks, map_tasks(of_block, blocks), strict=True):
        result[block] = sums
    return result


def padded(rows: Rows, per_entry: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """A table with a line of `width` cells for each row, and which of its cells are filled."""
    filled = np.arange(width) < rows.counts[:, None]
    table = np.zeros((*filled.shape, *per_entry.shape[1:]), per_entry.dtype)
    table[filled] = per_entry
    return table, filled


def log_totals(rows: Rows, logarithms: np.ndarray) -> np.ndarray:
    """For each row, the logarithm of the sum of the numbers whose logarithms are given."""
    highest = rows.reduce(logarithms, np.maximum)
    return highest + np.log(rows.reduce(np.exp(np.maximum(logarithms - rows.spread(highest), -50))) + 1e-30)


def repeated(items: np.ndarray, users: int) -> Rows:
    """The same items for each user."""
    tiled = np.tile(items.astype(np.int32, copy=False), users)
    return Rows(np.arange(users + 1) * len(items), tiled, np.zeros(len(tiled), np.float32))


def listable_items(catalogue: int, excluded: Rows, allowed: np.ndarray | Rows | None) -> Rows:
    """For each user, the allowed items (by default, all) that are not excluded."""
    if allowed is None:
        if excluded.size and not (excluded.items.min() >= 0 and items_rise(excluded)):
            raise ValueError("each user's excluded items must be known, distinct and rising")
        starts = starts_from(catalogue - excluded.counts)
        rows = Rows(starts, np.empty(starts[-1], np.int32), _NO_VALUES)
        missing_items(excluded.starts, excluded.items, catalogue, rows.items)
        return rows
    rows = allowed if isinstance(allowed, Rows) else repeated(allowed, len(excluded))
    return rows.where(~rows.among(excluded))


def best_of(rows: Rows, scores: np.ndarray, count: int) -> Rows:
    """Each row's `count` entries of highest score, best first, as indices in `scores`. Ties keep their order."""
    counts = np.minimum(rows.counts, min(count, rows.size))
    starts = starts_from(counts)
    if count > _LONG_LIST:
        indices = np.arange(starts[-1]) + np.repeat(rows.starts[:-1] - starts[:-1], counts)
        return Rows(starts, np.lexsort((-scores, rows.users()))[indices], _NO_VALUES)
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

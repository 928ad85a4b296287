"""Changing a few rows of a large matrix, at no more than the cost of copying it."""

import numpy as np
import pandas as pd

from osdl.core.rows import Rows, starts_from


def patched_rows(rows: Rows, indices: np.ndarray, new: Rows) -> Rows:
    """`rows`, with those of `new` at `indices`, which rise. An array that does not change is shared."""
    old = rows.take(indices)
    keeps_sizes = np.array_equal(old.starts, new.starts)
    kept = list(map(slice, [0, *rows.starts[indices + 1].tolist()], [*rows.starts[indices].tolist(), rows.size]))
    given = list(map(slice, new.starts[:-1].tolist(), new.starts[1:].tolist()))

    def patched(whole: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        if keeps_sizes and np.array_equal(before, after):
            return whole
        parts = [whole[kept[0]]]
        for own, following in zip(given, kept[1:], strict=True):
            parts += [after[own], whole[following]]
        return np.concatenate(parts, dtype=whole.dtype)

    starts = rows.starts
    if not keeps_sizes:
        counts = rows.counts
        counts[indices] = new.counts
        starts = starts_from(counts)
    return Rows(starts, patched(rows.items, old.items, new.items), patched(rows.values, old.values, new.values))


def with_columns_inserted(rows: Rows, before: np.ndarray) -> Rows:
    """`rows` with an empty column before each of the columns in `before`, as `np.insert` would put them."""
    items = rows.items
    for column, count in reversed(list(zip(*np.unique(before, return_counts=True), strict=True))):
        shifts = (items >= int(column)) * np.int32(count)
        items = np.add(items, shifts, out=shifts)
    return Rows(rows.starts, items, rows.values)


def with_rows_inserted(rows: Rows, before: np.ndarray) -> Rows:
    """`rows` with an empty row before each of the rows in `before`."""
    return Rows(np.insert(rows.starts, before, rows.starts[before]), rows.items, rows.values)


def indices_in(texts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The index in `texts` of each of the distinct `wanted` ones, or -1. Only those, which are few, are hashed."""
    which = pd.Index(wanted, dtype=object).get_indexer(pd.Index(texts, dtype=object, copy=False))
    indices = np.full(len(wanted), -1, np.int32)
    indices[which[which >= 0]] = np.flatnonzero(which >= 0)
    return indices

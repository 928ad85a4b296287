"""Gaussian posteriors of many rows at once, for the variational trainer.

A *row* is a user or an item, with `size` unknowns: its bias, then one for each atom. Items see a user, and users an
item, as w = (1, atoms, bias), through a *record* of its moments: the lower triangle of E[wwᵀ] row by row, and then
E[w] without the bias, all times the row's weight.

The systems are too small to vectorise one at a time. So 16 rows form a *tile*, in which each entry is a vector with
a lane for each row. Matrices named by their entries, such as `means`, are entries × rows for the same reason.
"""

from typing import Any

import numpy as np

from osdl.kernels.compiler import FLOATS, FLOATS_OUT, INT, MATRIX, MATRIX_OUT, OFFSETS_OUT, ROWS, inner, kernel
from osdl.kernels.emitter import LANES
from osdl.kernels.simd import PADDING, Floats, at, clear, load, padded, padded_size, splat, store, transpose

TILE = PADDING
_LONG_TILE, _CACHE_FLOATS = 32 * TILE, 2**16


def triangle_size(size: int) -> int:
    return size * (size + 1) // 2


def record_size(size: int) -> int:
    return padded_size(triangle_size(size + 1) + 1) + padded_size(size)


triangle = inner(triangle_size)


@inner
def _add_records(rows: Any, first: int, last: int, records: Any, size: int, target: Floats) -> None:
    _, others, ratings = rows
    width = records.shape[1]
    split, rest, squares = width - padded(size), last - (last - first) % 4, 0.0
    for entry in range(first, rest, 4):  # four at a time, which saves stores
        a, b = at(records, others[entry] * width), at(records, others[entry + 1] * width)
        c, d = at(records, others[entry + 2] * width), at(records, others[entry + 3] * width)
        for offset in range(0, split, LANES):
            four = (load(a, offset) + load(b, offset)) + (load(c, offset) + load(d, offset))
            store(target, offset, load(target, offset) + four)
        for offset in range(split, width, LANES):
            two = load(a, offset) * ratings[entry] + load(b, offset) * ratings[entry + 1]
            four = two + load(c, offset) * ratings[entry + 2] + load(d, offset) * ratings[entry + 3]
            store(target, offset, load(target, offset) + four)
    for entry in range(rest, last):
        a = at(records, others[entry] * width)
        for offset in range(0, width, LANES):
            factor = np.float32(1) if offset < split else ratings[entry]
            store(target, offset, load(target, offset) + load(a, offset) * factor)
    for entry in range(first, last):
        a = at(records, others[entry] * width)
        squares += ratings[entry] * (ratings[entry] * a[0] - 2 * a[triangle(size)])
    target[triangle(size + 1)] += squares


@kernel(ROWS, MATRIX, INT, MATRIX_OUT, FLOATS_OUT, OFFSETS_OUT)
def sum_records(rows: Any, records: Any, size: int, sums: Any, scratch: Any, cursors: Any) -> None:
    """Write each row's sufficient statistics, from the records of those with whom it shares a rating r.

    They are laid out as a record is: Σ E[wwᵀ], then Σ r² − 2r·E[bias], and then Σ r·E[w].
    """
    starts, others, _ = rows
    count, width = len(starts) - 1, records.shape[1]
    for first in range(0, count, TILE):
        height = min(TILE, count - first)
        clear(at(scratch, 0), TILE * width)
        for lane in range(height):
            cursors[lane] = starts[first + lane]
        # Long rows share many records, so they go through them together, a cache's worth at a time.
        windows = min((starts[first + height] - starts[first]) // _LONG_TILE, len(records) * width // _CACHE_FLOATS) + 1
        for window in range(1, windows + 1):
            for lane in range(height):
                last, end = cursors[lane], starts[first + lane + 1]
                while last < end and others[last] * windows < len(records) * window:
                    last += 1
                _add_records(rows, cursors[lane], last, records, size, at(scratch, lane * width))
                cursors[lane] = last
        transpose(at(scratch, 0), TILE, width, at(sums, first * width), TILE)


@kernel(MATRIX, FLOATS, FLOATS, MATRIX, MATRIX_OUT, MATRIX_OUT, FLOATS_OUT)
def invert(sums: Any, weights: Any, prior: Any, diagonal: Any, covariances: Any, right_sides: Any, column: Any) -> None:
    """Write each row's posterior covariance, and the right-hand side from which its mean follows.

    With z = (1, atoms), they are (prior + diagonal + weight · Σ E[zzᵀ])⁻¹ and weight · Σ E[(r − bias) z].
    """
    size, count = right_sides.shape
    width = sums.shape[1]
    for first in range(0, count, LANES):
        start = first // TILE * TILE * width + first % TILE
        source, matrix, weight = at(sums, start), at(covariances, start), load(weights, first)
        for entry in range(triangle(size)):
            store(matrix, entry * TILE, load(source, entry * TILE) * weight + prior[entry])
        for row in range(size):
            offset = (triangle(row) + row) * TILE
            store(matrix, offset, load(matrix, offset) + load(diagonal, row * count + first))
            right_side = load(source, (width - padded(size) + row) * TILE) - load(source, (triangle(size) + row) * TILE)
            store(right_sides, row * count + first, right_side * weight)

        # The sweep operator: after a sweep on every pivot, the matrix is minus its inverse.
        for pivot in range(size):
            for row in range(size):
                store(column, row * TILE, load(matrix, (triangle(max(row, pivot)) + min(row, pivot)) * TILE))
            inverse = splat(1.0) / load(column, pivot * TILE)
            for row in range(size):
                line, factor = at(matrix, triangle(row) * TILE), load(column, row * TILE) * inverse
                for offset in range(0, (row + 1) * TILE, TILE):
                    store(line, offset, load(line, offset) - load(column, offset) * factor)
            for row in range(size):
                offset = (triangle(max(row, pivot)) + min(row, pivot)) * TILE
                store(matrix, offset, load(column, row * TILE) * inverse)
            store(matrix, (triangle(pivot) + pivot) * TILE, inverse * -1.0)
        for entry in range(triangle(size)):
            store(matrix, entry * TILE, load(matrix, entry * TILE) * -1.0)


@kernel(MATRIX, MATRIX, MATRIX_OUT)
def multiply(covariances: Any, vectors: Any, products: Any) -> None:
    """Each row's covariance times its vector."""
    size, count = vectors.shape
    for first in range(0, count, LANES):
        matrix = at(covariances, first // TILE * TILE * covariances.shape[1] + first % TILE)
        for row in range(size):
            line, own = at(matrix, triangle(row) * TILE), load(vectors, row * count + first)
            product = load(line, row * TILE) * own
            for other in range(row):
                entry, offset = load(line, other * TILE), other * count + first
                product = product + entry * load(vectors, offset)
                store(products, offset, load(products, offset) + entry * own)
            store(products, row * count + first, product)


@kernel(MATRIX, MATRIX, MATRIX, FLOATS_OUT)
def expected_errors(sums: Any, covariances: Any, means: Any, errors: Any) -> None:
    """Each row's expected sum of squared errors."""
    size, count = means.shape
    width = sums.shape[1]
    for first in range(0, count, LANES):
        start = first // TILE * TILE * width + first % TILE
        source, matrix = at(sums, start), at(covariances, start)
        error = load(source, triangle(size + 1) * TILE) + load(source, (triangle(size) + size) * TILE)
        for row in range(size):
            mean = load(means, row * count + first)
            right_side = load(source, (width - padded(size) + row) * TILE) - load(source, (triangle(size) + row) * TILE)
            part = splat(0.0) - right_side * mean
            for other in range(row + 1):
                offset = (triangle(row) + other) * TILE
                moment = load(matrix, offset) + mean * load(means, other * count + first)
                part = part + moment * load(source, offset) * (0.5 if other == row else 1.0)
            error = error + part * 2.0
        store(errors, first, error)


@kernel(MATRIX_OUT, MATRIX, FLOATS, FLOATS_OUT)
def make_records(memory: Any, means: Any, weights: Any, scratch: Any) -> None:
    """Turn tiles of covariances into rows of records, in place."""
    size, count = means.shape
    width = memory.shape[1]
    clear(at(scratch, 0), TILE * width)
    for tile in range(0, count, TILE):
        for lane in range(0, TILE, LANES):
            first, matrix, target = tile + lane, at(memory, tile * width + lane), at(scratch, lane)
            weight = load(weights, first)
            store(target, 0, weight)
            store(target, (width - padded(size)) * TILE, weight)
            for row in range(1, size + 1):
                mean = load(means, row % size * count + first)
                store(target, triangle(row) * TILE, mean * weight)
                if row < size:
                    store(target, (width - padded(size) + row) * TILE, mean * weight)
                for other in range(1, row + 1):
                    own = triangle(row) + other if row < size else triangle(other % size)
                    moment = load(matrix, own * TILE) + mean * load(means, other % size * count + first)
                    store(target, (triangle(row) + other) * TILE, moment * weight)
        transpose(at(scratch, 0), width, TILE, at(memory, tile * width), width)

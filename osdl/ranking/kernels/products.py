"""Products of histories with dense and sparse matrices."""

from typing import Any

import numpy as np

from osdl.kernels.compiler import (
    FLOATS,
    FLOATS_OUT,
    INDICES,
    INDICES_OUT,
    INT,
    MATRIX,
    MATRIX_OUT,
    OFFSETS,
    OFFSETS_OUT,
    ROWS,
    inner,
    kernel,
)
from osdl.ranking.kernels.selection import TINY


@kernel(ROWS, MATRIX, MATRIX_OUT)
def add_rows(rows: Any, matrix: Any, sums: Any) -> None:
    """For each user, add the matrix's row for each of their items, times that entry's value."""
    starts, items, values = rows
    for user in range(len(starts) - 1):
        total = sums[user]
        for entry in range(starts[user], starts[user + 1]):
            row, value = matrix[items[entry]], values[entry]
            for column in range(len(total)):
                total[column] += value * row[column]


@kernel(ROWS, MATRIX, OFFSETS, INDICES, FLOATS_OUT)
def add_rows_at(rows: Any, matrix: Any, column_starts: Any, columns: Any, sums: Any) -> None:
    """The same sums, but only in each user's own few columns, which reads far less of the matrix."""
    starts, items, values = rows
    for user in range(len(starts) - 1):
        first, last = column_starts[user], column_starts[user + 1]
        wanted, total = columns[first:last], sums[first:last]
        for entry in range(starts[user], starts[user + 1]):
            row, value = matrix[items[entry]], values[entry]
            for index in range(len(wanted)):
                total[index] += value * row[np.uint32(wanted[index])]


@kernel(ROWS, ROWS, OFFSETS_OUT, INDICES_OUT, FLOATS_OUT, FLOATS_OUT)
def sparse_product(inputs: Any, links: Any, found_starts: Any, found: Any, scores: Any, sums: Any) -> None:
    """Each user's sum of their items' rows of `links`. `found` has a spare slot, and `sums` comes and is left at 0."""
    starts, items, values = inputs
    link_starts, neighbours, weights = links
    filled = 0
    for user in range(len(starts) - 1):
        for entry in range(starts[user], starts[user + 1]):
            value = values[entry]
            for link in range(link_starts[items[entry]], link_starts[items[entry] + 1]):
                item = np.uint32(neighbours[link])
                found[filled] = item
                filled += sums[item] == 0
                total = sums[item] + value * weights[link]
                sums[item] = total if total != 0 else TINY
        for index in range(found_starts[user], filled):
            scores[index], sums[found[index]] = sums[found[index]], 0
        found_starts[user + 1] = filled


@inner
def _dot(left: Any, right: Any) -> Any:
    total = np.float32(0)
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@kernel(ROWS, MATRIX, FLOATS, MATRIX, INT, MATRIX_OUT)
def embedding_products(candidates: Any, matrix: Any, scales: Any, codes: Any, broad: int, table: Any) -> None:
    """For each candidate and user embedding: dot products over the first `broad` dimensions and all, then cosines.

    `codes` has all the users' first embeddings, then all their second ones, and so on.
    """
    starts, items, _ = candidates
    users = len(starts) - 1
    for user in range(users):
        for target in range(starts[user], starts[user + 1]):
            row, scale = matrix[items[target]], scales[items[target]]
            head, tail = row[:broad], row[broad:]
            square = _dot(head, head) + TINY
            broad_length, length = np.sqrt(square), np.sqrt(square + _dot(tail, tail))
            for weighting in range(table.shape[1] // 4):
                code, out = codes[weighting * users + user], table[target, 4 * weighting :]
                first = _dot(head, code[:broad])
                whole = first + _dot(tail, code[broad:])
                out[0], out[1], out[2], out[3] = first / scale, whole / scale, first / broad_length, whole / length
        for weighting in range(table.shape[1] // 4):
            code = codes[weighting * users + user]
            broad_length, length = np.sqrt(_dot(code[:broad], code[:broad]) + TINY), np.sqrt(_dot(code, code) + TINY)
            for target in range(starts[user], starts[user + 1]):
                table[target, 4 * weighting + 2] /= broad_length
                table[target, 4 * weighting + 3] /= length


@kernel(ROWS, ROWS, ROWS, MATRIX_OUT, FLOATS_OUT)
def sum_cosines(inputs: Any, vectors: Any, candidates: Any, sums: Any, own: Any) -> None:
    """For each candidate, over its user's other items: weighted sums of the cosines and their squares, and the best.

    `vectors` have unit length. `own` has a 0 for each feature, and is left so.
    """
    starts, items, weights = inputs
    vector_starts, features, values = vectors
    target_starts, targets, _ = candidates
    for user in range(len(starts) - 1):
        for entry in range(starts[user], starts[user + 1]):
            item, weight = items[entry], weights[entry]
            for index in range(vector_starts[item], vector_starts[item + 1]):
                own[features[index]] = values[index]
            for target in range(target_starts[user], target_starts[user + 1]):
                other, cosine = targets[target], np.float32(0)
                for index in range(np.uint64(vector_starts[other]), np.uint64(vector_starts[other + 1])):
                    cosine += values[index] * own[np.uint32(features[index])]
                cosine *= other != item
                sums[target, 0] += weight * cosine
                sums[target, 1] += weight * cosine * abs(cosine)
                sums[target, 2] = max(sums[target, 2], cosine * (weight > 0))
            for index in range(vector_starts[item], vector_starts[item + 1]):
                own[features[index]] = 0

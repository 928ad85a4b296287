"""Ranking features from an item graph: sums over the links between a history and its candidates."""

import math
from typing import Any

import numpy as np

from osdl.kernels.compiler import FLOATS, INDICES, INDICES_OUT, INT, MATRIX, MATRIX_OUT, OFFSETS, ROWS, kernel


@kernel(ROWS, ROWS, FLOATS, FLOATS, OFFSETS, INDICES, MATRIX_OUT, INDICES_OUT)
def follow_links(
    inputs: Any, walk: Any, cosines: Any, liked: Any, target_starts: Any, targets: Any, sums: Any, slots: Any
) -> None:
    """For each target, sum over the user's items: the walk from all, from the liked, the cosine, and its cube.

    `slots` has a 0 for each item, and is left so. Row 0 of `sums` is scratch, and target t has row t + 1.
    """
    starts, items, _ = inputs
    link_starts, neighbours, chances = walk
    for user in range(len(starts) - 1):
        for target in range(target_starts[user], target_starts[user + 1]):
            slots[targets[target]] = target + 1
        for entry in range(starts[user], starts[user + 1]):
            for link in range(link_starts[items[entry]], link_starts[items[entry] + 1]):
                slot = slots[neighbours[link]]
                if slot:
                    sums[slot, 0] += chances[link]
                    sums[slot, 1] += chances[link] * liked[entry]
                    sums[slot, 2] += cosines[link]
                    sums[slot, 3] += cosines[link] * cosines[link] * cosines[link]
        for target in range(target_starts[user], target_starts[user + 1]):
            slots[targets[target]] = 0


@kernel(ROWS, MATRIX, ROWS, MATRIX, ROWS, MATRIX_OUT, MATRIX_OUT, INDICES_OUT)
def sum_links(
    inputs: Any, weightings: Any, links: Any, others: Any, candidates: Any, sums: Any, strongest: Any, slots: Any
) -> None:
    """For each candidate and kind of weight: the sums over the user's items under each weighting, and the largest.

    `slots` has a 0 for each item, and is left so.
    """
    starts, items, _ = inputs
    link_starts, neighbours, weights = links
    target_starts, targets, _ = candidates
    weighting_count = weightings.shape[1]
    for user in range(len(starts) - 1):
        for target in range(target_starts[user], target_starts[user + 1]):
            slots[targets[target]] = target + 1
        for entry in range(starts[user], starts[user + 1]):
            own = weightings[entry]
            for link in range(link_starts[items[entry]], link_starts[items[entry] + 1]):
                slot = slots[np.uint32(neighbours[link])]
                if not slot:
                    continue
                total, best = sums[slot - 1], strongest[slot - 1]
                for kind in range(len(best)):
                    weight = others[kind - 1, link] if kind else weights[link]
                    best[kind] = max(best[kind], weight * own[0])
                    for weighting in range(weighting_count):
                        total[np.uint32(kind * weighting_count + weighting)] += weight * own[np.uint32(weighting)]
        for target in range(target_starts[user], target_starts[user + 1]):
            slots[targets[target]] = 0


@kernel(ROWS, ROWS, INT, ROWS, MATRIX_OUT, MATRIX_OUT)
def gather_links(inputs: Any, links: Any, cubed: int, candidates: Any, sums: Any, marks: Any) -> None:
    """Over each candidate's own links, whose weights may be `cubed`: the user's items, and the other candidates.

    Each gives a sum, and that sum as a share of the links' total. `marks` is items × 2, and comes and is left at 0.
    """
    starts, items, values = inputs
    link_starts, neighbours, weights = links
    target_starts, targets, relevance = candidates
    for user in range(len(starts) - 1):
        for entry in range(starts[user], starts[user + 1]):
            marks[items[entry], 0] = values[entry]
        for target in range(target_starts[user], target_starts[user + 1]):
            marks[targets[target], 1] = relevance[target] * relevance[target]
        for target in range(target_starts[user], target_starts[user + 1]):
            own, other, total = np.float32(0), np.float32(0), np.float32(1e-12)
            for link in range(np.uint64(link_starts[targets[target]]), np.uint64(link_starts[targets[target] + 1])):
                item, weight = np.uint32(neighbours[link]), weights[link]
                weight *= weight * weight if cubed else np.float32(1)
                own += weight * marks[item, 0]
                other += weight * marks[item, 1]
                total += weight
            sums[target, 0], sums[target, 1], sums[target, 2], sums[target, 3] = own, own / total, other, other / total
        for entry in range(starts[user], starts[user + 1]):
            marks[items[entry], 0] = 0
        for target in range(target_starts[user], target_starts[user + 1]):
            marks[targets[target], 1] = 0


@kernel(OFFSETS, MATRIX, MATRIX_OUT)
def relative_to_best(starts: Any, table: Any, features: Any) -> None:
    """Each score's share of its user's largest, under a root that keeps its sign. `features` is `table` transposed."""
    for user in range(len(starts) - 1):
        for column in range(table.shape[1]):
            shares, best = features[column, starts[user] : starts[user + 1]], np.float32(1e-12)
            for index in range(len(shares)):
                shares[index] = table[starts[user] + index, column]
                best = max(best, abs(shares[index]))
            for index in range(len(shares)):
                shares[index] = math.copysign(np.sqrt(abs(shares[index]) / best), shares[index])

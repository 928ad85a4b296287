"""Counting which items occur together, and which follow one another."""

from typing import Any

import numpy as np

from osdl.kernels.compiler import (
    FLOATS,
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
from osdl.ranking.kernels.selection import push_best

# Added to the denominator of a cosine, so that a few shared users prove little.
_COSINE_SHRINKAGE = 5
# How much less an item counts as near for each event between, and what is added to the count that a chance divides by.
_NEARNESS, _CHANCE_SHRINKAGE = 0.85, 3


@kernel(ROWS, FLOATS, MATRIX_OUT)
def add_gram(rows: Any, user_weights: Any, gram: Any) -> None:
    """Add the weighted counts of the users who have both items, to the upper triangle. Each row's items rise."""
    starts, items, _ = rows
    for user in range(len(starts) - 1):
        rated, weight = items[starts[user] : starts[user + 1]], user_weights[user]
        for first in range(len(rated)):
            row = gram[rated[first]]
            for second in rated[first:]:
                row[np.uint32(second)] += weight


@kernel(
    ROWS, ROWS, INDICES, FLOATS, MATRIX, INT, OFFSETS, OFFSETS_OUT, INDICES_OUT, MATRIX_OUT, MATRIX_OUT, INDICES_OUT
)
def link_items(
    by_user: Any,
    by_item: Any,
    sources: Any,
    user_weights: Any,
    item_weights: Any,
    most_users: int,
    limits: Any,
    starts: Any,
    neighbours: Any,
    weights: Any,
    sums: Any,
    touched: Any,
) -> None:
    """Each source item's strongest neighbours, with the chance of a walk to each and the cosine with each.

    `item_weights` has the root of each item's count, and its weights as a walk's end and as its start. `sums` is
    catalogue × 2, and comes and is left at 0. `weights` is 3 × entries: walk, cosine, and scratch.
    """
    user_starts, user_items, _ = by_user
    item_starts, item_users, _ = by_item
    for number in range(len(sources)):
        source, found = sources[number], 0
        count = item_starts[source + 1] - item_starts[source]
        step = count // most_users + 1
        for entry in range(item_starts[source], item_starts[source + 1], step):
            rated = user_items[user_starts[item_users[entry]] : user_starts[item_users[entry] + 1]]
            share = np.float32(step) * user_weights[item_users[entry]] * item_weights[source, 2]
            for signed in rated:
                item = np.uint32(signed)
                touched[found] = item
                found += sums[item, 1] == 0
                sums[item, 0] += share
                sums[item, 1] += np.float32(step)
        first, limit, filled = starts[number], limits[number], 0
        heap, kept = weights[2, first:], neighbours[first:]
        for item in touched[:found]:
            sums[item, 0] *= item_weights[item, 1]
            sums[item, 1] /= item_weights[source, 0] * item_weights[item, 0] + np.float32(_COSINE_SHRINKAGE)
            strength = sums[item, 0] * sums[item, 1]
            if item != source and (filled < limit or strength > heap[0]):
                filled = push_best(strength, item, heap, kept, filled, limit)
        for index in range(filled):
            weights[0, first + index], weights[1, first + index] = sums[kept[index], 0], sums[kept[index], 1]
        starts[number + 1] = first + filled
        for item in touched[:found]:
            sums[item, 0] = sums[item, 1] = 0


@inner
def _add_basket(items: Any, column: int, chance: Any, nearness: Any, sums: Any, touched: Any, found: int) -> int:
    for signed in items:
        item = np.uint32(signed)
        touched[found] = item
        found += sums[item, 3] == 0
        sums[item, column] += chance
        sums[item, 3] += nearness
    return found


@kernel(
    ROWS, INDICES, ROWS, FLOATS, INDICES, INT, INT,
    OFFSETS, OFFSETS_OUT, INDICES_OUT, MATRIX_OUT, MATRIX_OUT, INDICES_OUT,
)  # fmt: skip
def link_transitions(
    baskets: Any,
    owners: Any,
    by_item: Any,
    counts: Any,
    sources: Any,
    reach: int,
    most_events: int,
    limits: Any,
    starts: Any,
    neighbours: Any,
    weights: Any,
    sums: Any,
    touched: Any,
) -> None:
    """Each source item's strongest neighbours in time. `weights` gets: either way, next, before, and near.

    Baskets are taken whole, so the order within one cannot matter. `sums` is items × 4, and comes and is left at 0.
    """
    basket_starts, items, _ = baskets
    item_starts, holders, _ = by_item
    for number in range(len(sources)):
        source, found = sources[number], 0
        stride = (item_starts[source + 1] - item_starts[source]) // most_events + 1
        for entry in range(item_starts[source], item_starts[source + 1], stride):
            own = holders[entry]
            mates = items[basket_starts[own] : basket_starts[own + 1]]
            share = np.float32(stride) / np.sqrt(np.float32(len(mates)))
            found = _add_basket(mates, 0, np.float32(0), share, sums, touched, found)
            for column in (1, 2):
                direction, passed, gap, nearness = 3 - 2 * column, 0, np.float32(1), np.float32(_NEARNESS)
                other = own + direction
                while passed < reach and 0 <= other < len(owners) and owners[other] == owners[own]:
                    basket = items[basket_starts[other] : basket_starts[other + 1]]
                    weight = share / np.sqrt(np.float32(len(basket)))
                    found = _add_basket(
                        basket, column, weight / (gap * np.sqrt(gap)), weight * nearness, sums, touched, found
                    )
                    other, passed = other + direction, passed + len(basket)
                    gap, nearness = gap + np.float32(1), nearness * np.float32(_NEARNESS)
        first, limit, filled = starts[number], limits[number], 0
        heap, kept = weights[0, first:], neighbours[first:]
        for item in touched[:found]:
            sums[item, 1] /= counts[source] + _CHANCE_SHRINKAGE
            sums[item, 2] /= counts[source] + _CHANCE_SHRINKAGE
            sums[item, 3] /= np.sqrt((counts[source] + _COSINE_SHRINKAGE) * (counts[item] + _COSINE_SHRINKAGE))
            strength = sums[item, 1] + sums[item, 3]
            if item != source and (filled < limit or strength > heap[0]):
                filled = push_best(strength, item, heap, kept, filled, limit)
        for index in range(filled):
            for column in range(1, 4):
                weights[column, first + index] = sums[kept[index], column]
        starts[number + 1] = first + filled
        for item in touched[:found]:
            sums[item, 0] = sums[item, 1] = sums[item, 2] = sums[item, 3] = 0

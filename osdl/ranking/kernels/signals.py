"""Reading a history through lists of neighbours and through a dictionary, and counting what follows what."""

import math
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
from osdl.ranking.kernels.candidates import COSINE_SHRINKAGE, TINY, offer

# How much less an item counts as near for each event between, and what is added to the count that a chance divides by.
_NEARNESS, _CHANCE_SHRINKAGE = 0.85, 3


@kernel(ROWS, ROWS, OFFSETS_OUT, INDICES_OUT, FLOATS_OUT, FLOATS_OUT)
def sparse_product(inputs: Any, links: Any, found_starts: Any, found: Any, scores: Any, sums: Any) -> None:
    """Each user's sum of their items' rows of `links`. `found` has a spare place, and `sums` comes and is left at 0."""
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
        for place in range(found_starts[user], filled):
            scores[place], sums[found[place]] = sums[found[place]], 0
        found_starts[user + 1] = filled


@kernel(ROWS, MATRIX, ROWS, MATRIX, ROWS, MATRIX_OUT, MATRIX_OUT, INDICES_OUT)
def sum_links(
    inputs: Any, weightings: Any, links: Any, others: Any, listed: Any, sums: Any, strongest: Any, slots: Any
) -> None:
    """For each listed item and kind of weight: the sums over the user's items under each weighting, and the largest.

    `slots` has a 0 for each item, and is left so.
    """
    starts, items, _ = inputs
    link_starts, neighbours, weights = links
    target_starts, targets, _ = listed
    ways = weightings.shape[1]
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
                    for way in range(ways):
                        total[np.uint32(kind * ways + way)] += weight * own[np.uint32(way)]
        for target in range(target_starts[user], target_starts[user + 1]):
            slots[targets[target]] = 0


@kernel(ROWS, ROWS, INT, ROWS, MATRIX_OUT, MATRIX_OUT)
def gather_links(inputs: Any, links: Any, cubed: int, listed: Any, sums: Any, marks: Any) -> None:
    """Over each listed item's own links, whose weights may be `cubed`: the user's items, and the other listed ones.

    Each gives a sum, and that sum as a share of the links' total. `marks` is items × 2, and comes and is left at 0.
    """
    starts, items, values = inputs
    link_starts, neighbours, weights = links
    target_starts, targets, relevance = listed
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
            for place in range(len(shares)):
                shares[place] = table[starts[user] + place, column]
                best = max(best, abs(shares[place]))
            for place in range(len(shares)):
                shares[place] = math.copysign(np.sqrt(abs(shares[place]) / best), shares[place])


@inner
def _dot(left: Any, right: Any) -> Any:
    total = np.float32(0)
    for place in range(len(left)):
        total += left[place] * right[place]
    return total


@kernel(ROWS, MATRIX, FLOATS, MATRIX, INT, MATRIX_OUT)
def code_products(listed: Any, matrix: Any, scales: Any, codes: Any, broad: int, table: Any) -> None:
    """For each listed item and each of its user's codes: the score by the first `broad` atoms and by all, then cosines.

    `codes` has all the users' first codes, then all their second ones, and so on.
    """
    starts, items, _ = listed
    users = len(starts) - 1
    for user in range(users):
        for target in range(starts[user], starts[user + 1]):
            row, scale = matrix[items[target]], scales[items[target]]
            head, tail = row[:broad], row[broad:]
            square = _dot(head, head) + TINY
            broad_length, length = np.sqrt(square), np.sqrt(square + _dot(tail, tail))
            for way in range(table.shape[1] // 4):
                code, out = codes[way * users + user], table[target, 4 * way :]
                first = _dot(head, code[:broad])
                whole = first + _dot(tail, code[broad:])
                out[0], out[1], out[2], out[3] = first / scale, whole / scale, first / broad_length, whole / length
        for way in range(table.shape[1] // 4):
            code = codes[way * users + user]
            broad_length, length = np.sqrt(_dot(code[:broad], code[:broad]) + TINY), np.sqrt(_dot(code, code) + TINY)
            for target in range(starts[user], starts[user + 1]):
                table[target, 4 * way + 2] /= broad_length
                table[target, 4 * way + 3] /= length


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
    rooms: Any,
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
        first, room, filled = starts[number], rooms[number], 0
        heap, kept = weights[0, first:], neighbours[first:]
        for item in touched[:found]:
            sums[item, 1] /= counts[source] + _CHANCE_SHRINKAGE
            sums[item, 2] /= counts[source] + _CHANCE_SHRINKAGE
            sums[item, 3] /= np.sqrt((counts[source] + COSINE_SHRINKAGE) * (counts[item] + COSINE_SHRINKAGE))
            strength = sums[item, 1] + sums[item, 3]
            if item != source and (filled < room or strength > heap[0]):
                filled = offer(strength, item, heap, kept, filled, room)
        for place in range(filled):
            for column in range(1, 4):
                weights[column, first + place] = sums[kept[place], column]
        starts[number + 1] = first + filled
        for item in touched[:found]:
            sums[item, 0] = sums[item, 1] = sums[item, 2] = sums[item, 3] = 0

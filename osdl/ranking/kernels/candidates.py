"""Who rated what together, and which items that makes relevant to a user."""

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

# Added to the denominator of a cosine, so that a few shared raters prove little.
COSINE_SHRINKAGE = 5
# Stands in for a sum of 0, where 0 marks an item that has not been reached.
TINY = np.float32(1e-20)


@inner
def offer(score: float, item: int, scores: Any, items: Any, filled: int, room: int) -> int:
    """Keep the best `room` items in a heap whose root is the worst. Returns how many it now holds."""
    if filled < room:
        place = filled
        while place > 0 and score < scores[(place - 1) // 2]:
            scores[place], items[place] = scores[(place - 1) // 2], items[(place - 1) // 2]
            place = (place - 1) // 2
        scores[place], items[place] = score, item
        return filled + 1
    place = 0
    while 2 * place + 1 < room:
        child = 2 * place + 1
        child += child + 1 < room and scores[child + 1] < scores[child]
        if not scores[child] < score:
            break
        scores[place], items[place] = scores[child], items[child]
        place = child
    scores[place], items[place] = score, item
    return filled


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
            for place in range(len(wanted)):
                total[place] += value * row[np.uint32(wanted[place])]


@kernel(
    ROWS, ROWS, INDICES, FLOATS, MATRIX, INT, OFFSETS, OFFSETS_OUT, INDICES_OUT, MATRIX_OUT, MATRIX_OUT, INDICES_OUT
)
def link_items(
    by_user: Any,
    by_item: Any,
    sources: Any,
    user_weights: Any,
    item_weights: Any,
    most_raters: int,
    rooms: Any,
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
    item_starts, raters, _ = by_item
    for number in range(len(sources)):
        source, found = sources[number], 0
        count = item_starts[source + 1] - item_starts[source]
        step = count // most_raters + 1
        for entry in range(item_starts[source], item_starts[source + 1], step):
            rated = user_items[user_starts[raters[entry]] : user_starts[raters[entry] + 1]]
            share = np.float32(step) * user_weights[raters[entry]] * item_weights[source, 2]
            for signed in rated:
                item = np.uint32(signed)
                touched[found] = item
                found += sums[item, 1] == 0
                sums[item, 0] += share
                sums[item, 1] += np.float32(step)
        first, room, filled = starts[number], rooms[number], 0
        heap, kept = weights[2, first:], neighbours[first:]
        for item in touched[:found]:
            sums[item, 0] *= item_weights[item, 1]
            sums[item, 1] /= item_weights[source, 0] * item_weights[item, 0] + np.float32(COSINE_SHRINKAGE)
            strength = sums[item, 0] * sums[item, 1]
            if item != source and (filled < room or strength > heap[0]):
                filled = offer(strength, item, heap, kept, filled, room)
        for place in range(filled):
            weights[0, first + place], weights[1, first + place] = sums[kept[place], 0], sums[kept[place], 1]
        starts[number + 1] = first + filled
        for item in touched[:found]:
            sums[item, 0] = sums[item, 1] = 0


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


@inner
def _add_proposals(
    proposals: Any, signal_weights: Any, user: int, users: int, factors: Any, sums: Any, touched: Any, found: int
) -> int:
    """Add each signal's scores for a user, scaled by their best, to the sums that are not minus infinity."""
    starts, items, scores = proposals
    for signal in range(len(signal_weights)):
        first, last = np.uint64(starts[signal * users + user]), np.uint64(starts[signal * users + user + 1])
        best = np.float32(1e-6)
        for entry in range(first, last):
            if scores[entry] > best and sums[items[entry]] != -np.inf:
                best = scores[entry]
        factor = factors[user, signal] = signal_weights[signal] / best
        for entry in range(first, last):
            item = np.uint32(items[entry])
            touched[found] = item
            found += sums[item] == 0
            total = sums[item] + factor * scores[entry]
            sums[item] = total if total != 0 else TINY
    return found


@kernel(ROWS, FLOATS, ROWS, INDICES, FLOATS, INT, OFFSETS, INDICES_OUT, FLOATS_OUT, MATRIX_OUT, FLOATS_OUT, INDICES_OUT)
def find_relevance(
    proposals: Any,
    signal_weights: Any,
    skipped: Any,
    pool: Any,
    prior: Any,
    picks: int,
    kept_starts: Any,
    kept: Any,
    relevance: Any,
    factors: Any,
    sums: Any,
    touched: Any,
) -> None:
    """The relevance of the items in `kept`: their prior, plus each signal's score over its best, times its weight.

    If it `picks`, it first fills `kept` with each user's most relevant items, in no order, from those that are proposed
    and from the start of `pool`. `proposals` has all the users' rows from one signal, then from the next, and so on.
    `factors` gets each signal's multiplier. `sums` has a 0 for each item, and is left so.
    """
    skipped_starts, skipped_items, _ = skipped
    users = len(skipped_starts) - 1
    for user in range(users):
        own = skipped_items[skipped_starts[user] : skipped_starts[user + 1]]
        first, room, found, filled = kept_starts[user], kept_starts[user + 1] - kept_starts[user], 0, 0
        heap, best = relevance[first:], kept[first:]
        for item in own:
            sums[item] = -np.inf
        for item in pool[: picks * (room + len(own))]:
            if sums[item] == 0:
                touched[found], sums[item], found = item, TINY, found + 1
        found = _add_proposals(proposals, signal_weights, user, users, factors, sums, touched, found)
        if not picks:
            for place in range(room):
                heap[place] = prior[best[place]] + sums[best[place]]
        for item in touched[:found]:
            score, sums[item] = prior[item] + sums[item], 0
            if picks and (filled < room or (room > 0 and score > heap[0])):
                filled = offer(score, item, heap, best, filled, room)
        for item in own:
            sums[item] = 0

"""Picking the best items: the candidates for the reranker, and the top of a list."""

from typing import Any

import numpy as np

from osdl.kernels.compiler import (
    FLOATS,
    FLOATS_OUT,
    INDICES,
    INDICES_OUT,
    INT,
    MATRIX_OUT,
    OFFSETS,
    OFFSETS_OUT,
    ROWS,
    inner,
    kernel,
)

# Stands in for a sum of 0, where 0 marks an item that has not been reached.
TINY = np.float32(1e-20)


@inner
def push_best(score: float, item: int, scores: Any, items: Any, filled: int, limit: int) -> int:
    """Keep the best `limit` items in a heap whose root is the worst. Returns how many it now holds."""
    if filled < limit:
        index = filled
        while index > 0 and score < scores[(index - 1) // 2]:
            scores[index], items[index] = scores[(index - 1) // 2], items[(index - 1) // 2]
            index = (index - 1) // 2
        scores[index], items[index] = score, item
        return filled + 1
    index = 0
    while 2 * index + 1 < limit:
        child = 2 * index + 1
        child += child + 1 < limit and scores[child + 1] < scores[child]
        if not scores[child] < score:
            break
        scores[index], items[index] = scores[child], items[child]
        index = child
    scores[index], items[index] = score, item
    return filled


@inner
def _add_retrieved(
    retrieved: Any, signal_weights: Any, user: int, users: int, factors: Any, sums: Any, touched: Any, found: int
) -> int:
    """Add each signal's scores for a user, scaled by their best, to the sums that are not minus infinity."""
    starts, items, scores = retrieved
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
def score_candidates(
    retrieved: Any,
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

    If it `picks`, it first fills `kept` with each user's best items, in no order, from those that are retrieved
    and from the start of `pool`. `retrieved` has all the users' rows from one signal, then from the next, and so on.
    `factors` gets each signal's multiplier. `sums` has a 0 for each item, and is left so.
    """
    skipped_starts, skipped_items, _ = skipped
    users = len(skipped_starts) - 1
    for user in range(users):
        own = skipped_items[skipped_starts[user] : skipped_starts[user + 1]]
        first, limit, found, filled = kept_starts[user], kept_starts[user + 1] - kept_starts[user], 0, 0
        heap, best = relevance[first:], kept[first:]
        for item in own:
            sums[item] = -np.inf
        for item in pool[: picks * (limit + len(own))]:
            if sums[item] == 0:
                touched[found], sums[item], found = item, TINY, found + 1
        found = _add_retrieved(retrieved, signal_weights, user, users, factors, sums, touched, found)
        if not picks:
            for index in range(limit):
                heap[index] = prior[best[index]] + sums[best[index]]
        for item in touched[:found]:
            score, sums[item] = prior[item] + sums[item], 0
            if picks and (filled < limit or (limit > 0 and score > heap[0])):
                filled = push_best(score, item, heap, best, filled, limit)
        for item in own:
            sums[item] = 0


@kernel(OFFSETS, FLOATS, OFFSETS, OFFSETS_OUT)
def best_entries(starts: Any, scores: Any, kept_starts: Any, kept: Any) -> None:
    """Fill each user's stretch of `kept` with their entries of highest score, best first. Ties keep their order."""
    for user in range(len(starts) - 1):
        first, limit, filled = kept_starts[user], kept_starts[user + 1] - kept_starts[user], 0
        for entry in range(starts[user], starts[user + 1]):
            if filled == limit and not scores[entry] > scores[kept[first + limit - 1]]:
                continue
            filled = min(filled + 1, limit)
            index = first + filled - 1
            while index > first and scores[entry] > scores[kept[index - 1]]:
                kept[index] = kept[index - 1]
                index -= 1
            kept[index] = entry


@kernel(OFFSETS, INDICES, INT, INDICES_OUT)
def missing_items(starts: Any, rated: Any, catalogue: int, unrated: Any) -> None:
    """List the items that each row lacks, given its own in rising order."""
    filled = 0
    for user in range(len(starts) - 1):
        item = 0
        for entry in range(starts[user], starts[user + 1] + 1):
            next_rated = rated[entry] if entry < starts[user + 1] else catalogue
            while item < next_rated:
                unrated[filled] = item
                item, filled = item + 1, filled + 1
            item += 1


@kernel(OFFSETS, INDICES, ROWS, INT, INDICES_OUT, INDICES_OUT)
def keep_within_caps(starts: Any, items: Any, caps: Any, count: int, tallies: Any, kept: Any) -> None:
    """Set `kept` to 1 for each list's first `count` items that break no cap.

    `caps` has each item's groups, with their limits as the values. `tallies` has a 0 for each group, and is left so.
    """
    group_starts, groups, limits = caps
    for user in range(len(starts) - 1):
        entry, filled = starts[user], 0
        while entry < starts[user + 1] and filled < count:
            first, last, full = group_starts[items[entry]], group_starts[items[entry] + 1], 0
            for index in range(first, last):
                full += tallies[groups[index]] >= limits[index]
            if full == 0:
                kept[entry], filled = 1, filled + 1
                for group in groups[first:last]:
                    tallies[group] += 1
            entry += 1
        for item in items[starts[user] : entry]:
            for group in groups[group_starts[item] : group_starts[item + 1]]:
                tallies[group] = 0

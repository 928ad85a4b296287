"""Counting events one by one, so that the result does not depend on how they were batched. Tables come flattened."""

import numpy as np

from osdl.kernels.compiler import DOUBLES_OUT, FLOATS, INT, OFFSETS, OFFSETS_OUT, inner, kernel

# A visitor's row has the hour and the serial number at which their day began, their number of items, and those items.
BEGAN, SERIAL, SEEN, FIRST_SEEN = 0, 1, 2, 3
MOST_SEEN = 24
VISITOR_WIDTH = FIRST_SEEN + MOST_SEEN
# A day also ends after so many events of all visitors, which bounds the memory of a busy site.
DAY_HOURS, DAY_EVENTS = 24, 50_000

# An item's row has the hours of its latest and its first event, the serial number of the latest, and then its count at
# that hour for each half-life.
LAST_HOUR, FIRST_HOUR, LAST_SERIAL, FIRST_COUNT = 0, 1, 2, 3
HALF_LIVES = 9
COUNT_WIDTH = FIRST_COUNT + HALF_LIVES
SHORTEST_HOURS, HALF_LIFE_STEP = 1 / 16, 4

# An event follows so many of its visitor's items. An item's row has its latest followers, and then their hours.
PREDECESSORS, FOLLOWERS = 2, 24


@inner
def _add(counts: np.ndarray, row: int, hour: float, weight: float, serial: int) -> None:
    first = row * COUNT_WIDTH
    if not counts[first + LAST_SERIAL]:
        counts[first + LAST_HOUR] = counts[first + FIRST_HOUR] = hour
    before = counts[first + LAST_HOUR]
    latest, half_life = max(before, hour), SHORTEST_HOURS
    for cell in range(first + FIRST_COUNT, first + COUNT_WIDTH):
        faded = counts[cell] * np.exp2((before - latest) / half_life)
        counts[cell] = faded + weight * np.exp2((hour - latest) / half_life)
        half_life *= HALF_LIFE_STEP
    counts[first + LAST_HOUR], counts[first + LAST_SERIAL] = latest, serial
    counts[first + FIRST_HOUR] = min(counts[first + FIRST_HOUR], hour)


@kernel(OFFSETS, OFFSETS, OFFSETS, DOUBLES_OUT, FLOATS, INT, DOUBLES_OUT, DOUBLES_OUT, OFFSETS_OUT)
def count_events(
    visitor_rows: np.ndarray,
    items: np.ndarray,
    item_rows: np.ndarray,
    hours: np.ndarray,
    weights: np.ndarray,
    serial: int,
    visitors: np.ndarray,
    counts: np.ndarray,
    predecessors: np.ndarray,
) -> int:
    """Add events to `counts`, whose first row is the total, and return the serial number of the last one counted.

    In a day, a visitor counts once for each item and weight, and for `MOST_SEEN` of them. An event that counts gets
    the items before it in `predecessors`.
    """
    for event in range(len(items)):
        first = visitor_rows[event] * VISITOR_WIDTH
        is_over = hours[event] - visitors[first + BEGAN] > DAY_HOURS or serial - visitors[first + SERIAL] > DAY_EVENTS
        if is_over or not visitors[first + SEEN]:
            visitors[first + BEGAN], visitors[first + SERIAL], visitors[first + SEEN] = hours[event], serial, 0
        seen, mark = int(visitors[first + SEEN]), items[event] + 0.5 * (weights[event] < 1)
        is_new = seen < MOST_SEEN
        for position in range(seen):
            is_new = is_new and visitors[first + FIRST_SEEN + position] != mark
        if not is_new:
            continue
        for back in range(min(seen, PREDECESSORS)):
            before = int(visitors[first + FIRST_SEEN + seen - 1 - back])
            predecessors[event * PREDECESSORS + back] = before if before != items[event] else -1
        visitors[first + FIRST_SEEN + seen], visitors[first + SEEN] = mark, seen + 1
        serial += 1
        _add(counts, item_rows[event], hours[event], weights[event], serial)
        _add(counts, 0, hours[event], weights[event], serial)
    return serial


@kernel(OFFSETS, OFFSETS, DOUBLES_OUT, DOUBLES_OUT)
def add_followers(rows: np.ndarray, items: np.ndarray, hours: np.ndarray, followers: np.ndarray) -> None:
    """Put each item at the front of its row, which pushes the oldest out. Items are stored plus 1, so 0 is none."""
    for link in range(len(rows)):
        first = 2 * FOLLOWERS * rows[link]
        for cell in range(first + 2 * FOLLOWERS - 1, first, -1):
            followers[cell] = followers[cell - 1]
        followers[first], followers[first + FOLLOWERS] = items[link] + 1, hours[link]

"""Picking each user's best candidates."""

from typing import Any

from osdl.kernels.compiler import FLOATS, INDICES, INDICES_OUT, INT, OFFSETS, OFFSETS_OUT, kernel


@kernel(OFFSETS, FLOATS, OFFSETS, OFFSETS_OUT)
def best_entries(starts: Any, scores: Any, kept_starts: Any, kept: Any) -> None:
    """Fill each user's stretch of `kept` with their entries of highest score, best first. Ties keep their order."""
    for user in range(len(starts) - 1):
        first, room, filled = kept_starts[user], kept_starts[user + 1] - kept_starts[user], 0
        for entry in range(starts[user], starts[user + 1]):
            if filled == room and not scores[entry] > scores[kept[first + room - 1]]:
                continue
            filled = min(filled + 1, room)
            place = first + filled - 1
            while place > first and scores[entry] > scores[kept[place - 1]]:
                kept[place] = kept[place - 1]
                place -= 1
            kept[place] = entry


@kernel(OFFSETS, INDICES, INT, INDICES_OUT)
def unrated_items(starts: Any, rated: Any, catalogue: int, unrated: Any) -> None:
    """List what each user has not rated, given their rated items in rising order."""
    filled = 0
    for user in range(len(starts) - 1):
        item = 0
        for entry in range(starts[user], starts[user + 1] + 1):
            next_rated = rated[entry] if entry < starts[user + 1] else catalogue
            while item < next_rated:
                unrated[filled] = item
                item, filled = item + 1, filled + 1
            item += 1

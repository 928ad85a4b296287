"""Limiting how many items of a group a list holds."""

from typing import Any

from osdl.kernels.compiler import INDICES, INDICES_OUT, INT, OFFSETS, ROWS, kernel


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
            for place in range(first, last):
                full += tallies[groups[place]] >= limits[place]
            if full == 0:
                kept[entry], filled = 1, filled + 1
                for group in groups[first:last]:
                    tallies[group] += 1
            entry += 1
        for item in items[starts[user] : entry]:
            for group in groups[group_starts[item] : group_starts[item + 1]]:
                tallies[group] = 0

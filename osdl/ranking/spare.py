"""Spare rows for items that are yet to come, so that a new item costs no copy of all the others."""

from collections.abc import Callable
from typing import TypeVar

Grown = TypeVar("Grown")

_FEWEST_SPARE_ITEMS = 1024


def with_spare_items(owner: object, known: int, wanted: int, grow: Callable[[int], Grown]) -> Grown:
    """`grow` of a size that holds the `wanted` items. `owner`, which has `known` ones, keeps it for later calls.

    The size follows from the two numbers alone, so that a model from a file rounds as the one that was saved.
    """
    size = known + max(_FEWEST_SPARE_ITEMS, 1 << (wanted - known).bit_length())
    kept = vars(owner).get("_with_spare_items")
    if kept is None or kept[0] != size:
        kept = vars(owner)["_with_spare_items"] = size, grow(size)
    return kept[1]

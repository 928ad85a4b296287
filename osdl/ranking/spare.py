"""Spare rows for items that are yet to come, so that a new item costs no copy of all the others."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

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


def with_zero_rows(matrix: np.ndarray, count: int) -> np.ndarray:
    """`matrix`, padded to `count` rows. It may share memory with `matrix`, so copy it before writing to it."""
    whole = matrix.base
    is_start = isinstance(whole, np.ndarray) and whole[: len(matrix)].__array_interface__ == matrix.__array_interface__
    if whole is not None and is_start and count <= len(whole) and not whole[len(matrix) : count].any():
        return whole[:count]
    return copy_with_room(matrix, count)


def copy_with_room(matrix: np.ndarray, count: int) -> np.ndarray:
    """A copy that is padded to `count` rows, and that `with_zero_rows` can pad further at no cost."""
    whole = np.zeros((count + 4 * _FEWEST_SPARE_ITEMS, *matrix.shape[1:]), matrix.dtype)
    whole[: len(matrix)] = matrix
    return whole[:count]

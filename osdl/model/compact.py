"""Storing a large dictionary in a quarter of its size: a byte for each entry, and a scale for each row."""

import numpy as np

from osdl.core.arrays import Arrays

_SCALES = ".row_scales"
_BLOCK_ROWS = 16_384


def _is_compactable(name: str, array: np.ndarray) -> bool:
    """A dictionary, or the variational trainer's like matrix of what rating an item says about a user."""
    return name.endswith(("dictionary", "parameters.implicit")) and array.ndim == 2


def compactable_bytes(arrays: Arrays) -> int:
    return sum(array.nbytes for name, array in arrays.items() if _is_compactable(name, array))


def compacted(arrays: Arrays) -> Arrays:
    """Each entry of a dictionary is rounded to within 0.4% of the largest in its row."""
    stored = dict(arrays)
    for name, matrix in arrays.items():
        if _is_compactable(name, matrix):
            levels, scales = np.empty(matrix.shape, np.int8), np.empty((len(matrix), 1), np.float32)
            for start in range(0, len(matrix), _BLOCK_ROWS):
                rows = slice(start, start + _BLOCK_ROWS)
                scales[rows] = np.maximum(np.abs(matrix[rows]).max(axis=1, keepdims=True) / 127, 1e-30)
                levels[rows] = np.rint(matrix[rows] / scales[rows])
            stored |= {name: levels, name + _SCALES: scales}
    return stored


def expanded(stored: Arrays) -> Arrays:
    """Undoes `compacted`, and leaves all other arrays as they are."""
    return {
        name: array * stored[name + _SCALES] if name + _SCALES in stored else array
        for name, array in stored.items()
        if not name.endswith(_SCALES)
    }

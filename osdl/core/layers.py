"""Tables that take changes without being copied, as a log-structured merge tree does (O'Neil and others, 1996).

A change is a small new layer. Layers of a like size are merged, so there are few, and large merges are rare. No layer
is ever written to, so an older state of a model stays as it was.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

Layer = TypeVar("Layer")

# A layer below this size takes in any newer one. A larger one does once it is less than so many times the newer's size.
_SMALL_LAYER, _GROWTH = 256, 8


def with_layer(
    layers: tuple[Layer, ...],
    newest: Layer,
    size: Callable[[Layer], int],
    merged: Callable[[Layer, Layer], Layer],
    largest: float = np.inf,
) -> tuple[Layer, ...]:
    """`layers`, oldest first, with `newest` added and merged. Layers of the `largest` size are merged no further."""
    while layers and size(layers[-1]) < min(max(_SMALL_LAYER, _GROWTH * size(newest)), largest):
        layers, newest = layers[:-1], merged(layers[-1], newest)
    return (*layers, newest)


@dataclass(frozen=True)
class KeyedTable:
    """Rows of `width` numbers under whole-number keys. Each layer has rising keys, and their rows."""

    width: int
    layers: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    def take(self, keys: np.ndarray) -> np.ndarray:
        """A copy of each key's newest row, or zeros."""
        rows = np.zeros((len(keys), self.width))
        for own, table in self.layers:
            positions = own.searchsorted(keys)
            is_found = own.take(positions, mode="clip") == keys
            rows[is_found] = table[positions[is_found]]
        return rows

    def with_rows(
        self, keys: np.ndarray, rows: np.ndarray, is_needed: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> "KeyedTable":
        """With these rows, whose keys rise. A merge drops the older rows for which `is_needed` is false."""

        def merged(older: tuple[np.ndarray, ...], newer: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
            is_kept = newer[0].take(newer[0].searchsorted(older[0]), mode="clip") != older[0]
            if is_needed:
                is_kept &= is_needed(older[1])
            both = np.concatenate([older[0][is_kept], newer[0]])
            order = both.argsort(kind="stable")
            return both[order], np.concatenate([older[1][is_kept], newer[1]])[order]

        if not len(keys):
            return self
        return KeyedTable(self.width, with_layer(self.layers, (keys, rows), lambda layer: len(layer[0]), merged))

    def to_arrays(self) -> dict[str, np.ndarray]:
        keys = np.unique(np.concatenate([np.zeros(0, np.int64), *(keys for keys, _ in self.layers)]))
        return {"keys": keys, "rows": self.take(keys)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], width: int) -> "KeyedTable":
        if arrays["rows"].shape != (len(arrays["keys"]), width):
            raise ValueError("its rows do not fit their keys")
        return cls(width).with_rows(arrays["keys"], arrays["rows"])

"""A trained sequence model as plain arrays, and the codes that it gives. `training.py` has the same in PyTorch.

An event is its item's row of the dictionary, plus rows for its gap in time and its kind. Each layer adds a gated
running mean of its inputs (a linear recurrence, as in Yue and others, 2024), scaled by the latest input, and then a
feed-forward layer.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.ranking.kernels.recurrence import add_running_means
from osdl.ranking.sequence.inputs import GAPS, KINDS, Sequences

EPSILON = 1e-5
# The feed-forward layer is so many times as wide as a code.
EXPANSION = 2
# What a layer's running mean takes from each event, in the order of its kernel.
PARTS = ("gate", "value", "output")


def weight_shapes(items: int, width: int, layers: int) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {"dictionary": (items, width), "item_bias": (items,), "gain": (width,)}
    shapes |= {"gaps": (GAPS, width), "kinds": (KINDS, width)}
    sizes = dict.fromkeys(PARTS, (1, 1)) | {"widen": (1, EXPANSION), "narrow": (EXPANSION, 1)}
    for layer in range(layers):
        for name, (inputs, outputs) in sizes.items():
            shapes[f"{name}_{layer}"] = inputs * width, outputs * width
            shapes[f"{name}_{layer}_bias"] = (outputs * width,)
    return shapes


def _normalised(rows: np.ndarray) -> np.ndarray:
    """Layer normalisation."""
    share = np.full(rows.shape[1], 1 / rows.shape[1], np.float32)  # a product is quicker than `mean` on so few
    rows = rows - (rows @ share)[:, None]
    return rows / np.sqrt(np.square(rows) @ share + np.float32(EPSILON))[:, None]


@dataclass(frozen=True)
class Network:
    """A trained model's weights. `items` has the item's index for each row of the dictionary, in rising order."""

    items: np.ndarray
    weights: Arrays

    @property
    def layers(self) -> int:
        return sum(name.startswith("gate_") for name in self.weights) // 2

    def _linear(self, name: str, rows: np.ndarray) -> np.ndarray:
        return rows @ self.weights[name] + self.weights[f"{name}_bias"]

    def code(self, history: Sequences) -> np.ndarray:
        """The embedding of one history, which must have an event."""
        weights, layers = self.weights, self.layers
        rows = _normalised(
            weights["dictionary"][history.items] + weights["gaps"][history.gaps] + weights["kinds"][history.kinds]
        )
        for layer in range(layers):
            inputs, sums = _normalised(rows) if layer else rows, np.empty_like(rows)
            gates, values, scales = (self._linear(f"{name}_{layer}", inputs) for name in PARTS)
            parts = np.hstack([0.5 + 0.5 * np.tanh(0.5 * gates), values, scales])  # a sigmoid that cannot overflow
            add_running_means(history.starts, parts, np.ones_like(rows), rows, np.empty_like(rows), sums)
            rows = sums if layer < layers - 1 else sums[-1:]  # from there on, only the last event matters
            hidden = np.maximum(self._linear(f"widen_{layer}", _normalised(rows)), 0)
            rows = rows + self._linear(f"narrow_{layer}", hidden)
        return _normalised(rows)[0] * weights["gain"]

    def scores(self, code: np.ndarray) -> np.ndarray:
        """For each of `items`, the logarithm of its chance of coming next, up to a constant."""
        return self.weights["dictionary"] @ code + self.weights["item_bias"]

    def to_arrays(self) -> Arrays:
        return {"items": self.items, **self.weights}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Raises ValueError if the arrays do not fit together."""
        weights = {name: np.ascontiguousarray(each, np.float32) for name, each in arrays.items() if name != "items"}
        network = cls(arrays["items"].astype(np.int32), weights)
        shapes = weight_shapes(len(network.items), weights["gain"].size, max(network.layers, 1))
        if {name: each.shape for name, each in weights.items()} != shapes or np.any(np.diff(network.items) <= 0):
            raise ValueError("the sequence model's weights do not fit together")
        return network

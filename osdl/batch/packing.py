"""Putting a `Lister` in Ray's object store in the form in which it is used."""

import io
import pickle
from dataclasses import dataclass
from typing import Any

import numpy as np
from ray import cloudpickle

from osdl.batch.parts import Lister
from osdl.ranking.signals.ease import Ease


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, each: Any) -> Any:
        """EASE's own pickle is small, and every task would unpack it again, into memory of its own."""
        if isinstance(each, Ease):
            return object.__new__, (type(each),), vars(each) | {"weights": each.weights, "triangles": None}
        return super().reducer_override(each)


@dataclass(frozen=True)
class PackedLister:
    """Ray gives each task the arrays in place, read-only."""

    outline: bytes
    arrays: list[np.ndarray]

    @classmethod
    def of(cls, lister: Lister) -> "PackedLister":
        stream, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
        _Pickler(stream, protocol=5, buffer_callback=buffers.append).dump(lister)
        return cls(stream.getvalue(), [np.frombuffer(each.raw(), np.uint8) for each in buffers])

    def unpacked(self) -> Lister:
        return pickle.loads(self.outline, buffers=self.arrays)

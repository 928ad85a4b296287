"""The reranker that corrects the usual scores by recent activity."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.ranking.reranker import Reranker


@dataclass(frozen=True, kw_only=True)
class LiveReranker(Reranker):
    """It holds each ranking feature within the range that it learned from.

    A feature that hardly varied in the replay, such as the age of items in a shop that launched none, has a weight
    that is mostly noise. Far outside that range, the noise would decide the lists.
    """

    lowest: np.ndarray
    highest: np.ndarray

    def scores(self, features: np.ndarray) -> np.ndarray:
        return super().scores(features.clip(self.lowest, self.highest))

    @classmethod
    def from_arrays(cls, arrays: Arrays, names: Sequence[str]) -> Self:
        Reranker.from_arrays({name: arrays[name] for name in arrays if name not in ("lowest", "highest")}, names)
        if not arrays["lowest"].shape == arrays["highest"].shape == (len(names),):
            raise ValueError("the live reranker does not fit its features")
        return cls(**arrays)

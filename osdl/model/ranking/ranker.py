"""The order of a recommendation list: how likely a user is to take an item up, times how likely to like it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows
from osdl.model.predictors.base import Predictor


@dataclass(frozen=True)
class Ranker:
    counts: np.ndarray
    liked: float
    noise: float

    def order(self, targets: Rows, predictions: np.ndarray) -> np.ndarray:
        return np.log1p(self.counts[targets.items]) - np.logaddexp(0, (self.liked - predictions) / self.noise)

    def refit(self, predictor: Predictor, rows: Rows) -> Self:
        """Learned afresh from `rows`, keeping every choice that was made on validation."""
        return replace(self, counts=np.bincount(rows.items, minlength=len(predictor.baseline.item_counts)))

    def updated(self, ratings: Rows, new: Rows, items: int) -> Self:
        """After taking in `new`, which `ratings` already includes."""
        return replace(self, counts=np.bincount(ratings.items, minlength=items))

    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        return {"liked": self.liked, "noise": self.noise}, {"counts": self.counts}

    @classmethod
    def from_parts(cls, header: dict[str, Any], arrays: Arrays, items: int) -> Self:
        if arrays["counts"].shape != (items,):
            raise ValueError("the ranker does not fit its items")
        return cls(**header, **arrays)

"""How far predicted ratings are from the true ones."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Errors:
    rmse: float
    mae: float

    @classmethod
    def of(cls, predictions: np.ndarray, truth: np.ndarray) -> "Errors":
        errors = predictions.astype(np.float64) - truth
        return cls(float(np.sqrt(np.mean(errors**2))), float(np.mean(np.abs(errors))))

    def named(self, split: str) -> dict[str, float]:
        return {f"{split}_rmse": self.rmse, f"{split}_mae": self.mae}

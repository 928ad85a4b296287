"""Summary statistics of each user's ratings, which the intervals and the learned correction read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from osdl.core.rows import Rows
from osdl.ratings.baseline import Baseline
from osdl.ratings.kernels.moments import user_moments


@dataclass(frozen=True)
class UserStatistics:
    """Each field has a value for each user, on standardised ratings. `misfit` is the RMS of their residuals."""

    count: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    skew: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    misfit: np.ndarray

    @classmethod
    def of(cls, history: Rows, residuals: np.ndarray, baseline: Baseline) -> "UserStatistics":
        moments = np.zeros((6, len(history)), np.float32)
        user_moments(history.starts, history.values, residuals, baseline.mean, baseline.unit, moments)
        return cls(history.counts, *moments)

    @classmethod
    def joined(cls, parts: Sequence["UserStatistics"]) -> "UserStatistics":
        return cls(*(np.concatenate(column) for column in zip(*(vars(part).values() for part in parts), strict=True)))

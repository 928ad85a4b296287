"""The items on users' shortlists, and ways of making features from their scores."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from osdl.core.rows import Rows
from osdl.ranking.kernels.signals import relative_to_best

# By name, a number for each listed item.
Features = dict[str, np.ndarray]


@dataclass(frozen=True)
class Listed:
    """Each user's items that need features, in rising order, with their relevance as the values.

    `counted` marks those that are among `Observed.recent` themselves, and so must not predict themselves.
    """

    rows: Rows
    predictions: np.ndarray | None = None
    counted: np.ndarray | float = 0

    def each(self, per_user: np.ndarray) -> np.ndarray:
        return self.rows.spread(per_user.astype(np.float32))

    def best(self, scores: np.ndarray) -> np.ndarray:
        """For each item, the best score on its list."""
        return self.each(np.maximum(self.rows.reduce(scores, np.maximum), 1e-6))

    def squashed(self, scores: np.ndarray, best: np.ndarray | None = None) -> np.ndarray:
        return np.arcsinh(5 * scores / (self.best(scores) if best is None else best))

    def relative(self, names: Sequence[str], table: np.ndarray) -> Features:
        """Each column of a table of scores, as the root of its share of the best on the same list."""
        features = np.empty((len(names), self.rows.size), np.float32)
        relative_to_best(self.rows.starts, table.reshape(self.rows.size, len(names)), features)
        return dict(zip(names, features, strict=True))

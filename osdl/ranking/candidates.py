"""The items that the reranker orders, and ways of scaling scores into ranking features."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from osdl.core.rows import Rows
from osdl.ranking.kernels.graphs import relative_to_best

# Ranking features: by name, a number for each candidate.
Features = dict[str, np.ndarray]


@dataclass(frozen=True)
class Candidates:
    """Each user's candidate items.

    Attributes:
        rows: the items, in rising order, with their retrieval scores as the values.
        predictions: each one's predicted rating, if the model has ratings.
        is_label: in training, which ones the user went on to choose. A count that includes them must take them off.
    """

    rows: Rows
    predictions: np.ndarray | None = None
    is_label: np.ndarray | float = 0

    def each(self, per_user: np.ndarray) -> np.ndarray:
        """A user's value, for each of their candidates."""
        return self.rows.spread(per_user.astype(np.float32))

    def positions_in(self, pairs: Rows) -> np.ndarray:
        """For each candidate, its position among the entries of its user's `pairs`, or -1."""
        return np.where(self.rows.among(pairs), np.searchsorted(pairs.keys(), self.rows.keys()), -1)

    def best(self, scores: np.ndarray) -> np.ndarray:
        """For each candidate, the best score among its user's."""
        return self.each(np.maximum(self.rows.reduce(scores, np.maximum), 1e-6))

    def squashed(self, scores: np.ndarray, best: np.ndarray | None = None) -> np.ndarray:
        """Scores as shares of their user's best, on a scale that is linear near 0 and logarithmic beyond."""
        return np.arcsinh(5 * scores / (self.best(scores) if best is None else best))

    def relative(self, names: Sequence[str], table: np.ndarray) -> Features:
        """Each column of a table of scores, as the root of its share of its user's best."""
        features = np.empty((len(names), self.rows.size), np.float32)
        relative_to_best(self.rows.starts, table.reshape(self.rows.size, len(names)), features)
        return dict(zip(names, features, strict=True))

"""A ridge penalty for each column of item or user features, by evidence maximisation (MacKay, 1992)."""

import numpy as np

from osdl.ratings.trainers.variational.features import Side

# The map is only roughly fitted in one round, so a ridge moves by at most this factor.
_MOST_CHANGE = 3.0
_LEAST, _MOST = 0.3, 1e5


class Ridges:
    """The penalties of the prior's regression. `by_column` is learned, so that a useless column drops out.

    The features of counts and of who rated what keep the penalty `fixed`.
    """

    def __init__(self, side: Side, fixed: float, by_column: np.ndarray | None = None) -> None:
        self._fixed, self._first = fixed, side.first_side_feature
        self._columns = np.zeros(0, int) if side.side_features is None else side.side_features.columns
        gram, self._spectrum = side.gram[self._first :, self._first :], np.zeros(len(self._columns))
        for own in (self._columns == column for column in np.unique(self._columns)):
            self._spectrum[own] = np.maximum(np.linalg.eigvalsh(gram[np.ix_(own, own)]), 0)
        count = self._columns.max(initial=-1) + 1
        self.by_column = (
            by_column if by_column is not None and by_column.shape == (count,) else np.full(count, float(fixed))
        )

    @property
    def by_feature(self) -> np.ndarray:
        return np.append(np.full(self._first, self._fixed), self.by_column[self._columns])

    def update(self, weights: np.ndarray, precision: np.ndarray, mean_covariance: np.ndarray) -> None:
        """Update the penalties from the regression's `weights`, the prior's precision, and the mean covariance."""
        if not len(self._columns):
            return
        # How much of each direction of a row comes from its ratings, and not from its prior.
        observed = np.clip(1 - np.linalg.eigvals(precision @ mean_covariance).real, 1e-6, 1)
        information, weights = np.outer(observed, self._spectrum), weights[:, self._first :]
        determined = np.sum(information / (information + self.by_column[self._columns] + 1e-9), axis=0)
        sizes = np.bincount(self._columns, np.sum(weights * (precision @ weights), axis=0))
        wanted = np.bincount(self._columns, determined) / np.maximum(sizes, 1e-30)
        self.by_column = np.clip(wanted, self.by_column / _MOST_CHANGE, self.by_column * _MOST_CHANGE).clip(
            _LEAST, _MOST
        )

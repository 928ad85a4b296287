"""A ridge for each column of facts, which follows the evidence (MacKay, 1992). So a useless column drops out."""

import numpy as np

from osdl.ratings.trainers.variational.features import Side

# The map is only roughly fitted in one round, so a ridge moves by at most this factor.
_MOST_CHANGE = 3.0
_LEAST, _MOST = 0.3, 1e5


class Ridges:
    """`of_facts` has one for each column of a side's facts. The other features keep `fixed`."""

    def __init__(self, side: Side, fixed: float, of_facts: np.ndarray | None = None) -> None:
        self._fixed, self._first = fixed, side.first_fact
        self._columns = np.zeros(0, int) if side.facts is None else side.facts.columns
        gram, self._spectrum = side.gram[self._first :, self._first :], np.zeros(len(self._columns))
        for own in (self._columns == column for column in np.unique(self._columns)):
            self._spectrum[own] = np.maximum(np.linalg.eigvalsh(gram[np.ix_(own, own)]), 0)
        count = self._columns.max(initial=-1) + 1
        self.of_facts = (
            of_facts if of_facts is not None and of_facts.shape == (count,) else np.full(count, float(fixed))
        )

    @property
    def by_feature(self) -> np.ndarray:
        return np.append(np.full(self._first, self._fixed), self.of_facts[self._columns])

    def follow(self, weights: np.ndarray, precision: np.ndarray, mean_covariance: np.ndarray) -> None:
        """`weights` is the map, and the others are the prior's precision and the rows' mean posterior covariance."""
        if not len(self._columns):
            return
        # How much of each direction of a row comes from its ratings, and not from its prior.
        observed = np.clip(1 - np.linalg.eigvals(precision @ mean_covariance).real, 1e-6, 1)
        information, weights = np.outer(observed, self._spectrum), weights[:, self._first :]
        determined = np.sum(information / (information + self.of_facts[self._columns] + 1e-9), axis=0)
        sizes = np.bincount(self._columns, np.sum(weights * (precision @ weights), axis=0))
        wanted = np.bincount(self._columns, determined) / np.maximum(sizes, 1e-30)
        self.of_facts = np.clip(wanted, self.of_facts / _MOST_CHANGE, self.of_facts * _MOST_CHANGE).clip(_LEAST, _MOST)

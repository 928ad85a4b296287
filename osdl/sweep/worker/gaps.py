"""How far the leading trials are apart on the test ratings.

A trained trial keeps its test errors as a few sums, so that comparing it with others needs no second prediction.
"""

from collections.abc import Mapping

import numpy as np

from osdl.core.rows import Rows
from osdl.metrics.bootstrap import POWERS, differences_of_sums, user_groups


class ErrorSums:
    """Sums over groups of the tested users, which are the same for every trial of a sweep."""

    def __init__(self, test: Rows, metric: str, seed: int) -> None:
        self.test, self.metric, self.seed = test, metric, seed
        self._groups, tested = np.zeros(len(test), np.int32), np.flatnonzero(test.counts)
        self._groups[tested] = user_groups(len(tested), np.random.default_rng([seed, 4]))
        self._counts = np.bincount(self._groups, test.counts)

    def of(self, predictions: np.ndarray, users: np.ndarray | None = None) -> list[float]:
        """`predictions` are for all test ratings, with their users in the order of `users` if that is given."""
        rows, groups = (self.test, self._groups) if users is None else (self.test.take(users), self._groups[users])
        errors = np.abs(predictions.astype(np.float64) - rows.values) ** POWERS[self.metric]
        return np.bincount(groups, rows.reduce(errors)).tolist()

    def gaps_to_first(self, sums: Mapping[str, list[float]]) -> dict[str, tuple[float, float, float]]:
        """The test ratings took no part in choosing the leaders, so the intervals carry no winner's curse."""
        errors = {key: np.array(each) for key, each in sums.items()}
        return differences_of_sums(self._counts, errors, next(iter(sums)), self.metric, self.seed)

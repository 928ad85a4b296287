"""Items whose facts are like those of a user's own items, which is all there is to say of an item with no events."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.rows import Rows
from osdl.core.stored_rows import stored_rows
from osdl.features.encoders import sparse_matrix
from osdl.features.table import FeatureTable
from osdl.ranking.histories import Histories
from osdl.ranking.kernels.content import sum_cosines
from osdl.ranking.listed import Features, Listed
from osdl.ranking.neighbours import product
from osdl.ranking.observed import Observed
from osdl.ranking.signals.base import Signal
from osdl.ranking.sparse import highest

# A feature proposes this many of its items at most, and a history is compared by this many of its weightiest.
_MOST_PROPOSED, _MOST_COMPARED = 200, 100
_JUDGED_PAIRS = 50_000


@dataclass(frozen=True)
class Content(Signal):
    """`vectors` has a row of unit length for each item, and `holders` has a row for each feature."""

    vectors: Rows
    holders: Rows
    weight = 0.25
    facts_of = "item"

    @classmethod
    def learn(cls, observed: Observed) -> Self:
        assert observed.item_facts
        facts, weights = observed.item_facts, _column_weights(observed.item_facts, observed.chosen, observed.seed)
        vectors = facts.vectors.with_values(facts.vectors.values * weights[facts.feature_columns][facts.vectors.items])
        vectors = vectors.where(vectors.values != 0)
        vectors = vectors.with_values(vectors.values / vectors.spread(np.sqrt(vectors.reduce(vectors.values**2))))
        holders = vectors.transposed(facts.feature_count)
        # Other signals can propose a little-used item, but none can propose a new one.
        standing = np.log1p(np.where(observed.counts, observed.counts, observed.counts.max() ** 0.5))
        return cls(vectors, highest(holders, np.abs(holders.values) * standing[holders.items], _MOST_PROPOSED))

    def updated(self, observed: Observed, touched: np.ndarray) -> Self:
        """An item that comes with an update has no facts yet."""
        return self.grown(observed.catalogue)

    def grown(self, catalogue: int) -> Self:
        return type(self)(self.vectors.grown(catalogue), self.holders)

    def propose(self, inputs: Rows) -> Rows:
        return product(product(inputs, self.vectors, len(self.holders)), self.holders, len(self.vectors))

    def _cosines(self, users: Histories, weights: np.ndarray, targets: Rows) -> np.ndarray:
        """Targets × the weighted mean cosine with a history's items, the mean of its square, and the largest."""
        inputs = highest(users.pairs.with_values(weights), np.abs(users.inputs.values), _MOST_COMPARED)
        inputs = inputs.where(inputs.values != 0)
        inputs = inputs.with_values(inputs.values / inputs.spread(inputs.reduce(np.abs(inputs.values)) + 1e-9))
        sums = np.zeros((targets.size, 3), np.float32)
        sum_cosines(inputs.arrays, self.vectors.arrays, targets.arrays, sums, np.zeros(len(self.holders), np.float32))
        return sums

    def features(self, users: Histories, listed: Listed) -> Features:
        cosines, is_new = self._cosines(users, users.inputs.values, listed.rows), users.counts[listed.rows.items] == 0
        levels = dict(zip(("mean", "square", "best"), np.sqrt(np.maximum(cosines.T, 0)), strict=True))
        features = levels | listed.relative(["mean_share", "square_share", "best_share"], cosines)
        if users.feedback.has_order:
            latest = self._cosines(users, users.inputs.values * (users.steps == 0), listed.rows)
            features |= {"last": latest[:, 0], "last_best": latest[:, 2]}
        return features | {"is_new": is_new, "square_if_new": is_new * features["square_share"]}

    def closeness(self, users: Histories, targets: Rows) -> np.ndarray:
        return np.sqrt(np.maximum(self._cosines(users, users.weightings[:, 0], targets)[:, 1], 0))

    def to_arrays(self) -> Arrays:
        return grouped("vectors", self.vectors.to_arrays()) | grouped("holders", self.holders.to_arrays())

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int) -> Self:
        holders = stored_rows(members("holders", arrays), catalogue)
        return cls(stored_rows(members("vectors", arrays), len(holders), catalogue), holders)


def _column_weights(facts: FeatureTable, chosen: Rows, seed: int) -> np.ndarray:
    """From 0 to 1: how much of the likeness of two items of one user, in each column, is more than chance."""
    random, columns = np.random.default_rng([seed, 15]), len(facts.encoders)
    if not len(users := np.flatnonzero(chosen.counts > 1)):
        return np.ones(columns, np.float32)
    users = random.choice(users, _JUDGED_PAIRS)
    left, right = (chosen.items[chosen.starts[users] + random.integers(chosen.counts[users])] for _ in range(2))
    matrix = sparse_matrix(facts.vectors, facts.feature_count)

    def likeness(others: np.ndarray) -> np.ndarray:
        products = matrix[left[left != others]].multiply(matrix[others[left != others]]).sum(axis=0)
        return np.bincount(facts.feature_columns, products, columns) / max(int(np.sum(left != others)), 1)

    together, by_chance = likeness(right), likeness(random.permutation(right))
    doubt = 3 * np.sqrt(np.abs(by_chance) / min(_JUDGED_PAIRS, chosen.size))
    weights = np.sqrt(np.clip((together - by_chance - doubt) / np.maximum(together, 1e-9), 0, 1))
    return (weights if weights.any() else np.ones(columns)).astype(np.float32)

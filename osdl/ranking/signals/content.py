"""Content-based scores: items whose features are like those of a user's own. They cover the cold start of items."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.rows import Rows
from osdl.core.stored_rows import stored_rows
from osdl.features.encoders import sparse_matrix
from osdl.features.patching import patched_rows, with_columns_inserted, with_rows_inserted
from osdl.features.table import FeatureTable
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import FeaturePatch, TrainingData
from osdl.ranking.kernels.products import sum_cosines
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.base import LinearSignal
from osdl.ranking.sparse import highest, product
from osdl.ranking.users import UserBatch

# A feature retrieves this many of its items at most, and a history is compared by this many of its weightiest.
_MOST_RETRIEVED, _MOST_COMPARED = 200, 100
_SAMPLED_PAIRS = 50_000


@dataclass(frozen=True)
class Content(LinearSignal):
    """`vectors` has each item's features, at unit length, and `holders` has the items that each feature retrieves.

    `column_weights` says how much each column of the table counts in them. With None, all count alike.
    """

    vectors: Rows
    holders: Rows
    column_weights: np.ndarray | None = None
    weight = 0.25
    features_of = "item"

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        assert data.features.items
        table, weights = data.features.items, _column_weights(data.features.items, data.positives, data.seed)
        vectors = _unit_vectors(table.vectors, weights[table.feature_columns])
        return cls(vectors, _best_holders(vectors.transposed(table.feature_count), data.item_counts), weights)

    @classmethod
    def unfitted(cls, catalogue: int) -> Self:
        return cls(Rows.empty(catalogue), Rows.empty())

    @property
    def can_be_patched(self) -> bool:
        return self.column_weights is not None

    def patched(self, patch: FeaturePatch) -> Self:
        table, items = patch.table, patch.rows
        weights = np.ones(len(table.columns), np.float32)
        if self.column_weights is not None:  # a new column has yet to show that it matters
            weights = np.pad(self.column_weights, (0, len(weights) - len(self.column_weights)))
        held = with_columns_inserted(self.vectors, patch.inserted)
        holders = with_rows_inserted(self.holders, patch.inserted)
        old, new = held.take(items), _unit_vectors(table.vectors.take(items), weights[table.feature_columns])
        if all(map(np.array_equal, old.arrays, new.arrays)):
            return replace(self, vectors=held, holders=holders)
        features = np.union1d(old.items, new.items)
        others = holders.take(features)
        own = Rows.from_entries(np.searchsorted(features, new.items), new.spread(items), new.values, len(features))
        best = _best_holders(others.where(~np.isin(others.items, items)).merged(own), patch.item_counts)
        return replace(self, vectors=patched_rows(held, items, new), holders=patched_rows(holders, features, best))

    def updated(self, data: TrainingData, touched: np.ndarray) -> Self:
        """An item that comes with an update has no features yet."""
        return self.grown(data.catalogue)

    def grown(self, catalogue: int) -> Self:
        return replace(self, vectors=self.vectors.grown(catalogue))

    def scores_from(self, weighted: Rows) -> Rows:
        return product(product(weighted, self.vectors, len(self.holders)), self.holders, len(self.vectors))

    def _cosines(self, users: UserBatch, weights: np.ndarray, targets: Rows) -> np.ndarray:
        """Targets × the weighted mean cosine with a history's items, the mean of its square, and the largest."""
        inputs = highest(users.pairs.with_values(weights), np.abs(users.weighted.values), _MOST_COMPARED)
        inputs = inputs.where(inputs.values != 0)
        inputs = inputs.with_values(inputs.values / inputs.spread(inputs.reduce(np.abs(inputs.values)) + 1e-9))
        sums = np.zeros((targets.size, 3), np.float32)
        sum_cosines(inputs.arrays, self.vectors.arrays, targets.arrays, sums, np.zeros(len(self.holders), np.float32))
        return sums

    def features(self, users: UserBatch, candidates: Candidates) -> Features:
        cosines, is_new = (
            self._cosines(users, users.weighted.values, candidates.rows),
            users.item_counts[candidates.rows.items] == 0,
        )
        levels = dict(zip(("mean", "square", "best"), np.sqrt(np.maximum(cosines.T, 0)), strict=True))
        features = levels | candidates.relative(["mean_share", "square_share", "best_share"], cosines)
        if users.feedback.has_order:
            latest = self._cosines(users, users.weighted.values * (users.steps == 0), candidates.rows)
            features |= {"last": latest[:, 0], "last_best": latest[:, 2]}
        return features | {"is_new": is_new, "square_if_new": is_new * features["square_share"]}

    def closeness(self, users: UserBatch, targets: Rows) -> np.ndarray:
        return np.sqrt(np.maximum(self._cosines(users, users.weightings[:, 0], targets)[:, 1], 0))

    def to_arrays(self) -> Arrays:
        arrays = grouped("vectors", self.vectors.to_arrays()) | grouped("holders", self.holders.to_arrays())
        return arrays if self.column_weights is None else arrays | {"column_weights": self.column_weights}

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int, settings: RankerSettings) -> Self:
        holders = stored_rows(members("holders", arrays), catalogue)
        vectors = stored_rows(members("vectors", arrays), len(holders), catalogue)
        return cls(vectors, holders, arrays.get("column_weights"))


def _unit_vectors(vectors: Rows, feature_weights: np.ndarray) -> Rows:
    vectors = vectors.with_values(vectors.values * feature_weights[vectors.items])
    vectors = vectors.where(vectors.values != 0)
    return vectors.with_values(vectors.values / vectors.spread(np.sqrt(vectors.reduce(vectors.values**2))))


def _best_holders(holders: Rows, item_counts: np.ndarray) -> Rows:
    # Other signals can retrieve a little-used item, but none can retrieve a new one.
    standing = np.log1p(np.where(item_counts, item_counts, item_counts.max() ** 0.5))
    return highest(holders, np.abs(holders.values) * standing[holders.items], _MOST_RETRIEVED)


def _column_weights(table: FeatureTable, chosen: Rows, seed: int) -> np.ndarray:
    """From 0 to 1: how much of the similarity of two items of one user, in each column, is more than chance."""
    random, columns = np.random.default_rng([seed, 15]), len(table.encoders)
    if not len(users := np.flatnonzero(chosen.counts > 1)):
        return np.ones(columns, np.float32)
    users = random.choice(users, _SAMPLED_PAIRS)
    left, right = (chosen.items[chosen.starts[users] + random.integers(chosen.counts[users])] for _ in range(2))
    matrix = sparse_matrix(table.vectors, table.feature_count)

    def similarity(others: np.ndarray) -> np.ndarray:
        products = matrix[left[left != others]].multiply(matrix[others[left != others]]).sum(axis=0)
        return np.bincount(table.feature_columns, products, columns) / max(int(np.sum(left != others)), 1)

    together, by_chance = similarity(right), similarity(random.permutation(right))
    doubt = 3 * np.sqrt(np.abs(by_chance) / min(_SAMPLED_PAIRS, chosen.size))
    weights = np.sqrt(np.clip((together - by_chance - doubt) / np.maximum(together, 1e-9), 0, 1))
    return (weights if weights.any() else np.ones(columns)).astype(np.float32)

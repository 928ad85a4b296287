"""SVD embeddings that are drawn towards what an item's features predict, so that a new item has one too.

The prediction is a linear map from features to embeddings, after Gantner et al. (2010).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows
from osdl.core.stored_rows import check_rows
from osdl.ranking.data import FeaturePatch, TrainingData
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.base import LinearSignal
from osdl.ranking.signals.svd import Svd
from osdl.ranking.spare import copy_with_room
from osdl.ranking.sparse import dense_product, repeated
from osdl.ranking.users import UserBatch

_MOST_WIDTH, _RIDGE, _STEPS = 96, 1.0, 6
# An item's own row and the predicted one count alike when it has this many users.
_EVEN_USERS = 5
_MOST_NEWCOMERS = 5000


@dataclass(frozen=True)
class ContentSvd(Svd, LinearSignal):
    """It retrieves only `newcomers`, the latest of the items that have features and no users.

    `projection` is the linear map, as features × dimensions.
    """

    newcomers: np.ndarray
    projection: np.ndarray | None = None
    weight = 0.4
    needs = ("content", "dictionary")
    features_of = "item"

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        content, counts = data.signals["content"], data.item_counts[:, None]
        own = (data.signals.get("dictionary") or Svd.fit(data)).matrix[:, :_MOST_WIDTH]
        own = own / (np.linalg.norm(own, axis=1, keepdims=True) + np.float32(1e-9))
        trust = counts / (counts + _EVEN_USERS)
        projection = _ridge(content.vectors, len(content.holders), own, trust)
        matrix = trust * own + (1 - trust) * dense_product(content.vectors, projection)
        return cls(matrix, np.ones(len(own), np.float32), _newcomers(content.vectors, data.item_counts), projection)

    @property
    def can_be_patched(self) -> bool:
        return self.projection is not None

    def patched(self, patch: FeaturePatch) -> Self:
        """The predicted part of each changed item's row is exchanged."""
        if self.projection is None:
            return self
        items, vectors, matrix = patch.rows, patch.after["content"].vectors, self.matrix
        if len(self.projection) != len(patch.before["content"].holders):  # the kernel trusts its indices
            raise ValueError("the projection does not fit the features")
        projection = np.insert(self.projection, patch.inserted, 0, axis=0) if len(patch.inserted) else self.projection
        change = dense_product(vectors.take(items), projection)
        change -= dense_product(patch.before["content"].vectors.take(items), self.projection)
        if change.any():
            matrix = copy_with_room(matrix, len(matrix))
            matrix[items] += _EVEN_USERS / (patch.item_counts[items, None] + _EVEN_USERS) * change
        return replace(self, matrix=matrix, newcomers=_newcomers(vectors, patch.item_counts), projection=projection)

    def updated(self, data: TrainingData, touched: np.ndarray) -> Self:
        return self.grown(data.catalogue) if data.catalogue > len(self.scales) else self

    def scores_from(self, weighted: Rows) -> Rows:
        # One product for each user, so that rounding cannot depend on who else is asked for.
        scores = dense_product(weighted, self.matrix)[:, None] @ self._new_rows
        return repeated(self.newcomers, len(weighted)).with_values(scores.ravel())

    @cached_property
    def _new_rows(self) -> np.ndarray:
        return self.matrix[self.newcomers].T.copy()

    def to_arrays(self) -> Arrays:
        arrays = super().to_arrays() | {"newcomers": self.newcomers}
        return arrays if self.projection is None else arrays | {"projection": self.projection}

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int, settings: RankerSettings) -> Self:
        check_rows(repeated(arrays["newcomers"], 1), catalogue)
        svd, projection = Svd.from_arrays(arrays, catalogue, settings), arrays.get("projection")
        if projection is not None and (projection.dtype, projection.shape[1:]) != (np.float32, svd.matrix.shape[1:]):
            raise ValueError("the projection does not fit the embeddings")
        return cls(svd.matrix, svd.scales, arrays["newcomers"].astype("i4"), projection)

    def closeness(self, users: UserBatch, targets: Rows) -> np.ndarray:
        weights = users.weightings[:, 0]
        return self.scores(users, targets, [weights])[:, 0, 1] / targets.spread(
            users.pairs.reduce(np.abs(weights)) + 1e-9
        )


def _newcomers(vectors: Rows, item_counts: np.ndarray) -> np.ndarray:
    return np.flatnonzero((item_counts == 0) & (vectors.counts > 0))[-_MOST_NEWCOMERS:].astype(np.int32)


def _ridge(vectors: Rows, features: int, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Features × dimensions: a weighted ridge regression, by a few steps of conjugate gradients."""
    holders = vectors.with_values(vectors.values * vectors.spread(weights[:, 0])).transposed(features)
    scales = 1 / (np.bincount(vectors.items, vectors.values**2 * vectors.spread(weights[:, 0]), features) + _RIDGE)
    scales, rest = scales.astype(np.float32)[:, None], dense_product(holders, targets)
    solution, direction = np.zeros_like(rest), scales * rest
    size = np.vdot(rest, direction)
    for _ in range(_STEPS):
        if size < 1e-12:
            break
        change = dense_product(holders, dense_product(vectors, direction)) + np.float32(_RIDGE) * direction
        step = size / np.vdot(direction, change)
        solution += step * direction
        rest -= step * change
        size, before = np.vdot(rest, scales * rest), size
        direction = scales * rest + size / before * direction
    return solution

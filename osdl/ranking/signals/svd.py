"""SVD embeddings of who chose what, which link items that share no user but have similar ones.

It is PureSVD (Cremonesi, Koren and Turrin, 2010) on damped counts, found as in Halko, Martinsson and Tropp (2011).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import BLOCK_ENTRIES, Rows, spans
from osdl.core.system.scratch import concatenated
from osdl.core.system.threads import map_blocks
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import TrainingData
from osdl.ranking.kernels.products import add_rows, embedding_products
from osdl.ranking.settings import RankerSettings, Setting
from osdl.ranking.signals.base import Signal
from osdl.ranking.spare import copy_with_room, with_zero_rows
from osdl.ranking.sparse import dense_product
from osdl.ranking.users import UserBatch

# The width of the embeddings. The whole catalogue gets about 16 million numbers at most.
WIDTH = Setting("atoms", lambda items: int(np.clip(min(16_000_000 // items, items // 24), 16, 256)), (8, 2048))
# Each entry is divided by its user's and its item's counts to these powers, or the popular would take every dimension.
_USER_DAMPING, _ITEM_DAMPING = 0.5, 0.4
_ROUNDS = 4
# The leading share of the dimensions, which hold the broad tastes, is read on its own too.
_BROAD_SHARE = 8


@dataclass(frozen=True)
class Svd(Signal):
    """`matrix` has each item's embedding, with the strongest dimension first. `scales` is each item's damping."""

    matrix: np.ndarray
    scales: np.ndarray

    settings = (WIDTH,)
    needs: ClassVar[tuple[str, ...]] = ("walk",)

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        chosen, choosers = Rows(*data.positives.arrays), data.choosers
        scales = (np.maximum(choosers.counts, 1) ** -_ITEM_DAMPING).astype(np.float32)
        by_user = chosen.with_values(chosen.per_entry(lambda block: scales[block.items]))
        user_scales = (np.maximum(chosen.counts, 1) ** (-2 * _USER_DAMPING)).astype(np.float32)
        blocks = ((choosers.span(x), scales[x]) for x in spans(choosers.starts, len(choosers), BLOCK_ENTRIES))
        by_item = choosers.with_values(concatenated(user_scales[x.items] * x.spread(own) for x, own in blocks))
        return cls(leading_eigenvectors(by_item, by_user, data.settings[WIDTH], data.seed), scales)

    def updated(self, data: TrainingData, touched: np.ndarray) -> Self:
        """Until the signals are fitted again, an item with no row gets the mean of its neighbours' rows."""
        rowless = touched[(touched >= len(self.scales)) | ~self.matrix.take(touched, axis=0, mode="clip").any(axis=1)]
        if not len(rowless):
            return self
        grown, links = self._grown_copy(data.catalogue), data.signals["walk"].graph.rows.take(rowless)
        grown.matrix[rowless] = dense_product(
            links.with_values(links.values / links.spread(links.reduce(links.values))), grown.matrix
        )
        return grown

    def grown(self, catalogue: int) -> Self:
        scales = np.pad(self.scales, (0, catalogue - len(self.scales)), constant_values=1)
        return replace(self, matrix=with_zero_rows(self.matrix, catalogue), scales=scales)

    def _grown_copy(self, catalogue: int) -> Self:
        """As `grown`, with a matrix that may be written to."""
        return replace(self, matrix=copy_with_room(self.matrix, catalogue)).grown(catalogue)

    def scores(self, users: UserBatch, targets: Rows, weightings: Sequence[np.ndarray]) -> np.ndarray:
        """Targets × weightings of the histories × dot products over the broad dimensions and all, then cosines."""
        pairs, width = users.pairs, self.matrix.shape[1]
        embeddings = np.zeros((len(weightings), len(users), width), np.float32)
        for embedding, weights in zip(embeddings, weightings, strict=True):
            add_rows(pairs.with_values(weights * self.scales[pairs.items]).arrays, self.matrix, embedding)
        table = np.empty((targets.size, 4 * len(weightings)), np.float32)
        embedding_products(
            targets.arrays, self.matrix, self.scales, embeddings.reshape(-1, width), width // _BROAD_SHARE, table
        )
        return table.reshape(targets.size, len(weightings), 4)

    def features(self, users: UserBatch, candidates: Candidates) -> Features:
        narrow = users.weightings[:, min(1 + users.feedback.has_order, len(users.settings.fadings))]
        table = self.scores(users, candidates.rows, [users.weightings[:, 0], users.weighted.values, narrow])
        ways = ("alike", "faded", "narrow")
        features = candidates.relative(
            [f"{way}_{part}" for way in ways for part in ("broad", "all")], table[..., :2].copy()
        )
        names = [f"{way}_{part}_cosine" for way in ways for part in ("broad", "all")]
        return features | dict(zip(names, table[..., 2:].reshape(-1, len(names)).T, strict=True))

    def to_arrays(self) -> Arrays:
        return {"matrix": self.matrix, "scales": self.scales}

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int, settings: RankerSettings) -> Self:
        matrix, scales = arrays["matrix"], arrays["scales"]
        if (matrix.ndim, len(matrix), scales.shape) != (2, catalogue, (catalogue,)) or not matrix.shape[1]:
            raise ValueError("the embeddings do not fit their items")
        return cls(np.ascontiguousarray(matrix, np.float32), scales.astype(np.float32))


def leading_eigenvectors(left: Rows, right: Rows, width: int, seed: int) -> np.ndarray:
    """The leading eigenvectors of the product of two sparse matrices, by subspace iteration from a random start."""
    matrix = np.random.default_rng([seed, 13]).random((len(left), width), np.float32) - np.float32(0.5)
    for _ in range(_ROUNDS):
        matrix = _orthonormal(dense_product(left, dense_product(right, matrix)))
    return matrix


def _orthonormal(matrix: np.ndarray) -> np.ndarray:
    """The left singular vectors, in place. Those with next to no weight become 0."""
    blocks = [matrix[first : first + 4096] for first in range(0, len(matrix), 4096)]
    squares, vectors = np.linalg.eigh(sum(map_blocks(lambda block: (block.T @ block).astype(float), blocks)))
    is_sound = squares > max(1e-6 * squares[-1], 1e-30)
    turn = np.ascontiguousarray((vectors * is_sound / np.sqrt(np.where(is_sound, squares, 1)))[:, ::-1], np.float32)
    list(map_blocks(lambda block: np.copyto(block, block @ turn), blocks))
    return matrix

"""The features on which a row's prior mean is regressed: counts, who rated what, and item or user features."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from osdl.core.rows import Rows, spans
from osdl.core.system.threads import map_blocks, single_threaded_blas
from osdl.features.dense import DenseFeatures
from osdl.ratings.baseline import Baseline
from osdl.ratings.kernels.posterior import TILE
from osdl.ratings.trainers.variational.posteriors import fill_tiles

# 1, the log count, its square, and the mean log count of what the row rated or was rated by.
COUNT_FEATURES = 4
RANK, _OVERSAMPLING, _POWER_ITERATIONS = 64, 8, 3
# An odd number of tiles, because rows of a power of two in length would compete for the same cache lines.
_BLOCK_TILES, _BLOCK_RATINGS, _MOST_FULL_BLOCKS = 255, 40_000, 64


def count_summaries(rows: Rows, other_log_counts: np.ndarray) -> np.ndarray:
    counts = np.maximum(rows.counts, 1)
    return np.array([np.log(counts), rows.reduce(other_log_counts[rows.items]) / counts])


def count_features(summaries: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """The COUNT_FEATURES of each row, from `count_summaries` clipped to their range in training.

    `ranges` has each summary's minimum, maximum, mean and standard deviation.
    """
    low, high, mean, spread = ranges[:, :, None]
    count, popularity = (np.minimum(np.maximum(summaries, low), high) - mean) / spread
    return np.array([np.ones(len(count)), count, count * count, popularity], np.float32)


def scaled_indicator(rows: Rows, columns: int) -> Any:
    """The rated/unrated matrix, with each row divided by the root of its count."""
    from scipy.sparse import csr_array  # slow to import, and only training needs it

    values = rows.spread(np.maximum(rows.counts, 1).astype(np.float32) ** -0.5)
    return csr_array(
        (values, rows.items, rows.starts.astype(np.int32 if rows.size < 2**31 else np.int64)), (len(rows), columns)
    )


def _principal_axes(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, axes = np.linalg.eigh((vectors.T @ vectors).astype(float))
    kept = np.flatnonzero(values > 1e-6 * values[-1])[::-1]
    return values[kept], axes[:, kept]


def _projection(matrix: Any, rated_rows: int) -> np.ndarray:
    """The top right singular vectors, by subspace iteration, scaled so that projected rows have unit mean length."""
    width = min(RANK + _OVERSAMPLING, *matrix.shape)
    basis = np.random.default_rng(0).standard_normal((matrix.shape[1], width), np.float32)
    for _ in range(_POWER_ITERATIONS):
        basis = matrix.T @ (matrix @ basis)
        basis /= np.maximum(np.linalg.norm(basis, axis=0), 1e-30)
        # In float64, since the leading direction dwarfs the rest.
        gram = sum(
            part.T @ part for part in (each.astype(float) for each in np.array_split(basis, 1 + len(basis) // 2**14))
        )
        values, axes = np.linalg.eigh(gram)
        kept = values > 1e-12 * values[-1]
        basis = basis @ (axes[:, kept] / np.sqrt(values[kept])).astype(np.float32)
    values, axes = _principal_axes(matrix @ basis)
    return basis @ (axes[:, :RANK] * np.sqrt(rated_rows / values[:RANK].sum())).astype(np.float32)


@dataclass(frozen=True)
class Side:
    """The ratings and the prior's features of all users, or of all items, in blocks (`spans`).

    A row's features are its count features, its indicator row times `projection`, and then its `side_features`.
    """

    ratings: Rows
    spans: list[slice]
    features: list[np.ndarray]  # features × rows, for each span
    gram: np.ndarray
    projection: np.ndarray
    ranges: np.ndarray
    other_log_counts: np.ndarray
    side_features: DenseFeatures | None = None

    @classmethod
    def of(cls, ratings: Rows, other_counts: np.ndarray, side_features: DenseFeatures | None = None) -> "Side":
        rated, log_counts = ratings.counts > 0, np.log(np.maximum(other_counts, 1)).astype(np.float32)
        summaries = np.hstack([count_summaries(block, log_counts) for block in ratings.blocks()])
        seen = summaries[:, rated]
        ranges = np.stack([seen.min(axis=1), seen.max(axis=1), seen.mean(axis=1), np.maximum(seen.std(axis=1), 0.05)])
        matrix = scaled_indicator(ratings, len(other_counts))
        projection = _projection(matrix, int(rated.sum()))
        counted, blocks = count_features(summaries, ranges) * rated, _block_spans(ratings)

        def features_of(span: slice) -> np.ndarray:
            parts = [counted[:, span], (matrix[span] @ projection).T]
            if side_features is not None:
                parts.append(side_features.at(np.arange(span.start, span.stop)).T * rated[span])
            return fill_tiles(np.vstack(parts))

        features = list(map(features_of, blocks))
        return cls(
            ratings=ratings,
            spans=blocks,
            features=features,
            gram=np.sum([part @ part.T for part in features], axis=0, dtype=float),
            projection=projection,
            ranges=ranges,
            other_log_counts=log_counts,
            side_features=side_features,
        )

    @property
    def first_side_feature(self) -> int:
        """The index of the first of the `side_features`."""
        return COUNT_FEATURES + self.projection.shape[1]


def _block_spans(ratings: Rows) -> list[slice]:
    """Blocks of whole tiles. They depend on the ratings alone, so the number of threads cannot change a result."""
    tile_starts = np.append(ratings.starts[: len(ratings) : TILE], ratings.size)
    blocks = spans(tile_starts, _BLOCK_TILES, max(_BLOCK_RATINGS, ratings.size // _MOST_FULL_BLOCKS))
    return [slice(tiles.start * TILE, min(tiles.stop * TILE, len(ratings))) for tiles in blocks]


def standardised(rows: Rows, baseline: Baseline) -> Rows:
    return rows.with_values((rows.values - np.float32(baseline.mean)) / np.float32(baseline.unit))


def sides_of(rows: Rows, baseline: Baseline) -> tuple[Side, Side]:
    """The users' side and the items' side."""
    by_user = standardised(rows, baseline)
    by_item = by_user.transposed(len(baseline.item_counts))
    with single_threaded_blas():
        sides = [(by_user, by_item.counts, baseline.features.users), (by_item, by_user.counts, baseline.features.items)]
        users, items = map_blocks(lambda side: Side.of(*side), sides)
    return users, items

"""EASE (Steck, 2019) on the most used items: a ridge regression of each one's presence on that of all the others."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import BLOCK_ENTRIES, Rows, spans
from osdl.core.system.tasks import map_tasks
from osdl.core.system.threads import single_threaded_blas
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import TrainingData
from osdl.ranking.kernels.cooccurrence import add_gram
from osdl.ranking.kernels.products import add_rows, add_rows_at
from osdl.ranking.settings import RankerSettings, Setting
from osdl.ranking.signals.base import LinearSignal
from osdl.ranking.users import UserBatch

# How many of the most used items it covers.
EASE_ITEMS = Setting("ease_items", lambda items: 2000, (1, 20_000))
_FEWEST_USERS = 5
# Three regressions, between which the reranker interpolates, so that no penalty needs a search. The last is of liked
# ratings alone.
SMOOTH, SHARP, LIKED = range(3)
# Each one's penalty, over the root of the number of users that a typical entry's item has.
_PENALTIES = (50, 8, 24)


@dataclass(frozen=True)
class Ease(LinearSignal):
    """Regressions among `items`. Each one's weights are -P / diag(P), and P is symmetric, so one triangle is kept."""

    catalogue: int
    items: np.ndarray
    diagonals: np.ndarray
    triangles: np.ndarray

    weight = 0.5
    settings = (EASE_ITEMS,)

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        from scipy.linalg import lapack  # slow to import, and only fitting needs it

        rows, order = data.positives, np.argsort(-data.item_counts, kind="stable")[: data.settings[EASE_ITEMS]]
        items = order[: max(1, np.count_nonzero(data.item_counts[order] >= _FEWEST_USERS))].astype(np.int32)
        indices = _indices(items, data.catalogue)

        def covered_of(block: Rows) -> Rows:
            inside = (own := indices[block.items]) >= 0
            return Rows.from_entries(block.users()[inside], own[inside], block.values[inside], len(block))

        covered = Rows(*rows.arrays).by_blocks(covered_of)
        alike, light = np.ones(len(rows)), np.maximum(rows.counts, 1) ** -0.5
        # A few heavy users would supply most of the pairs, so the smooth regression weighs them down.
        light *= max(rows.size, 1) / max(light @ rows.counts, 1)
        tasks = [(covered, light), (covered, alike)]
        if not data.feedback.is_events:
            tasks.append((covered.where(covered.values >= np.float32(data.feedback.liked)), alike))
        typical = np.sqrt(max(1, np.sum(rows.item_sums(data.catalogue) ** 2.0) / max(rows.size, 1)))

        def solved(which: int) -> tuple[np.ndarray, np.ndarray]:
            return _inverse(lapack, *tasks[which], len(items), _PENALTIES[which] * typical)

        with single_threaded_blas():
            diagonals, triangles = zip(*map_tasks(solved, range(len(tasks))), strict=True)
        return cls(data.catalogue, items, np.stack(diagonals), np.stack(triangles))

    @cached_property
    def indices(self) -> np.ndarray:
        """Each item's index in `items`, or -1."""
        return _indices(self.items, self.catalogue)

    @cached_property
    def weights(self) -> np.ndarray:
        """Regression × item of the history × predicted item."""
        size = len(self.items)
        weights, above = np.zeros((len(self.diagonals), size, size), np.float32), ~np.tri(size, dtype=bool)
        for matrix, diagonal, triangle in zip(weights, self.diagonals, self.triangles, strict=True):
            matrix[above] = triangle
            matrix += matrix.T
            matrix /= -diagonal
        return weights

    def updated(self, data: TrainingData, touched: np.ndarray) -> Self:
        return self.grown(data.catalogue)

    def grown(self, catalogue: int) -> Self:
        grown = replace(self, catalogue=catalogue)
        if "weights" in vars(self):  # unpacking them again would take longer than a small update
            vars(grown)["weights"] = self.weights
        return grown

    def is_outgrown(self, data: TrainingData) -> bool:
        """Whether an item that is not covered now has twice the users that it takes to get in."""
        is_full = len(self.items) == data.settings[EASE_ITEMS]
        entry = data.item_counts[self.items].min() if is_full else _FEWEST_USERS
        return bool(np.delete(data.item_counts, self.items).max(initial=0) >= 2 * entry)

    def fill_items(self, settings: RankerSettings) -> np.ndarray | None:
        return None if settings.fadings else self.items

    def _covered(self, rows: Rows) -> Rows:
        """The entries of the covered items, as indices in `items`. Those of value 0 are dropped too."""
        indexed = Rows(rows.starts, self.indices[rows.items], rows.values)
        return indexed.where((indexed.items >= 0) & (indexed.values != 0))

    def scores_from(self, weighted: Rows) -> Rows:
        scores = np.zeros((len(weighted), len(self.items)), np.float32)
        add_rows(self._covered(weighted).arrays, self.weights[SMOOTH], scores)
        return Rows(np.arange(len(weighted) + 1) * len(self.items), np.tile(self.items, len(weighted)), scores.ravel())

    def features(self, users: UserBatch, candidates: Candidates) -> Features:
        pairs, targets = users.pairs, candidates.rows
        indices = self.indices[targets.items]

        def regression(which: int, weights: np.ndarray) -> np.ndarray:
            rows, scores = self._covered(pairs.with_values(weights)), np.zeros(targets.size, np.float32)
            add_rows_at(rows.arrays, self.weights[which], targets.starts, np.maximum(indices, 0), scores)
            return scores * (indices >= 0)

        present = np.sign(pairs.values) if users.feedback.is_events else np.ones(pairs.size)
        smooth, sharp = regression(SMOOTH, users.weighted.values), regression(SHARP, present)
        best, newness = candidates.best(smooth), candidates.each(users.newness)
        features = {
            "smooth": candidates.squashed(smooth, best),
            "smooth_share": smooth / best,
            "sharp": candidates.squashed(sharp),
            "covers": indices >= 0,
            "best": np.log(best + 0.01),
        }
        features |= {f"{name}_if_new": newness * features[name] for name in ("smooth", "sharp")}
        if baseline := users.baseline:
            means = (pairs.reduce(pairs.values) + 2 * baseline.mean) / (pairs.counts + 2)
            deviation = regression(SMOOTH, (pairs.values - pairs.spread(means)) / baseline.unit)
            features["deviation"] = candidates.squashed(deviation, best)
            features["liked"] = candidates.squashed(regression(LIKED, users.liked))
        if users.settings.fadings:
            features |= candidates.relative(["faded"], regression(SHARP, users.weighted.values))
        return features

    def to_arrays(self) -> Arrays:
        return {"items": self.items, "diagonals": self.diagonals, "triangles": self.triangles}

    def __getstate__(self) -> Arrays:
        return {"catalogue": self.catalogue, **self.to_arrays()}

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int, settings: RankerSettings) -> Self:
        ease, size = cls(catalogue, **arrays), len(arrays["items"])
        fits = (
            (ease.items.dtype, ease.items.ndim) == (np.int32, 1)
            and 0 < size == len(np.unique(ease.items))
            and np.all((ease.items >= 0) & (ease.items < catalogue))
            and ease.diagonals.shape in ((2, size), (3, size))
            and ease.triangles.shape == (len(ease.diagonals), size * (size - 1) // 2)
        )
        if not fits:
            raise ValueError("the regressions do not fit their items")
        return ease


def _indices(items: np.ndarray, catalogue: int) -> np.ndarray:
    indices = np.full(catalogue, -1, np.int32)
    indices[items] = np.arange(len(items))
    return indices


def _inverse(
    lapack: Any, rows: Rows, user_weights: np.ndarray, size: int, penalty: float
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse P = penalty · (Gram + penalty)⁻¹: its diagonal, and what lies above it at half precision."""
    gram = np.zeros((size, size), np.float32)
    for users in spans(rows.starts, len(rows), BLOCK_ENTRIES):  # one sum of all users would outgrow float32's digits
        add_gram(rows.span(users).arrays, user_weights[users].astype(np.float32), part := np.zeros_like(gram))
        gram += part
    gram /= np.float32(penalty)
    gram.flat[:: size + 1] += 1
    # LAPACK reads columns, so our upper triangle is its lower one.
    factor, _ = lapack.spotrf(gram.T, lower=True, overwrite_a=True)
    inverse = lapack.spotri(factor, lower=True, overwrite_c=True)[0].T
    return np.diag(inverse).copy(), inverse[~np.tri(size, dtype=bool)].astype(np.float16)

"""EASE (Steck, 2019) on the most rated items: each one's presence, regressed on that of all the others."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows
from osdl.core.system.threads import map_blocks, single_threaded_blas
from osdl.ranking.kernels.candidates import add_gram, add_rows, add_rows_at
from osdl.ranking.settings import RankerSettings

FEWEST_RATINGS = 5
# Three regressions, between which the second stage interpolates, so that no penalty needs a search.
SMOOTH, SHARP, LIKED = range(3)
# Each one's penalty, over the root of the number of ratings that a typical rating's item has.
_PENALTIES = (50, 8, 24)


def head_items(counts: np.ndarray, most: int) -> np.ndarray:
    """The most rated items, most rated first."""
    order = np.argsort(-counts, kind="stable")[:most]
    return order[: max(1, np.count_nonzero(counts[order] >= FEWEST_RATINGS))].astype(np.int32)


def _places(items: np.ndarray, catalogue: int) -> np.ndarray:
    places = np.full(catalogue, -1, np.int32)
    places[items] = np.arange(len(items))
    return places


def _within(rows: Rows, places: np.ndarray) -> Rows:
    """The entries of the head's items, numbered by their places in it. Those of value 0 are dropped too."""
    numbered = Rows(rows.starts, places[rows.items], rows.values)
    return numbered.where((numbered.items >= 0) & (numbered.values != 0))


def _inverse(
    lapack: Any, rows: Rows, user_weights: np.ndarray, size: int, penalty: float
) -> tuple[np.ndarray, np.ndarray]:
    """Of P = penalty · (Gram + penalty)⁻¹, the diagonal, and what lies above it at half precision."""
    gram = np.zeros((size, size), np.float32)
    add_gram(rows.arrays, user_weights.astype(np.float32), gram)
    gram /= np.float32(penalty)
    gram.flat[:: size + 1] += 1
    # LAPACK reads columns, so our upper triangle is its lower one.
    factor, _ = lapack.spotrf(gram.T, lower=True, overwrite_a=True)
    inverse = lapack.spotri(factor, lower=True, overwrite_c=True)[0].T
    return np.diag(inverse).copy(), inverse[~np.tri(size, dtype=bool)].astype(np.float16)


@dataclass(frozen=True)
class EaseWeights:
    """Each regression's weights are -P / diag(P), and P is symmetric, so one triangle of it is kept."""

    catalogue: int
    items: np.ndarray
    diagonals: np.ndarray
    triangles: np.ndarray

    @classmethod
    def fit(cls, rows: Rows, counts: np.ndarray, liked: float | None, most: int) -> Self:
        """With no `liked`, the last regression is left out."""
        from scipy.linalg import lapack  # slow to import, and only fitting needs it

        items = head_items(counts, most)
        places = _places(items, len(counts))[rows.items]
        inside = places >= 0
        rated = Rows.from_entries(rows.users()[inside], places[inside], rows.values[inside], len(rows))
        alike, light = np.ones(len(rows)), np.maximum(rows.counts, 1) ** -0.5
        # A few heavy raters would supply most of the pairs, so the smooth regression weighs them down.
        light *= max(rows.size, 1) / max(light @ rows.counts, 1)
        tasks = [(rated, light), (rated, alike)]
        tasks += [] if liked is None else [(rated.where(rated.values >= np.float32(liked)), alike)]
        typical = np.sqrt(max(1, np.sum(np.bincount(rows.items) ** 2.0) / max(rows.size, 1)))
        with single_threaded_blas():
            parts = list(
                map_blocks(
                    lambda each: _inverse(lapack, *tasks[each], len(items), _PENALTIES[each] * typical),
                    range(len(tasks)),
                )
            )
        return cls(len(counts), items, *map(np.stack, zip(*parts, strict=True)))

    @cached_property
    def places(self) -> np.ndarray:
        """Each item's place in the head, or -1."""
        return _places(self.items, self.catalogue)

    @cached_property
    def weights(self) -> np.ndarray:
        """Regression × rated item × target item."""
        size = len(self.items)
        weights, above = np.zeros((len(self.diagonals), size, size), np.float32), ~np.tri(size, dtype=bool)
        for matrix, diagonal, triangle in zip(weights, self.diagonals, self.triangles, strict=True):
            matrix[above] = triangle
            matrix += matrix.T
            matrix /= -diagonal
        return weights

    def scores(self, regression: int, inputs: Rows) -> np.ndarray:
        """Users × the head's items. The values of `inputs` weigh the users' items."""
        scores = np.zeros((len(inputs), len(self.items)), np.float32)
        add_rows(_within(inputs, self.places).arrays, self.weights[regression], scores)
        return scores

    def scores_of(self, regression: int, inputs: Rows, targets: Rows) -> np.ndarray:
        """The same scores for a few targets alone."""
        places, scores = self.places[targets.items], np.zeros(targets.size, np.float32)
        rows = _within(inputs, self.places)
        add_rows_at(rows.arrays, self.weights[regression], targets.starts, np.maximum(places, 0), scores)
        return scores * (places >= 0)

    def within(self, catalogue: int) -> "EaseWeights":
        """The same head in a larger catalogue."""
        head = replace(self, catalogue=catalogue)
        if "weights" in vars(self):  # unpacking them again would take longer than a small update
            vars(head)["weights"] = self.weights
        return head

    def is_outgrown(self, counts: np.ndarray, most: int) -> bool:
        """Whether an item outside the head now has twice the ratings that it takes to get in."""
        entry = counts[self.items].min() if len(self.items) == most else FEWEST_RATINGS
        return bool(np.delete(counts, self.items).max(initial=0) >= 2 * entry)

    def to_arrays(self) -> Arrays:
        return {"items": self.items, "diagonals": self.diagonals, "triangles": self.triangles}

    def __getstate__(self) -> Arrays:
        return {"catalogue": self.catalogue, **self.to_arrays()}

    def check(self) -> None:
        size = len(self.items)
        fits = (
            (self.items.dtype, self.items.ndim) == (np.int32, 1)
            and 0 < size == len(np.unique(self.items))
            and np.all((self.items >= 0) & (self.items < self.catalogue))
            and self.diagonals.shape in ((2, size), (3, size))
            and self.triangles.shape == (len(self.diagonals), size * (size - 1) // 2)
        )
        if not fits:
            raise ValueError("the head does not fit its items")


Head, MOST_ITEMS = EaseWeights, RankerSettings.ease_items  # as release 0.2 named them

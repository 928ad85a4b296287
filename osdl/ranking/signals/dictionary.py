"""A dictionary of who chose what: a truncated SVD, which links items that share no user but have alike ones.

It is PureSVD (Cremonesi, Koren and Turrin, 2010) on damped counts, found as in Halko, Martinsson and Tropp (2011).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows, spans
from osdl.core.system.threads import map_blocks
from osdl.ranking.histories import Histories
from osdl.ranking.kernels.candidates import add_rows
from osdl.ranking.kernels.signals import code_products
from osdl.ranking.listed import Features, Listed
from osdl.ranking.observed import Observed
from osdl.ranking.signals.base import Signal

# Each entry is divided by its user's and its item's counts to these powers, or the popular would take every atom.
_USER_DAMPING, _ITEM_DAMPING = 0.5, 0.4
_ROUNDS = 4
# The leading share of the atoms, which hold the broad tastes, is read on its own too.
_BROAD_SHARE = 8


@dataclass(frozen=True)
class Dictionary(Signal):
    """`matrix` is items × atoms, with the strongest atom first. `scales` is each item's damping."""

    matrix: np.ndarray
    scales: np.ndarray

    @classmethod
    def learn(cls, observed: Observed) -> Self:
        chosen, choosers = observed.chosen, observed.choosers
        scales = (np.maximum(choosers.counts, 1) ** -_ITEM_DAMPING).astype(np.float32)
        by_user = chosen.with_values(scales[chosen.items])
        user_scales = (np.maximum(chosen.counts, 1) ** (-2 * _USER_DAMPING)).astype(np.float32)
        by_item = choosers.with_values(user_scales[choosers.items] * choosers.spread(scales))
        return cls(leading_atoms(by_item, by_user, observed.settings.atoms, observed.seed), scales)

    def updated(self, observed: Observed, touched: np.ndarray) -> Self:
        """Until the signals are learned afresh, an item with no row gets the mean of its neighbours' rows."""
        rowless = touched[(touched >= len(self.scales)) | ~self.matrix.take(touched, axis=0, mode="clip").any(axis=1)]
        if not len(rowless):
            return self
        grown, links = self.grown(observed.catalogue), observed.signals["walk"].links.walk.take(rowless)
        grown.matrix[rowless] = dense_product(
            links.with_values(links.values / links.spread(links.reduce(links.values))), grown.matrix
        )
        return grown

    def grown(self, catalogue: int) -> Self:
        more = (0, catalogue - len(self.scales))
        matrix, scales = np.pad(self.matrix, [more, (0, 0)]), np.pad(self.scales, more, constant_values=1)
        return replace(self, matrix=matrix, scales=scales)

    def scores(self, users: Histories, targets: Rows, weightings: Sequence[np.ndarray]) -> np.ndarray:
        """Targets × weightings of the histories × the score by the broad atoms and by all, and then both cosines."""
        pairs, atoms = users.pairs, self.matrix.shape[1]
        codes = np.zeros((len(weightings), len(users), atoms), np.float32)
        for code, weights in zip(codes, weightings, strict=True):
            add_rows(pairs.with_values(weights * self.scales[pairs.items]).arrays, self.matrix, code)
        table = np.empty((targets.size, 4 * len(weightings)), np.float32)
        code_products(targets.arrays, self.matrix, self.scales, codes.reshape(-1, atoms), atoms // _BROAD_SHARE, table)
        return table.reshape(targets.size, len(weightings), 4)

    def features(self, users: Histories, listed: Listed) -> Features:
        narrow = users.weightings[:, min(1 + users.feedback.has_order, len(users.settings.fadings))]
        table = self.scores(users, listed.rows, [users.weightings[:, 0], users.inputs.values, narrow])
        ways = ("alike", "faded", "narrow")
        features = listed.relative(
            [f"{way}_{part}" for way in ways for part in ("broad", "all")], table[..., :2].copy()
        )
        names = [f"{way}_{part}_cosine" for way in ways for part in ("broad", "all")]
        return features | dict(zip(names, table[..., 2:].reshape(-1, len(names)).T, strict=True))

    def to_arrays(self) -> Arrays:
        return {"matrix": self.matrix, "scales": self.scales}

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int) -> Self:
        matrix, scales = arrays["matrix"], arrays["scales"]
        if (matrix.ndim, len(matrix), scales.shape) != (2, catalogue, (catalogue,)) or not matrix.shape[1]:
            raise ValueError("the dictionary does not fit its items")
        return cls(np.ascontiguousarray(matrix, np.float32), scales.astype(np.float32))


def leading_atoms(left: Rows, right: Rows, atoms: int, seed: int) -> np.ndarray:
    """The leading eigenvectors of the product of two sparse matrices, by subspace iteration from a random start."""
    matrix = np.random.default_rng([seed, 13]).random((len(left), atoms), np.float32) - np.float32(0.5)
    for _ in range(_ROUNDS):
        matrix = _orthonormal(dense_product(left, dense_product(right, matrix)))
    return matrix


def dense_product(rows: Rows, matrix: np.ndarray) -> np.ndarray:
    result = np.zeros((len(rows), matrix.shape[1]), np.float32)
    blocks = spans(rows.starts, len(rows), 100_000)
    list(map_blocks(lambda block: add_rows(rows.span(block).arrays, matrix, result[block]), blocks))
    return result


def _orthonormal(matrix: np.ndarray) -> np.ndarray:
    """The left singular vectors, in place. Those with next to no weight become 0."""
    blocks = [matrix[first : first + 4096] for first in range(0, len(matrix), 4096)]
    squares, vectors = np.linalg.eigh(sum(map_blocks(lambda block: (block.T @ block).astype(float), blocks)))
    is_sound = squares > max(1e-6 * squares[-1], 1e-30)
    turn = np.ascontiguousarray((vectors * is_sound / np.sqrt(np.where(is_sound, squares, 1)))[:, ::-1], np.float32)
    list(map_blocks(lambda block: np.copyto(block, block @ turn), blocks))
    return matrix

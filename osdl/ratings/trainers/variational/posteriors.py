"""A block of rows with Gaussian posteriors: the NumPy side of `kernels.posterior`."""

from functools import cache

import numpy as np

from osdl.core.rows import Rows
from osdl.kernels.simd import aligned_zeros, padded_size
from osdl.ratings.kernels import posterior
from osdl.ratings.kernels.posterior import TILE, record_size, triangle_size


@cache
def lower_triangle(size: int) -> tuple[np.ndarray, ...]:
    return np.tril_indices(size)


@cache
def _diagonal(size: int) -> np.ndarray:
    return np.arange(1, size + 1).cumsum() - 1


def unpacked(triangles: np.ndarray, size: int) -> np.ndarray:
    """Symmetric matrices from their lower triangles."""
    rows, columns = lower_triangle(size)
    matrices = np.empty((*triangles.shape[:-1], size, size))
    matrices[..., rows, columns] = matrices[..., columns, rows] = triangles
    return matrices


def fill_tiles(per_row: np.ndarray) -> np.ndarray:
    """A float32 copy of an entries × rows array, padded with zeros to a whole number of tiles."""
    filled = np.zeros((*per_row.shape[:-1], padded_size(per_row.shape[-1])), np.float32)
    filled[..., : per_row.shape[-1]] = per_row
    return filled


class Posteriors:
    """The means and covariances of a block of rows, in the tiles that `kernels.posterior` describes.

    `memory` holds the covariances, until `to_records` overwrites them with the moments that the other side reads.
    """

    def __init__(self, count: int, size: int, memory: np.ndarray | None = None) -> None:
        self.count, self.size = count, size
        self.memory = aligned_zeros(padded_size(count), record_size(size)) if memory is None else memory
        self.means = np.zeros((size, len(self.memory)), np.float32)
        self.weights = np.ones(len(self.memory), np.float32)
        self._scratch = aligned_zeros(TILE * record_size(size))

    @classmethod
    def of(cls, means: np.ndarray, covariances: np.ndarray, memory: np.ndarray | None = None) -> "Posteriors":
        """From means as rows × size, and covariances as rows × lower triangles."""
        rows = cls(len(means), means.shape[1], memory)
        rows.means = fill_tiles(means.T)
        rows.tiles[:] = fill_tiles(covariances.T).reshape(covariances.shape[1], -1, TILE).transpose(1, 0, 2)
        return rows

    @property
    def tiles(self) -> np.ndarray:
        return self.memory.reshape(-1, self.memory.shape[1], TILE)[:, : triangle_size(self.size)]

    def covariances(self) -> np.ndarray:
        """The covariances, as rows × lower triangles."""
        return self.tiles.transpose(0, 2, 1).reshape(-1, triangle_size(self.size))[: self.count]

    def variances(self) -> np.ndarray:
        return self.tiles[:, _diagonal(self.size)].transpose(1, 0, 2).reshape(self.size, -1)

    def evidence(self, ratings: Rows, records: np.ndarray) -> np.ndarray:
        """The sufficient statistics of these rows' ratings, given the other side's records."""
        raw = np.empty(self.memory.size + TILE, np.float32)  # every entry is written, so it need not be cleared
        start = -raw.ctypes.data // 4 % TILE
        sums = raw[start : start + self.memory.size].reshape(self.memory.shape)
        posterior.sum_records(ratings.arrays, records, self.size, sums, self._scratch, np.zeros(TILE, np.int64))
        return sums

    def solve(
        self,
        evidence: np.ndarray,
        noise: float,
        precision: np.ndarray,
        prior_means: np.ndarray,
        penalty: np.ndarray | None = None,
    ) -> np.ndarray:
        """Update the rows, and return their expected squared errors. `penalty` adds to the precision's diagonal."""
        right_sides, errors = np.empty(self.means.shape, np.float32), np.empty(len(self.weights), np.float32)
        penalty = np.zeros(right_sides.shape, np.float32) if penalty is None else penalty
        weights, prior = self.weights / np.float32(noise), precision[lower_triangle(self.size)]
        posterior.invert(evidence, weights, prior, penalty, self.memory, right_sides, self._scratch)
        self.means = self.times_covariances(right_sides + precision @ prior_means)
        posterior.expected_errors(evidence, self.memory, self.means, errors)
        return np.maximum(errors, 0, out=errors)

    def times_covariances(self, vectors: np.ndarray) -> np.ndarray:
        products = np.empty_like(vectors)
        posterior.multiply(self.memory, vectors, products)
        return products

    def to_records(self) -> np.ndarray:
        posterior.make_records(self.memory, self.means, self.weights, self._scratch)
        return self.memory

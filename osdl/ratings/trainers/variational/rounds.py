"""Half a round of training: one side's posteriors, and then its prior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from osdl.core.rows import Rows
from osdl.core.system.threads import map_blocks
from osdl.kernels.simd import aligned_zeros, padded_size
from osdl.ratings.kernels.posterior import TILE, record_size
from osdl.ratings.trainers.variational.features import Side
from osdl.ratings.trainers.variational.posteriors import Posteriors, fill_tiles, unpacked
from osdl.ratings.trainers.variational.ridges import Ridges

# The prior covariance is shrunk to its first value, which counts as this many rows. That keeps atoms from dying early.
HYPERPRIOR_ROWS = 30
MAP_STEPS = 2
# Less work than this is over in a few milliseconds, and starting threads for it costs more than they save.
THREADED_FLOATS = 10_000_000
Result = TypeVar("Result")


def first_variances(size: int) -> np.ndarray:
    """The initial prior variances: 0.2 for a bias, and 0.3 for the dot product of a user's and an item's atoms."""
    return np.array([0.2, *[(0.3 / (size - 1)) ** 0.5] * (size - 1)])


@dataclass(frozen=True)
class Prior:
    """The Gaussian prior of a side's rows. Its mean is `map` · a row's features."""

    map: np.ndarray
    precision: np.ndarray

    @classmethod
    def first(cls, size: int, features: int) -> "Prior":
        return cls(np.zeros((size, features), np.float32), np.diag(1 / first_variances(size)).astype(np.float32))


class Block:
    def __init__(self, ratings: Rows, features: np.ndarray, rows: Posteriors) -> None:
        self.ratings, self.features, self.rows = ratings, features, rows
        self.counts = fill_tiles(ratings.counts)
        self.rated = np.minimum(self.counts, 1)
        self.prior_means = np.zeros_like(rows.means)

    def mapped(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self.features

    def correlated(self, per_row: np.ndarray) -> np.ndarray:
        return (self.features @ per_row.T).T.astype(float)


class SideTraining:
    """The users or the items during training: their posteriors, in blocks, and their prior."""

    def __init__(
        self, side: Side, size: int, prior: Prior, ridge: float, column_ridges: np.ndarray | None = None
    ) -> None:
        self.side, self.size, self.prior, self.ridges = side, size, prior, Ridges(side, ridge, column_ridges)
        self.records = aligned_zeros(padded_size(len(side.ratings)), record_size(size))
        self.blocks = [
            Block(
                side.ratings.span(span),
                features,
                Posteriors(span.stop - span.start, size, self.records[span.start : padded_size(span.stop)]),
            )
            for span, features in zip(side.spans, side.features, strict=True)
        ]

    def _each(self, function: Callable[[Block], Result], floats: int) -> list[Result]:
        """Call `function` on each block, in threads if the work, which touches about `floats` numbers, is worth it."""
        return list((map_blocks if floats >= THREADED_FLOATS else map)(function, self.blocks))

    def _total(self, function: Callable[[Block], np.ndarray]) -> np.ndarray:
        return np.sum(self._each(function, self.records.size), axis=0)

    def load(self, means: np.ndarray, covariances: np.ndarray) -> None:
        for block, span in zip(self.blocks, self.side.spans, strict=True):
            block.rows = Posteriors.of(means[span], covariances[span], block.rows.memory)

    def means(self) -> np.ndarray:
        return np.concatenate([block.rows.means[:, : block.rows.count].T for block in self.blocks])

    def to_records(self) -> np.ndarray:
        self._each(lambda block: block.rows.to_records(), self.records.size)
        return self.records

    def step(self, records: np.ndarray, solve: Callable[[Block, np.ndarray], np.ndarray]) -> float:
        """Update the posteriors, a block at a time with `solve`, and then the prior.

        Returns the mean squared error, in units of each row's noise.
        """

        def start(block: Block) -> tuple[float, np.ndarray]:
            block.prior_means = block.mapped(self.prior.map)
            errors = solve(block, block.rows.evidence(block.ratings, records))
            return float(errors @ block.rows.weights), block.correlated(block.rows.means - block.prior_means)

        work = self.side.ratings.size * records.shape[1] + self.records.size * self.size
        errors, gradients = zip(*self._each(start, work // 4), strict=True)
        weights = self._fit_map(np.sum(gradients, axis=0))
        self.prior = Prior(weights.astype(np.float32), self._fit_precision(weights))
        return sum(errors) / self.side.ratings.size

    def _fit_map(self, gradient: np.ndarray) -> np.ndarray:
        """The prior's map: a ridge regression of the means on the features, allowing for the means to move with it.

        Alternating the two converges slowly where rows have few ratings. Conjugate gradients cost the same for each
        step.
        """
        precision, weights = self.prior.precision, self.prior.map.astype(float)
        gram, ridge = self.side.gram, self.ridges.by_feature
        residual, inverse_gram = gradient - ridge * weights, np.linalg.inv(gram + np.diag(ridge + 1e-6 * np.diag(gram)))
        direction, change, before = np.zeros_like(weights), np.zeros_like(weights), np.inf
        for _ in range(MAP_STEPS):
            preconditioned = residual @ inverse_gram
            if (energy := np.vdot(precision @ residual, preconditioned)) < 1e-20:
                break
            direction, before = preconditioned + energy / before * direction, energy
            product = self._response(direction.astype(np.float32)) + ridge * direction
            length = energy / np.vdot(precision @ direction, product)
            change, residual = change + length * direction, residual - length * product
        return weights + change

    def _response(self, direction: np.ndarray) -> np.ndarray:
        def respond(block: Block) -> np.ndarray:
            moved = block.mapped(direction)
            return block.correlated(moved - block.rows.times_covariances(self.prior.precision @ moved))

        return self._total(respond)

    def _fit_precision(self, weights: np.ndarray) -> np.ndarray:
        change = (weights - self.prior.map).astype(np.float32)

        def scatter(block: Block) -> np.ndarray:
            moved = block.mapped(change)
            block.rows.means += block.rows.times_covariances(self.prior.precision @ moved)
            gaps = (block.rows.means - block.prior_means - moved) * block.rated
            covariances = (block.rows.tiles @ block.rated.reshape(-1, TILE, 1)).sum(axis=0)[:, 0]
            return np.stack([gaps @ gaps.T + (spread := unpacked(covariances, self.size)), spread])

        (total, spread), rated = self._total(scatter), np.count_nonzero(self.side.ratings.counts)
        total += self.ridges.by_feature * weights @ weights.T
        total += HYPERPRIOR_ROWS * np.diag(first_variances(self.size))
        self.ridges.update(weights, self.prior.precision, spread / rated)
        return np.linalg.inv(total / (rated + HYPERPRIOR_ROWS)).astype(np.float32)

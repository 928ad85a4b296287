"""Item and user features as dense matrices, and the ridge regression that rating predictors use for cold start."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from osdl.core.histories import profile_indices, with_profiles
from osdl.core.rows import Rows
from osdl.core.system.threads import single_threaded_blas
from osdl.features.encoders import sampled
from osdl.features.table import FeatureTable

_EVIDENCE_STEPS = 20
# Before any evidence, a column's ridge is this, and it stays between the others.
_FIRST_RIDGE, _LEAST_RIDGE, _MOST_RIDGE = 10.0, 0.1, 1e6


@dataclass(frozen=True)
class DenseFeatures:
    """The dense features of the items, or of the users. The model may have fewer or more of those than it has rows.

    `described` says which rows have any feature, and `columns` which column of the table each feature comes from.
    `encoding` changes whenever the encoders are fitted again, which outdates any weights learned from `values`.
    """

    values: np.ndarray
    described: np.ndarray
    columns: np.ndarray
    encoding: Any

    @classmethod
    def of(cls, table: FeatureTable) -> "DenseFeatures":
        encoding = [(name, table.columns[name].kind, each.fitted_rows) for name, each in table.encoders.items()]
        return cls(table.dense, table.described, table.dense_columns, encoding)

    def at(self, indices: np.ndarray) -> np.ndarray:
        """The rows at `indices`, with zeros for -1 or for an index beyond the last row."""
        values = np.zeros((len(indices), len(self.columns)), np.float32)
        is_held = (indices >= 0) & (indices < len(self))
        values[is_held] = self.values[indices[is_held]]
        return values

    def __len__(self) -> int:
        return len(self.values)

    def _described(self, count: int) -> np.ndarray:
        return np.pad(self.described[:count], (0, max(count - len(self), 0)))

    def examples(self, counts: np.ndarray) -> np.ndarray:
        """Training examples: a sample of the indices that have both features and ratings (`counts`)."""
        return sampled(self._described(len(counts)) & (counts > 0))

    def newcomers(self, counts: np.ndarray) -> np.ndarray:
        """The cold-start indices, which have features but no ratings."""
        return np.flatnonzero(self._described(len(counts)) & (counts == 0))

    def regression(self, indices: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights and the intercept of a weighted ridge regression of `rows` on the features at `indices`.

        The first entry of a row is a bias. It gets its own ridges, as features may predict it better or worse.
        """
        features, shares = self.at(indices).astype(float), weights / max(weights.sum(), 1)
        if not len(indices):
            return np.zeros((len(self.columns), rows.shape[1]), np.float32), np.zeros(rows.shape[1], np.float32)
        effective = 1 / np.sum(shares**2)  # so many rows of equal weight would say as much
        roots = np.sqrt(shares * effective)[:, None]
        with single_threaded_blas():
            centre, mean = shares @ features, shares @ rows
            features, targets = (features - centre) * roots, (rows - mean) * roots
            gram, parts = features.T @ features, (targets[:, :1], targets[:, 1:])
            maps = [_ridge(gram, features.T @ each, np.sum(each**2), effective, self.columns) for each in parts]
        return np.hstack(maps).astype(np.float32), (mean - centre @ np.hstack(maps)).astype(np.float32)

    def with_newcomers(self, rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Items' `rows`, with those of cold-start items predicted from their features.

        Such an item may be obscure, like a typical item, or only new, like the item of a typical rating. The weights
        lie halfway between the two.
        """
        indices, examples, rows = self.newcomers(counts), self.examples(counts), rows.copy()
        if len(indices):
            weights, intercept = self.regression(examples, rows[examples], np.sqrt(counts[examples]))
            rows[indices] = self.values[indices] @ weights + intercept
        return rows


def _ridge(gram: np.ndarray, pulls: np.ndarray, squares: float, rows: float, columns: np.ndarray) -> np.ndarray:
    """Ridge regression in which the evidence sets each column's ridge (MacKay, 1992), so a useless one drops out."""
    weights, ridges = np.zeros_like(pulls), np.full(len(columns), _FIRST_RIDGE)
    for _ in range(_EVIDENCE_STEPS if squares and len(columns) else 0):
        inverse = np.linalg.inv(gram + np.diag(ridges))
        weights, determined = inverse @ pulls, 1 - ridges * np.diag(inverse)
        noise = max(squares - np.vdot(weights, 2 * pulls - gram @ weights), 0) / max(rows - determined.sum() - 1, 1)
        sizes = np.maximum(np.bincount(columns, np.sum(weights**2, axis=1)), 1e-30)
        ridges = np.clip(noise * np.bincount(columns, determined) / sizes, _LEAST_RIDGE, _MOST_RIDGE)[columns]
    return weights


@dataclass(frozen=True)
class SideFeatures:
    """The dense item features and user features of a model. Either may be absent."""

    items: DenseFeatures | None = None
    users: DenseFeatures | None = None

    @classmethod
    def of(cls, items: FeatureTable | None, users: FeatureTable | None) -> "SideFeatures":
        return cls(*(None if table is None else DenseFeatures.of(table) for table in (items, users)))

    @cached_property
    def _user_indices(self) -> np.ndarray:
        assert self.users is not None
        return np.where(self.users.described, np.arange(len(self.users)), -1)

    def profiled(self, rows: Rows) -> Rows:
        """All users' histories, each linked to its user's row of features, if there are user features."""
        return rows if self.users is None else with_profiles(rows, self._user_indices)

    def from_profiles(self, rows: Rows, weights: np.ndarray | None) -> np.ndarray | None:
        """These users' features times `weights`, if there are both."""
        return None if self.users is None or weights is None else self.users.at(profile_indices(rows)) @ weights


NO_FEATURES = SideFeatures()

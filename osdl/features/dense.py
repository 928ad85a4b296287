"""Facts as a rating predictor reads them: a few dense numbers for each item and user."""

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
    """Of the items, or of the users. There may be fewer or more of those than it has rows.

    `columns` has the column of facts that each feature comes from, and `encoding` changes when the encoders do.
    """

    values: np.ndarray
    described: np.ndarray
    columns: np.ndarray
    encoding: Any

    @classmethod
    def of(cls, facts: FeatureTable) -> "DenseFeatures":
        encoding = [(name, facts.columns[name].kind, each.fitted_rows) for name, each in facts.encoders.items()]
        return cls(facts.dense, facts.described, facts.dense_columns, encoding)

    def at(self, places: np.ndarray) -> np.ndarray:
        """Zeros for a place that it lacks, or for -1."""
        values, is_held = np.zeros((len(places), len(self.columns)), np.float32), (places >= 0) & (places < len(self))
        values[is_held] = self.values[places[is_held]]
        return values

    def __len__(self) -> int:
        return len(self.values)

    def _described(self, count: int) -> np.ndarray:
        return np.pad(self.described[:count], (0, max(count - len(self), 0)))

    def examples(self, counts: np.ndarray) -> np.ndarray:
        """Enough of the places that have both facts and ratings to learn from."""
        return sampled(self._described(len(counts)) & (counts > 0))

    def newcomers(self, counts: np.ndarray) -> np.ndarray:
        """The places that have facts but no ratings."""
        return np.flatnonzero(self._described(len(counts)) & (counts == 0))

    def regression(self, places: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A map and an intercept that predict `rows` from the features at `places`.

        The first entry of a row is a bias, which facts may tell better or worse than the others.
        """
        features, shares = self.at(places).astype(float), weights / max(weights.sum(), 1)
        if not len(places):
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
        """Items' `rows`, with those that have only facts predicted from the others.

        Such an item may be obscure, like a typical item, or only new, like the item of a typical rating. The weights
        lie halfway between the two.
        """
        places, examples, rows = self.newcomers(counts), self.examples(counts), rows.copy()
        if len(places):
            weights, intercept = self.regression(examples, rows[examples], np.sqrt(counts[examples]))
            rows[places] = self.values[places] @ weights + intercept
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
    items: DenseFeatures | None = None
    users: DenseFeatures | None = None

    @classmethod
    def of(cls, items: FeatureTable | None, users: FeatureTable | None) -> "SideFeatures":
        return cls(*(None if facts is None else DenseFeatures.of(facts) for facts in (items, users)))

    @cached_property
    def _places(self) -> np.ndarray:
        assert self.users is not None
        return np.where(self.users.described, np.arange(len(self.users)), -1)

    def profiled(self, rows: Rows) -> Rows:
        """`rows`, which has one for each user, with the users' profiles if there are any."""
        return rows if self.users is None else with_profiles(rows, self._places)

    def from_profiles(self, rows: Rows, weights: np.ndarray | None) -> np.ndarray | None:
        """These users' features times `weights`, if there are both."""
        return None if self.users is None or weights is None else self.users.at(profile_indices(rows)) @ weights


NO_FEATURES = SideFeatures()

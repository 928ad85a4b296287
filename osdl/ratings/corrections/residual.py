"""The interface of corrections that need training."""

from pkgutil import resolve_name
from typing import ClassVar, Protocol, Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows
from osdl.ratings.baseline import Baseline
from osdl.ratings.corrections.neighbours import Correction
from osdl.ratings.corrections.terms import CodedUsers
from osdl.ratings.dictionary import Dictionary
from osdl.ratings.registry import RESIDUAL_CORRECTIONS


class ResidualCorrection(Protocol):
    """A model of the error that the best neighbour correction leaves. `weight` scales it, and is set on validation."""

    scheme: ClassVar[str]

    @property
    def weight(self) -> float: ...

    @classmethod
    def fit(cls, dictionary: Dictionary, baseline: Baseline, correction: Correction, train: Rows, metric: str) -> Self:
        """Train the correction, on training ratings alone."""

    @classmethod
    def from_arrays(cls, arrays: Arrays, weight: float) -> Self: ...

    def to_arrays(self) -> Arrays: ...

    def with_weight(self, weight: float) -> Self: ...

    def residuals(self, users: CodedUsers, targets: Rows, predictions: np.ndarray) -> np.ndarray:
        """What to add to each prediction."""


def residual_correction(scheme: str) -> type[ResidualCorrection]:
    return resolve_name(RESIDUAL_CORRECTIONS[scheme])

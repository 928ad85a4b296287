"""What every predictor does: from users' rows of ratings to predictions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pkgutil import resolve_name
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows, spans
from osdl.core.threads import map_blocks, single_threaded_blas
from osdl.model.baseline import Baseline
from osdl.model.coding import BLOCK_USERS
from osdl.model.corrections.neighbours import Correction
from osdl.model.dictionary import Change, Dictionary
from osdl.model.intervals import Intervals
from osdl.model.registry import PREDICTORS

BLOCK_ENTRIES = 500_000
Result = TypeVar("Result")


class Predictor(ABC):
    """In every method, `history` and `targets` have a row for each of the same users.

    Of a predictor with several dictionaries, `dictionary` and `correction` are those that count most.
    """

    kind: ClassVar[str]
    baseline: Baseline
    dictionary: Dictionary
    correction: Correction
    intervals: Intervals | None

    @property
    @abstractmethod
    def scheme(self) -> str:
        """The name of the correction in use."""

    @property
    @abstractmethod
    def uses_blas(self) -> bool: ...

    @abstractmethod
    def code(self, history: Rows) -> Any:
        """These users, in the form that `scores` takes. Its `statistics` are their `UserStatistics`."""

    @abstractmethod
    def scores(self, users: Any, targets: Rows) -> np.ndarray:
        """Predictions before clipping, which rank items even at the ends of the scale."""

    @abstractmethod
    def contributions(self, history: Rows, item: int) -> tuple[np.ndarray, dict[str, float]]:
        """What each of one user's ratings adds to a prediction, and the named parts that come from none."""

    @abstractmethod
    def updated(self, change: Change) -> Self:
        """After learning from new ratings."""

    @abstractmethod
    def refit(self, rows: Rows, baseline: Baseline, metric: str) -> Self:
        """Trained afresh on `rows`, keeping every choice that was made on validation."""

    @abstractmethod
    def without_statistics(self) -> Self:
        """A smaller one, which predicts the same but cannot be updated."""

    @abstractmethod
    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        """Values for JSON, and plain arrays."""

    @classmethod
    @abstractmethod
    def from_parts(cls, header: dict[str, Any], arrays: Arrays) -> Self:
        """Raises ValueError if the arrays do not fit together, because the kernels trust their indices."""

    def map_users(self, function: Callable[[Any, slice], Result], history: Rows, targets: Rows) -> Iterator[Result]:
        """Call `function` with each block of users, coded, and with the slice that picks them."""
        blocks = spans(history.starts + targets.starts, BLOCK_USERS, BLOCK_ENTRIES)
        with single_threaded_blas(self.uses_blas and len(history) > BLOCK_USERS):
            yield from map_blocks(lambda block: function(self.code(history.span(block)), block), blocks)

    def predict(self, history: Rows, targets: Rows) -> np.ndarray:
        parts = self.map_users(lambda users, block: self.scores(users, targets.span(block)), history, targets)
        return self.baseline.clip(np.concatenate([np.zeros(0), *parts]))

    def explain(self, history: Rows, item: int) -> tuple[np.ndarray, dict[str, float]]:
        """`contributions`, with a remainder that makes them sum to the prediction."""
        shares, named = self.contributions(history, item)
        prediction = self.predict(history, Rows.single(item))[0]
        return shares, {**named, "(remainder)": float(prediction - shares.sum() - sum(named.values()))}


def predictor_of_kind(kind: str) -> type[Predictor]:
    return resolve_name(PREDICTORS[kind])

"""The base class of rating predictors, and the checkpoint that lets their recent updates be undone."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.rows import Rows, spans
from osdl.core.system.threads import map_blocks, single_threaded_blas
from osdl.features.dense import SideFeatures
from osdl.ratings.baseline import Baseline
from osdl.ratings.coding import BLOCK_USERS
from osdl.ratings.corrections.neighbours import Correction
from osdl.ratings.dictionary import Addition, Dictionary, Replacement, TrainingSet
from osdl.ratings.intervals import Intervals
from osdl.ratings.registry import PREDICTORS

BLOCK_ENTRIES = 500_000
Result = TypeVar("Result")


class Predictor(ABC):
    """An immutable model that predicts the ratings of `targets` from the ratings in `history`.

    In every method, those two have a row for each of the same users. In a blend, `dictionary` and `correction` are
    those of the heaviest member.
    """

    kind: ClassVar[str]
    baseline: Baseline
    dictionary: Dictionary
    correction: Correction
    intervals: Intervals | None
    recent: "Recent | None"

    @property
    @abstractmethod
    def scheme(self) -> str:
        """The name of the correction in use."""

    @property
    @abstractmethod
    def uses_blas(self) -> bool: ...

    @abstractmethod
    def code(self, history: Rows) -> Any:
        """The users' codes, in the form that `scores` takes, with their `UserStatistics` as `statistics`."""

    @abstractmethod
    def scores(self, users: Any, targets: Rows) -> np.ndarray:
        """Predictions before clipping, which rank items even at the ends of the scale."""

    @abstractmethod
    def contributions(self, history: Rows, item: int) -> tuple[np.ndarray, dict[str, float]]:
        """What each of one user's ratings adds to a prediction, and the named parts that come from none."""

    @abstractmethod
    def updated(self, change: Addition) -> Self:
        """A copy that has learned the ratings of new pairs."""

    @abstractmethod
    def retrains(self, change: Addition) -> bool:
        """Whether `updated` goes over all the ratings."""

    @abstractmethod
    def with_replaced(self, replacement: Replacement) -> Self:
        """A copy that is about as if it had learned the corrected ratings in place of the old ones."""

    @abstractmethod
    def is_quick_to_repeat(self, ratings: Rows) -> bool:
        """Whether to `refit` on `ratings` rather than call `with_replaced`."""

    @abstractmethod
    def with_recent(self, recent: "Recent | None") -> Self:
        """A copy with this checkpoint. It must be set to None before the indices of users or items change."""

    @abstractmethod
    def with_features(self, features: SideFeatures) -> Self:
        """A copy that is linked again to the features that it learned from, after loading or reindexing."""

    @abstractmethod
    def described(self, baseline: Baseline, ratings: Rows) -> Self:
        """A copy adapted, without training, to the new features of `baseline`, from `Baseline.described`."""

    @abstractmethod
    def refit(self, data: TrainingSet, metric: str) -> Self:
        """A copy trained afresh on `data`, which keeps every choice that was made on validation."""

    @abstractmethod
    def without_statistics(self) -> Self:
        """A smaller copy, which predicts the same but cannot be updated."""

    @abstractmethod
    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        """The stored form: a header for JSON, and plain arrays."""

    @classmethod
    @abstractmethod
    def from_parts(cls, header: dict[str, Any], arrays: Arrays) -> Self:
        """The inverse of `to_parts`. Raises ValueError if the arrays do not fit, since kernels check no bounds."""

    def map_users(self, function: Callable[[Any, slice], Result], history: Rows, targets: Rows) -> Iterator[Result]:
        """Call `function` with each block of users, coded, and with the slice that picks them."""

        def call(block: slice) -> Result:
            with single_threaded_blas(self.uses_blas and len(history) > BLOCK_USERS):
                return function(self.code(history.span(block)), block)

        return map_blocks(call, spans(history.starts + targets.starts, BLOCK_USERS, BLOCK_ENTRIES))

    def predict(self, history: Rows, targets: Rows) -> np.ndarray:
        parts = self.map_users(lambda users, block: self.scores(users, targets.span(block)), history, targets)
        return self.baseline.clip(np.concatenate([np.zeros(0), *parts]))

    def explain(self, history: Rows, item: int) -> tuple[np.ndarray, dict[str, float]]:
        """`contributions`, with a remainder that makes them sum to the prediction."""
        shares, named = self.contributions(history, item)
        prediction = self.predict(history, Rows.single(item))[0]
        return shares, {**named, "(remainder)": float(prediction - shares.sum() - sum(named.values()))}


@dataclass(frozen=True)
class Recent:
    """A checkpoint from before a predictor's recent updates, with which they can be undone exactly.

    `settled` is the predictor at that time. `earlier` has the pairs that have changed since, with the ratings that
    `settled` learned, or NaN for new pairs. Once `is_full`, any update but a correction of those pairs starts a new
    checkpoint. `is_streamed` is that of their `Addition`, so that a correction learns them again in the same way.
    """

    settled: Predictor
    earlier: Rows
    is_full: bool
    is_streamed: bool = False

    def with_features(self, features: SideFeatures) -> "Recent":
        return replace(self, settled=self.settled.with_features(features))

    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        """The stored form, to be merged into that of the predictor that holds it."""
        header, arrays = self.settled.to_parts()
        arrays = grouped("settled", arrays) | grouped("earlier", self.earlier.to_arrays())
        return {"recent": {"settled": header, "is_full": self.is_full, "is_streamed": self.is_streamed}}, arrays

    @classmethod
    def from_parts(cls, kind: type[Predictor], header: dict[str, Any], arrays: Arrays) -> "Recent | None":
        if not (own := header.get("recent")):
            return None
        settled = kind.from_parts(own["settled"], members("settled", arrays))
        earlier = Rows(**members("earlier", arrays))
        if not earlier.starts[-1] == earlier.size == len(earlier.values):  # no kernel reads its items
            raise ValueError("the recent updates do not fit together")
        return cls(settled, earlier, bool(own["is_full"]), bool(own["is_streamed"]))


def predictor_of_kind(kind: str) -> type[Predictor]:
    return resolve_name(PREDICTORS[kind])

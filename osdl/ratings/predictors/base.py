"""What every predictor does: from users' rows of ratings to predictions."""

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
    """In every method, `history` and `targets` have a row for each of the same users.

    Of a predictor with several dictionaries, `dictionary` and `correction` are those that count most.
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
        """These users, in the form that `scores` takes. Its `statistics` are their `UserStatistics`."""

    @abstractmethod
    def scores(self, users: Any, targets: Rows) -> np.ndarray:
        """Predictions before clipping, which rank items even at the ends of the scale."""

    @abstractmethod
    def contributions(self, history: Rows, item: int) -> tuple[np.ndarray, dict[str, float]]:
        """What each of one user's ratings adds to a prediction, and the named parts that come from none."""

    @abstractmethod
    def updated(self, change: Addition) -> Self:
        """After learning from the ratings of new pairs."""

    @abstractmethod
    def retrains(self, change: Addition) -> bool:
        """Whether `updated` goes over all the ratings."""

    @abstractmethod
    def with_replaced(self, replacement: Replacement) -> Self:
        """About as if it had learned the new values in place of the old."""

    @abstractmethod
    def is_quick_to_repeat(self, ratings: Rows) -> bool:
        """Whether to `refit` on `ratings` rather than call `with_replaced`."""

    @abstractmethod
    def with_recent(self, recent: "Recent | None") -> Self:
        """None settles the recent updates, which must be done before users or items change places."""

    @abstractmethod
    def with_features(self, features: SideFeatures) -> Self:
        """With the facts that it already knows, once they have been loaded or their users have changed places."""

    @abstractmethod
    def described(self, baseline: Baseline, ratings: Rows) -> Self:
        """With the new facts of `baseline`, which comes from `Baseline.described`, and no training."""

    @abstractmethod
    def refit(self, data: TrainingSet, metric: str) -> Self:
        """Trained afresh on `data`, keeping every choice that was made on validation."""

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
    """The updates that can still be undone exactly.

    `settled` is the predictor from before them. `earlier` has the pairs that they changed, with the ratings that
    `settled` knows, or NaN. Once `is_full`, only a correction of those pairs goes back to `settled`.
    `is_streamed` is that of their `Addition`, so that a correction learns them again in the same way.
    """

    settled: Predictor
    earlier: Rows
    is_full: bool
    is_streamed: bool = False

    def with_features(self, features: SideFeatures) -> "Recent":
        return replace(self, settled=self.settled.with_features(features))

    def to_parts(self) -> tuple[dict[str, Any], Arrays]:
        """To be merged into the parts of the predictor that holds it."""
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
        return cls(settled, earlier, bool(own["is_full"]), bool(own.get("is_streamed")))


def predictor_of_kind(kind: str) -> type[Predictor]:
    return resolve_name(PREDICTORS[kind])

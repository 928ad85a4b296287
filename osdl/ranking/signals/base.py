"""What a signal does: it learns, retrieves candidates, and gives ranking features to the reranker."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import FeaturePatch, TrainingData
from osdl.ranking.feedback import Feedback
from osdl.ranking.settings import RankerSettings, Setting
from osdl.ranking.users import UserBatch

_EXPLAINED_AT_ONCE = 512


class Signal(ABC):
    """One kind of evidence about items. Only `features` must be written: the defaults suit one that stores nothing.

    Attributes:
        weight: its default weight in candidate generation.
        settings: the hyperparameters that it reads. A spec can search them by name.
        needs: the names of the signals that it reads from `TrainingData.signals`.
        features_of: "item" or "user", if it needs that table of features.
        is_trained: whether it is trained by gradients. That is slow, so only a sweep adds it, and updates keep it.
    """

    weight: ClassVar[float] = 0.0
    settings: ClassVar[tuple[Setting, ...]] = ()
    needs: ClassVar[tuple[str, ...]] = ()
    features_of: ClassVar[str | None] = None
    is_trained: ClassVar[bool] = False

    @classmethod
    def applies_to(cls, feedback: Feedback) -> bool:
        return True

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        return cls()

    def updated(self, data: TrainingData, touched: np.ndarray) -> Self:
        """After a few new entries, which `data` includes. `touched` has all items of the users who have any."""
        return self.fit(data)

    def grown(self, catalogue: int) -> Self:
        """With rows for more items, which nobody has had and which have no features."""
        return self

    def patched(self, patch: FeaturePatch) -> Self:
        """After a change in some rows of the table that is its `features_of`, with nothing learned again."""
        return self

    @property
    def can_be_patched(self) -> bool:
        """Whether `patched` comes near a new fit. Files of earlier releases lack some of what that takes."""
        return True

    @classmethod
    def unfitted(cls, catalogue: int) -> Self | None:
        """One for a table with no columns, if patches alone can make it useful."""
        return None

    def is_outgrown(self, data: TrainingData) -> bool:
        """Whether `updated` is not enough, and all signals must be fitted again."""
        return False

    def prior(self) -> np.ndarray | None:
        """Each item's score for any user, at most 1."""
        return None

    def fill_items(self, settings: RankerSettings) -> np.ndarray | None:
        """Items to try, before those of highest prior, when too few are retrieved."""
        return None

    def retrieve(self, users: UserBatch) -> Rows | None:
        """Each user's candidates, with scores in any unit."""
        return None

    def contributions(self, user: UserBatch, item: int) -> np.ndarray | None:
        """What each of one user's pairs adds to an item's score in `retrieve`, if that can be said."""
        return None

    def closeness(self, users: UserBatch, targets: Rows) -> np.ndarray | float:
        """A score of at most 1 for any items. It orders those beyond the candidates, most of which none retrieves."""
        return 0.0

    @abstractmethod
    def features(self, users: UserBatch, candidates: Candidates) -> Features: ...

    def to_arrays(self) -> Arrays:
        return {}

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int, settings: RankerSettings) -> Self:
        """Raises ValueError if the arrays do not fit together, because the kernels trust their indices."""
        return cls()


class LinearSignal(Signal):
    """A signal whose scores are a weighted sum over a history's items, which makes them easy to explain."""

    @abstractmethod
    def scores_from(self, weighted: Rows) -> Rows:
        """Each user's candidates, with scores that are linear in the values of `weighted`."""

    def retrieve(self, users: UserBatch) -> Rows:
        return self.scores_from(users.weighted)

    def contributions(self, user: UserBatch, item: int) -> np.ndarray:
        one_each = Rows(np.arange(user.pairs.size + 1), user.pairs.items, user.weighted.values)
        scores = map(self.scores_from, one_each.blocks(_EXPLAINED_AT_ONCE))
        return np.concatenate([np.zeros(0), *(rows.reduce(rows.values * (rows.items == item)) for rows in scores)])

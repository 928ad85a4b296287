"""What signals learn from, in the forms that several of them share."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import Rows
from osdl.features.table import FeatureTable
from osdl.ranking.feedback import Feedback
from osdl.ranking.settings import RankerSettings


@dataclass(frozen=True)
class FeatureTables:
    """The item features and the user features, where a model has them."""

    items: FeatureTable | None = None
    users: FeatureTable | None = None

    def __bool__(self) -> bool:
        return bool(self.items or self.users)

    def of(self, role: str) -> FeatureTable | None:
        """The table of the "item"s or of the "user"s."""
        return self.items if role == "item" else self.users

    def grown(self, item_count: int, user_count: int) -> "FeatureTables":
        """With empty rows for more items and users."""
        return FeatureTables(self.items and self.items.grown(item_count), self.users and self.users.grown(user_count))


@dataclass(frozen=True, kw_only=True)
class FeaturePatch:
    """A change in some rows of a table of features, whose encoders have at most gained features.

    Attributes:
        table: as it is now.
        rows: the indices of the items or users that have changed, in rising order.
        inserted: for each new feature, the earlier one that it comes before, as in `np.insert`.
        item_counts: each item's number of users.
        before, after: the signals by name, and those that are patched so far.
    """

    table: FeatureTable
    rows: np.ndarray
    inserted: np.ndarray
    item_counts: np.ndarray
    before: dict[str, Any]
    after: dict[str, Any] = field(default_factory=dict, init=False)


def used_items(log: Rows, catalogue: int, features: FeatureTables) -> int:
    """The size of the catalogue, less the items of which nothing can be learned, such as those of a crawler."""
    return catalogue if features.items else max(int(np.count_nonzero(log.item_sums(catalogue))), 1)


@dataclass(frozen=True, kw_only=True)
class TrainingData:
    """All users' histories, and all else that a fit of the signals needs.

    Attributes:
        log: a row for each user, and then one for each session that has no user. See `influence.learnable`.
        catalogue: the number of items.
        later: validation rows from after the end of `log`, which count only for what is popular now.
        recent_counts: each item's number of latest ratings, where there are no times and popularity was seen to shift.
        pretrained: by name, trained signals that have learned from an earlier part of the log, to go on from.
        signals: those fitted so far, by name. A signal may read the ones that it lists in `needs`.
    """

    log: Histories
    catalogue: int
    feedback: Feedback
    settings: RankerSettings
    seed: int
    later: Histories | None = None
    features: FeatureTables = field(default_factory=FeatureTables)
    recent_counts: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))
    pretrained: dict[str, Any] = field(default_factory=dict)
    signals: dict[str, Any] = field(default_factory=dict, init=False)

    @cached_property
    def pairs(self) -> Histories:
        """An entry for each pair of user and item."""
        return self.feedback.pairs(self.log.without_times())

    @cached_property
    def targets(self) -> Histories:
        """An entry for each pair that has reached the target."""
        pairs = self.feedback.pairs(self.feedback.wanted(self.log.without_times()))
        return pairs.where(pairs.values > 0)

    @cached_property
    def item_counts(self) -> np.ndarray:
        """Each item's number of users."""
        return self.pairs.item_sums(self.catalogue).astype(np.float32)

    @cached_property
    def positives(self) -> Rows:
        """Each user's items: all that they rated, or those that their events are in favour of."""
        pairs = self.pairs
        return pairs.where(pairs.values > 0) if self.feedback.is_events and np.any(pairs.values <= 0) else pairs

    @cached_property
    def choosers(self) -> Rows:
        """`positives`, with a row for each item."""
        return self.positives.transposed(self.catalogue)

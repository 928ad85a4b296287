"""How many users chose each item, and how that compares with the items of a history."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import TrainingData
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.base import Signal
from osdl.ranking.users import UserBatch


@dataclass(frozen=True)
class Popularity(Signal):
    """For each item: its users, those who liked it, their mean log count of items, and their `recent_counts`."""

    rated: np.ndarray
    liked: np.ndarray
    rater_activity: np.ndarray
    recent: np.ndarray
    weight = 0.1

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        if data.feedback.target:  # only reaching the target counts as liking an item
            liked = data.targets.item_sums(data.catalogue)
        else:
            liked = data.pairs.item_sums(data.catalogue, lambda part: part.values >= np.float32(data.feedback.liked))
        activity = data.pairs.item_sums(data.catalogue, lambda part: part.spread(np.log1p(part.counts)))
        activity = activity / np.maximum(data.item_counts, 1)
        return cls(data.item_counts, liked.astype(np.float32), activity.astype(np.float32), data.recent_counts)

    def grown(self, catalogue: int) -> Self:
        more = (0, catalogue - len(self.rated))
        return type(self)(**{name: np.pad(x, more) if len(x) else x for name, x in self.to_arrays().items()})

    def prior(self) -> np.ndarray:
        counts = self.liked + 0.5 * self.rated / max(self.rated.max(), 1)  # the second only breaks ties
        if len(self.recent):
            counts = counts / counts.sum() + self.recent / self.recent.sum()
        return counts / max(counts.max(), 1e-9)

    @cached_property
    def _typical_log_count(self) -> float:
        """The mean, over all pairs, of the logarithm of their item's count."""
        return float(np.log1p(self.rated, dtype=np.float64) @ self.rated / max(self.rated.sum(dtype=np.float64), 1))

    @cached_property
    def _recent_share(self) -> float:
        return float(self.recent.sum() / self.rated.sum())

    def features(self, users: UserBatch, candidates: Candidates) -> Features:
        pairs, items = users.pairs, candidates.rows.items
        rated, newness = self.rated[items], candidates.each(users.newness)
        count, shift = np.log1p(rated), np.zeros(len(items), np.float32)
        usual = pairs.reduce(np.log1p(self.rated[pairs.items])) + self._typical_log_count
        usual = candidates.each(usual / (pairs.counts + 1))
        if len(self.recent):
            shift = np.log((self.recent[items] - candidates.is_label + 2) / (rated * self._recent_share + 2))
        return {
            "count": count,
            "liked_share": np.log((self.liked[items] + 1) / (rated + 2)),
            "user_activity": self.rater_activity[items],
            "usual_count": usual,
            "unusualness": np.abs(count - usual),
            "shift": shift,
            # The shorter a history, the more that popularity has to say.
            "count_if_new": newness * count,
            "shift_if_new": newness * shift,
            "count_if_unknown": candidates.each(pairs.counts == 0) * count,
        }

    def to_arrays(self) -> Arrays:
        return {"rated": self.rated, "liked": self.liked, "rater_activity": self.rater_activity, "recent": self.recent}

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int, settings: RankerSettings) -> Self:
        if any(each.shape != (catalogue,) and (name, each.shape) != ("recent", (0,)) for name, each in arrays.items()):
            raise ValueError("the counts do not fit their items")
        return cls(**arrays)

"""From other kinds of event to the target: what a user has viewed or carted, and how often that leads to a purchase."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.rows import Rows
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import TrainingData
from osdl.ranking.feedback import Feedback
from osdl.ranking.settings import RankerSettings
from osdl.ranking.signals.base import LinearSignal
from osdl.ranking.users import UserBatch, kind_counts

# A conversion rate is drawn towards the overall one, as if by this many conversions.
_PRIOR_CONVERSIONS = 2


def _rates(converted: np.ndarray, counts: np.ndarray, overall: np.ndarray) -> np.ndarray:
    return np.log((converted + _PRIOR_CONVERSIONS) / (counts + _PRIOR_CONVERSIONS / overall))


@dataclass(frozen=True)
class Funnel(LinearSignal):
    """Kinds × items: `counts` has the users with an event of that kind, and `converted` those who converted."""

    counts: np.ndarray
    converted: np.ndarray

    weight = 1.5

    @classmethod
    def applies_to(cls, feedback: Feedback) -> bool:
        return feedback.target > 0

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        tables = np.zeros((2, data.feedback.kinds, data.catalogue), np.float32)
        for part in data.log.blocks():
            has, items = kind_counts(part, data.feedback) > 0, part.items[part.pair_starts()]
            has_target = has[: data.feedback.target].any(axis=0)
            tables += [[np.bincount(items, x, data.catalogue) for x in each] for each in (has, has & has_target)]
        return cls(*tables)

    def grown(self, catalogue: int) -> Self:
        return type(self)(*(np.pad(x, [(0, 0), (0, catalogue - x.shape[1])]) for x in (self.counts, self.converted)))

    @cached_property
    def _overall(self) -> np.ndarray:
        return (self.converted.sum(axis=1) + 1) / (self.counts.sum(axis=1) + 2)

    def scores_from(self, weighted: Rows) -> Rows:
        return weighted

    def features(self, users: UserBatch, candidates: Candidates) -> Features:
        pairs, items, target = users.pairs, candidates.rows.items, users.feedback.target
        own, has = candidates.positions_in(pairs), users.kind_counts > 0
        has_target, features = has[:target].any(axis=0), {"is_own": own >= 0}
        for kind, overall in enumerate(self._overall):
            seen = np.append(np.log1p(users.kind_counts[kind]), 0)[own]
            features[f"own_{kind}"] = seen
            features[f"item_{kind}"] = np.log1p(self.counts[kind, items])
            features[f"user_{kind}"] = candidates.each(np.log1p(count := pairs.reduce(has[kind])))
            if kind >= target:
                of_item = _rates(self.converted[kind, items], self.counts[kind, items], overall)
                of_user = candidates.each(_rates(pairs.reduce(has[kind] & has_target), count, overall))
                features |= {f"item_rate_{kind}": of_item, f"user_rate_{kind}": of_user}
                rates = {"item_rate": of_item, "user_rate": of_user, "user": features[f"user_{kind}"]}
                features |= {f"{name}_{kind}_if_own": each * (seen > 0) for name, each in rates.items()}
        if users.feedback.has_order:
            features["own_steps"] = np.append(np.log1p(users.steps), 0)[own]
        if users.feedback.has_timeline:
            ages = pairs.spread(np.maximum(users.last_times, users.now)) - users.times
            features["own_age"] = np.append(np.log1p(ages / users.feedback.hour), 0)[own]
        return features

    def to_arrays(self) -> Arrays:
        return {"counts": self.counts, "converted": self.converted}

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int, settings: RankerSettings) -> Self:
        if arrays["counts"].shape != arrays["converted"].shape or arrays["counts"].shape[1:] != (catalogue,):
            raise ValueError("the counts do not fit their items")
        return cls(**arrays)

"""What is popular now: recency-weighted counts, and each item's age."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import TrainingData
from osdl.ranking.feedback import Feedback
from osdl.ranking.settings import RankerSettings, Setting
from osdl.ranking.signals.base import Signal
from osdl.ranking.users import UserBatch

# After how large a share of all events an event counts half.
HALF_LIVES = Setting("half_lives", lambda items: (0.002, 0.01, 0.08))
_QUANTILES = 4096


def _no_ages(items: int) -> np.ndarray:
    """The ages of items with no events."""
    return np.array([[0], [1]], np.float32).repeat(items, axis=1)


@dataclass(frozen=True)
class Trend(Signal):
    """Counts and ages of items. Ages are shares of all events, so they mean the same in any log.

    `faded` has the counts, as half-lives × items, and `ages` the age of each item's first and last event.
    """

    faded: np.ndarray
    ages: np.ndarray
    weight = 1.0
    settings = (HALF_LIVES,)

    @classmethod
    def applies_to(cls, feedback: Feedback) -> bool:
        return feedback.has_timeline

    @classmethod
    def fit(cls, data: TrainingData) -> Self:
        log, feedback, half_lives = data.log, data.feedback, data.settings[HALF_LIVES]
        assert log.times is not None
        quantiles = np.sort(log.times[:: log.size // 1_000_000 + 1])
        quantiles = quantiles[:: -(len(quantiles) // _QUANTILES + 1)][::-1]
        faded = np.zeros((len(half_lives), data.catalogue))
        ages = _no_ages(data.catalogue)
        for part in log.blocks(2_000_000):
            assert part.times is not None
            age = (1 - np.searchsorted(quantiles, part.times, side="right") / len(quantiles)).astype(np.float32)
            if feedback.is_events:
                weights = np.clip(part.values / feedback.unit, -1, 0) + (part.values > 0) * 0.5
                weights += 0.5 * np.maximum(feedback.strengths(part.values), 0)
            else:
                weights = np.where(part.values >= np.float32(feedback.liked), 1, 0.5)
            for total, half_life in zip(faded, half_lives, strict=True):
                total += np.bincount(part.items, weights * np.exp2(-np.minimum(age / half_life, 60)), len(total))
            np.maximum.at(ages[0], part.items, age)
            np.minimum.at(ages[1], part.items, age)
        return cls(np.maximum(faded, 0).astype(np.float32), ages)

    def grown(self, catalogue: int) -> Self:
        more = catalogue - self.ages.shape[1]
        return type(self)(np.pad(self.faded, [(0, 0), (0, more)]), np.hstack([self.ages, _no_ages(more)]))

    def prior(self) -> np.ndarray:
        scores = np.sum(self.faded / np.maximum(self.faded.sum(axis=1, keepdims=True), 1), axis=0)
        return scores / max(scores.max(), 1e-9)

    def features(self, users: UserBatch, candidates: Candidates) -> Features:
        items = candidates.rows.items
        features = {f"faded_{index}": np.log(counts[items] + 0.2) for index, counts in enumerate(self.faded)}
        absence = np.maximum(users.now - users.last_times, 0) / users.feedback.hour
        usual_age = users.pairs.reduce(np.log(self.ages[0][users.pairs.items] + 0.002)) / np.maximum(
            users.pairs.counts, 1
        )
        return features | {
            "faded_if_new": candidates.each(users.newness) * np.log(self.faded[:, items].sum(axis=0) + 0.2),
            "age": np.log(self.ages[0][items] + 0.002),
            "idleness": np.log(self.ages[1][items] + 0.002),
            "usual_age": candidates.each(usual_age),
            "absence": candidates.each(np.log1p(absence) * (users.pairs.counts > 0)),
        }

    def to_arrays(self) -> Arrays:
        return vars(self)

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int, settings: RankerSettings) -> Self:
        if arrays["faded"].shape != (len(settings[HALF_LIVES]), catalogue) or arrays["ages"].shape != (2, catalogue):
            raise ValueError("the counts do not fit their items")
        return cls(**arrays)

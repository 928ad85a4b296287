"""What is popular now: counts that fade as later events come in, and each item's age."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.model.feedback import Feedback
from osdl.ranking.histories import Histories
from osdl.ranking.listed import Features, Listed
from osdl.ranking.observed import Observed
from osdl.ranking.signals.base import Signal

_QUANTILES = 4096


def _no_ages(items: int) -> np.ndarray:
    """Those of items with no events."""
    return np.array([[0], [1]], np.float32).repeat(items, axis=1)


@dataclass(frozen=True)
class Trend(Signal):
    """Ages are shares of all events, so they mean the same in a log of a week and in one of a decade.

    `faded` is half-lives × items, and `ages` has the age of each item's first event, and of its last.
    """

    faded: np.ndarray
    ages: np.ndarray
    weight = 1.0

    @classmethod
    def applies_to(cls, feedback: Feedback) -> bool:
        return feedback.has_timeline

    @classmethod
    def learn(cls, observed: Observed) -> Self:
        log, feedback, half_lives = observed.log, observed.feedback, observed.settings.half_lives
        assert log.times is not None
        marks = np.sort(log.times[:: log.size // 1_000_000 + 1])
        marks = marks[:: -(len(marks) // _QUANTILES + 1)][::-1]
        faded = np.zeros((len(half_lives), observed.catalogue))
        ages = _no_ages(observed.catalogue)
        for part in log.blocks(2_000_000):
            assert part.times is not None
            age = (1 - np.searchsorted(marks, part.times, side="right") / len(marks)).astype(np.float32)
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

    def features(self, users: Histories, listed: Listed) -> Features:
        items = listed.rows.items
        features = {f"faded_{place}": np.log(counts[items] + 0.2) for place, counts in enumerate(self.faded)}
        absence = np.maximum(users.now - users.last_times, 0) / users.feedback.hour
        liking = users.pairs.reduce(np.log(self.ages[0][users.pairs.items] + 0.002)) / np.maximum(users.pairs.counts, 1)
        return features | {
            "faded_if_new": listed.each(users.newness) * np.log(self.faded[:, items].sum(axis=0) + 0.2),
            "age": np.log(self.ages[0][items] + 0.002),
            "idleness": np.log(self.ages[1][items] + 0.002),
            "usual_age": listed.each(liking),
            "absence": listed.each(np.log1p(absence) * (users.pairs.counts > 0)),
        }

    def to_arrays(self) -> Arrays:
        return vars(self)

    @classmethod
    def from_arrays(cls, arrays: Arrays, catalogue: int) -> Self:
        if arrays["faded"].shape[1:] != (catalogue,) or arrays["ages"].shape != (2, catalogue):
            raise ValueError("the counts do not fit their items")
        return cls(**arrays)

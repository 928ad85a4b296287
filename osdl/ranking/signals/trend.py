"""What is popular now: recency-weighted counts, and each item's age."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.arrays import Arrays
from osdl.core.histories import Histories
from osdl.ranking.candidates import Candidates, Features
from osdl.ranking.data import TrainingData
from osdl.ranking.feedback import Feedback
from osdl.ranking.influence import burst_weights
from osdl.ranking.settings import RankerSettings, Setting
from osdl.ranking.signals.base import Signal
from osdl.ranking.users import UserBatch

# After how large a share of all events an event counts half.
HALF_LIVES = Setting("half_lives", lambda items: (0.002, 0.01, 0.08))
_QUANTILES, _BLOCK_ENTRIES = 4096, 2_000_000


def _no_ages(items: int) -> np.ndarray:
    """The ages of items with no events."""
    return np.array([[0], [1]], np.float32).repeat(items, axis=1)


def _stamps(log: Histories) -> np.ndarray:
    """One number for each entry's item and time."""
    return log.items + 1j * np.asarray(log.times)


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
        faded, ages = np.zeros((len(half_lives), data.catalogue)), _no_ages(data.catalogue)
        if data.later is not None:  # without what an update has since brought into the log
            overlap = log.where(np.asarray(log.times) >= np.asarray(data.later.times).min(initial=np.inf))
            log = log.followed_by(data.later.where(~np.isin(_stamps(data.later), _stamps(overlap))))
        if log.times is None or not log.size:
            return cls(faded.astype(np.float32), ages)
        counted, sample = burst_weights(log), slice(None, None, log.size // 1_000_000 + 1)
        order = np.argsort(log.times[sample], kind="stable")
        passed = np.append(0, np.cumsum(counted[sample][order], dtype=float))
        step = -(len(order) // _QUANTILES + 1)
        quantiles, age_at = (
            log.times[sample][order][::step][::-1],
            1 - np.append(0, passed[1:][::step][::-1]) / passed[-1],
        )
        if feedback.target:  # another kind of event counts by the chance that it leads to the target
            rates = (data.targets.item_sums(data.catalogue) / (data.item_counts + 1)).astype(np.float32)
            counted *= log.per_entry(lambda part: np.where(feedback.is_target(part), 1, rates[part.items]))
        for first in range(0, log.size, _BLOCK_ENTRIES):
            part = slice(first, first + _BLOCK_ENTRIES)
            items, values = log.items[part], log.values[part]
            age = age_at[np.searchsorted(quantiles, log.times[part], side="right")].astype(np.float32)
            if feedback.is_events:
                weights = np.clip(values / feedback.unit, -1, 0) + (values > 0) * 0.5
                weights += 0.5 * np.maximum(feedback.strengths(values), 0)
            else:
                weights = np.where(values >= np.float32(feedback.liked), 1, 0.5)
            for total, half_life in zip(faded, half_lives, strict=True):
                total += np.bincount(
                    items, weights * counted[part] * np.exp2(-np.minimum(age / half_life, 60)), len(total)
                )
            np.maximum.at(ages[0], items, age)
            np.minimum.at(ages[1], items, age)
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

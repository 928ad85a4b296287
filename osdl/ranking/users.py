"""The users whose lists are being made, with their histories in the forms that signals read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from osdl.core.histories import Histories
from osdl.ranking.feedback import Feedback
from osdl.ranking.sessions import session_numbers
from osdl.ranking.settings import RankerSettings
from osdl.ratings.baseline import Baseline

# What an item counts for in a history if its rating is not liked, and if its events speak against it.
_UNLIKED_RATING, _UNLIKED_EVENT = 0.5, -0.5
# Beyond this many steps a recency weight is nothing, and smaller numbers would be slow subnormals.
_MOST_STEPS = 100


@dataclass(frozen=True, kw_only=True)
class UserBatch:
    """Some users' histories, and what is needed to read them.

    Attributes:
        log: every rating or event, with its time.
        item_counts: each item's number of users in training.
        now: the time at which the training data ends.
        baseline: the rating predictor's, if there is one.
    """

    log: Histories
    feedback: Feedback
    settings: RankerSettings
    item_counts: np.ndarray
    now: float
    baseline: Baseline | None

    def __len__(self) -> int:
        return len(self.log)

    @cached_property
    def worked_out(self) -> dict[Any, Any]:
        """By signal, what it keeps from retrieving for these users until it is asked for their features."""
        return {}

    @cached_property
    def pairs(self) -> Histories:
        """An entry for each item in a history."""
        return self.feedback.pairs(self.log)

    @cached_property
    def liked(self) -> np.ndarray:
        """1 for each pair that speaks for its item, and otherwise 0."""
        return (self.pairs.values >= np.float32(self.feedback.liked)).astype(np.float32)

    @cached_property
    def newness(self) -> np.ndarray:
        """For each user: 1 with no history, and nearing 0 with a long one."""
        return ((self.pairs.counts + 1.0) ** -0.5).astype(np.float32)

    @property
    def times(self) -> np.ndarray:
        """Each pair's latest time."""
        return np.zeros(self.pairs.size) if self.pairs.times is None else self.pairs.times

    @cached_property
    def last_times(self) -> np.ndarray:
        return self.pairs.reduce(self.times, np.maximum)

    @cached_property
    def steps(self) -> np.ndarray:
        """For each pair, how many of its user's baskets are later."""
        return np.minimum(self.pairs.steps_back(), _MOST_STEPS)

    @cached_property
    def weightings(self) -> np.ndarray:
        """Pairs × ways of weighting them: all alike, and then by each weighting in the settings."""
        unliked = _UNLIKED_EVENT * (self.pairs.values < 0) if self.feedback.is_events else _UNLIKED_RATING
        signs = np.where(self.liked, 1, unliked)
        weighted = (signs * self._weighting(name) for name in self.settings.fadings)
        return np.stack([signs, *weighted], axis=1, dtype="f4")

    def _weighting(self, name: str) -> np.ndarray:
        if name.startswith(KIND):
            return self.kind_counts[int(name.removeprefix(KIND))] > 0
        return WEIGHTINGS[name](self)

    @cached_property
    def kind_counts(self) -> np.ndarray:
        return kind_counts(self.log, self.feedback)

    @cached_property
    def is_current(self) -> np.ndarray:
        """Whether each event is in the session that is going on or, if the query has none, in its user's last."""
        log = self.log
        if log.is_current is not None:
            return log.is_current
        is_last, numbers = log.steps_back() == 0, session_numbers(log, self.feedback)[0]
        return np.isin(numbers, numbers[is_last])

    @cached_property
    def in_session(self) -> "UserBatch":
        """The same users, with only their current sessions, weighted alike and by recency."""
        settings = replace(self.settings, fadings=("fast",))
        return replace(self, log=self.log.where(self.is_current), settings=settings)

    @property
    def weighting_names(self) -> tuple[str, ...]:
        return "alike", *self.settings.fadings

    @cached_property
    def weighted(self) -> Histories:
        """The pairs, with the mean of the weightings as their values. Each weighting is scaled to the same total."""
        pairs, weightings = self.pairs, self.weightings
        if weightings.shape[1] == 1:
            return pairs.with_values(weightings[:, 0])
        totals = np.stack([pairs.reduce(each) for each in np.abs(weightings).T], axis=1) + 1e-9
        return pairs.with_values(np.mean(weightings * pairs.spread(totals[:, :1] / totals), axis=1))


def kind_counts(log: Histories, feedback: Feedback) -> np.ndarray:
    """Kinds × pairs: the number of events, or with no times their weight."""
    if log.kinds is None or not log.size:
        return np.zeros((feedback.kinds, np.count_nonzero(log.pair_starts())), np.float32)
    firsts, weights = np.flatnonzero(log.pair_starts()), np.abs(log.values) if log.times is None else np.float32(1)
    return np.array([np.add.reduceat(weights * (log.kinds == kind), firsts) for kind in range(feedback.kinds)])


# Before a kind's index, it names the weighting that keeps only the items with an event of that kind.
KIND = "kind_"
# Each gives a weight for every pair. The first five are recency weightings.
WEIGHTINGS: dict[str, Callable[[UserBatch], np.ndarray]] = {
    "slow": lambda users: 0.9**users.steps,
    "fast": lambda users: 0.6 ** np.minimum(users.steps, _MOST_STEPS // 3),
    "last": lambda users: users.steps == 0,
    "hours": lambda users: (1 + (users.pairs.spread(users.last_times) - users.times) / users.feedback.hour) ** -0.3,
    "session": lambda users: users.pairs.among(users.log.where(users.is_current)),
    "rare": lambda users: np.maximum(users.item_counts[users.pairs.items], 1) ** -0.3,
    "strength": lambda users: np.abs(users.pairs.values),
}

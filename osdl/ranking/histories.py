"""Some users' ratings or events, weighted in the several ways through which signals read them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from osdl.core.rows import Rows
from osdl.model.feedback import Feedback
from osdl.ranking.settings import RankerSettings
from osdl.ratings.baseline import Baseline

_UNLIKED_RATING, _UNLIKED_EVENT = 0.5, -0.5
# Beyond this many steps a fading is nothing, and smaller numbers would be slow subnormals.
_FADED_STEPS = 100


@dataclass(frozen=True, kw_only=True)
class Histories:
    """`counts` has each item's number of users, and `now` is the time at which the model's own entries end."""

    log: Rows
    feedback: Feedback
    settings: RankerSettings
    counts: np.ndarray
    now: float
    baseline: Baseline | None

    def __len__(self) -> int:
        return len(self.log)

    @cached_property
    def pairs(self) -> Rows:
        return self.feedback.pairs(self.log)

    @cached_property
    def liked(self) -> np.ndarray:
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
        """How many of its user's times are later than each pair's, so that the items of a basket count alike."""
        return np.minimum(steps_back(self.pairs, self.times), _FADED_STEPS)

    @cached_property
    def weightings(self) -> np.ndarray:
        """Pairs × ways of weighting them: all alike, and then by each of the settings' fadings."""
        unliked = _UNLIKED_EVENT * (self.pairs.values < 0) if self.feedback.is_events else _UNLIKED_RATING
        signs = np.where(self.liked, 1, unliked)
        return np.stack([signs, *(signs * FADINGS[name](self) for name in self.settings.fadings)], axis=1, dtype="f4")

    @property
    def weighting_names(self) -> tuple[str, ...]:
        return "alike", *self.settings.fadings

    @cached_property
    def inputs(self) -> Rows:
        """What the first stage reads: the mean of the weightings, each scaled to the same total."""
        pairs, weightings = self.pairs, self.weightings
        if weightings.shape[1] == 1:
            return pairs.with_values(weightings[:, 0])
        totals = np.stack([pairs.reduce(each) for each in np.abs(weightings).T], axis=1) + 1e-9
        return pairs.with_values(np.mean(weightings * pairs.spread(totals[:, :1] / totals), axis=1))


def steps_back(rows: Rows, times: np.ndarray) -> np.ndarray:
    """For each entry, how many distinct later times its row has."""
    order = np.lexsort((-times, rows.users()))
    passed = np.cumsum(np.diff(times[order], prepend=0) != 0)
    steps = np.empty(rows.size, np.int32)
    steps[order] = passed - passed[rows.spread(rows.starts[:-1])]
    return steps


FADINGS: dict[str, Callable[[Histories], np.ndarray]] = {
    "slow": lambda users: 0.9**users.steps,
    "fast": lambda users: 0.6 ** np.minimum(users.steps, _FADED_STEPS // 3),
    "last": lambda users: users.steps == 0,
    "hours": lambda users: (1 + (users.pairs.spread(users.last_times) - users.times) / users.feedback.hour) ** -0.3,
    "rare": lambda users: np.maximum(users.counts[users.pairs.items], 1) ** -0.3,
    "strength": lambda users: np.abs(users.pairs.values),
}

"""The users from whom audiences are drawn, and how active each of them is.

A model builds this anew after each load and update, so it takes a few passes over the histories, and sorts nothing.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from osdl.core.histories import Histories
from osdl.core.rows import Rows, spans
from osdl.ranking.candidates import Features
from osdl.ranking.feedback import Feedback, present_time

# Ages are counted in periods, of which the log spans this many. All that a user does in one period is one visit.
PERIODS = 128
# For each recency weighting, the weight of each period. The half-lives are shares of the log's span.
RECENCY = {
    name: np.exp2(-np.arange(PERIODS) / (PERIODS * half_life), dtype=np.float32)
    for name, half_life in {"ever": np.inf, "slow": 0.4, "medium": 0.12, "fast": 0.03}.items()
}
# In a user's affinity to other items, a rating that is not liked counts for this much.
_UNLIKED_RATING = 0.25
_BLOCK_USERS, _BLOCK_ENTRIES, _SAMPLED_TIMES = 8192, 200_000, 100_000


@dataclass(frozen=True)
class Calendar:
    """Turns times into ages. `ends` has the time from which each user's are counted."""

    ends: np.ndarray
    period: float

    @classmethod
    def of(cls, log: Histories, feedback: Feedback) -> Self:
        if log.times is None or not (log.size and feedback.has_order):
            return cls(np.zeros(len(log)), np.inf)
        some = np.arange(0, log.size, log.size // _SAMPLED_TIMES + 1)
        # With no timeline, times only order each user's own entries.
        ends = np.full(len(log), present_time(log)) if feedback.has_timeline else log.reduce(log.times, np.maximum)
        span = np.quantile(ends[log.starts.searchsorted(some, "right") - 1] - log.times[some], 0.98)
        return cls(ends, span / PERIODS if span > 0 else np.inf)

    def ages(self, log: Histories, users: slice = slice(None)) -> np.ndarray:
        """The age in periods of each entry of `log`, which has a row for each of `users`."""
        if log.times is None:
            return np.zeros(log.size, np.float32)
        ages = ((log.spread(self.ends[users]) - log.times) / self.period).astype(np.float32)
        return np.clip(ages, 0, PERIODS - 1, out=ages)


@dataclass(frozen=True)
class Population:
    """Users' histories, in the forms that the ranking features of audiences read.

    Attributes:
        is_present: whether a row counts: it is a real user's, with something in favour of an item.
        tastes: the entries of `log`, weighted by recency. Only the last of each pair has a weight.
        visits: by recency weighting, each user's number of visits.
        activity: the ranking features that depend on the user alone.
    """

    log: Histories
    feedback: Feedback
    calendar: Calendar
    is_present: np.ndarray
    tastes: Rows
    visits: dict[str, np.ndarray]
    activity: Features

    @classmethod
    def of(cls, log: Histories, feedback: Feedback, is_user: np.ndarray) -> Self:
        """`is_user` says which rows may be in an audience. There must be at least one row."""
        calendar = Calendar.of(log, feedback)
        blocks = spans(log.starts, _BLOCK_USERS, _BLOCK_ENTRIES)
        weights, parts = zip(*(_summed_up(log.span(x), x, calendar, feedback) for x in blocks), strict=True)
        sums = {name: np.concatenate([part[name] for part in parts], dtype=np.float32) for name in parts[0]}
        visits = {name: sums[f"visits_{name}"] for name in RECENCY}
        activity = {name: np.log(0.1 + each) for name, each in sums.items()}
        tastes = Rows(log.starts, log.items, np.concatenate(weights))
        return cls(log, feedback, calendar, is_user & (visits["ever"] > 0), tastes, visits, activity)

    def __len__(self) -> int:
        return len(self.log)


def _summed_up(log: Histories, users: slice, calendar: Calendar, feedback: Feedback) -> tuple[np.ndarray, Features]:
    """For a block of users: the weights of their tastes, and counts of what each has done."""
    ages = calendar.ages(log, users)
    periods, is_liked = ages.astype(np.intp), log.values >= np.float32(feedback.liked)
    counts = is_liked if feedback.is_events else np.ones(log.size, bool)
    is_active = np.zeros((len(log), PERIODS), np.float32)
    is_active.ravel()[(log.spread(np.arange(len(log)) * PERIODS) + periods)[counts]] = 1
    sums = {f"visits_{name}": is_active @ weights for name, weights in RECENCY.items()}

    is_first, slow, medium = log.pair_starts(), RECENCY["slow"][periods], RECENCY["medium"][periods]
    in_favour, is_repeat = np.append(is_first[1:], True)[: log.size] & is_liked, is_liked & ~is_first
    tastes = slow * in_favour
    if not feedback.is_events:
        tastes += np.float32(_UNLIKED_RATING) * slow * ~is_liked
    sums |= {
        "entries": log.counts,
        "items": log.reduce(in_favour),
        "tastes": log.reduce(tastes),
        "new_slow": log.reduce(slow * is_first),
        "new_medium": log.reduce(medium * is_first),
        "repeats_slow": log.reduce(slow * is_repeat),
        "repeats_medium": log.reduce(medium * is_repeat),
        "entries_fast": log.reduce(RECENCY["fast"][periods] * is_liked),
        "since_last": log.reduce(ages, np.minimum),
        "since_first": log.reduce(ages, np.maximum),
    }
    if feedback.target:
        sums["targets"] = log.reduce(slow * (is_liked & feedback.is_target(log)))
    return tastes, sums
